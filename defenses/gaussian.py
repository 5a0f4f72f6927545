"""DP-SGD (Abadi et al., "Deep Learning with Differential Privacy", 2016) as each agent's local step."""

from pydantic import Field
from torch import Tensor

from gossipleak.defenses import accounting
from gossipleak.defenses.dpsgd import DPSGD
from gossipleak.gossip.defense import Batch, ExampleBound, register
from gossipleak.gossip.draws import Draws


@register
class Gaussian(DPSGD):
    """DP-SGD: per-example clipping and Gaussian noise, on Poisson-sampled batches (Abadi et al., 2016)."""

    name = "gaussian"
    poisson = True

    clip: float = Field(1.0, gt=0)
    """Largest L2 norm of one example's gradient."""
    noise: float = Field(1.0, gt=0)
    """Standard deviation of the noise on the summed gradient, in units of clip."""
    delta: float = Field(1e-5, gt=0, lt=1)
    """The delta at which epsilon is reported."""

    def gradient(self, batch: Batch, draws: Draws) -> Tensor:
        clipped = batch.gradient(self.clip)
        return clipped.addcmul_(draws.normal(clipped), self.noise * self.clip / batch.sizes)

    def example_bound(self, sample_rate: float, rounds: int) -> ExampleBound:
        return ExampleBound(
            accounting.gaussian_epsilon(self.noise, sample_rate, rounds, self.delta), self.delta
        )
