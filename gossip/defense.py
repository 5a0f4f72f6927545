"""The interface of a defense: what an agent sends, how it updates, and what it tells the public."""

from dataclasses import dataclass
from typing import ClassVar, Protocol, TypeVar

from torch import Tensor

from gossipleak.gossip.draws import Draws
from gossipleak.gossip.options import Component, Registry
from gossipleak.gossip.wire import Message


class Batch(Protocol):
    """This round's private examples of a batch of agents, seen only through their gradients."""

    @property
    def sizes(self) -> Tensor:
        """(rows, 1) what each agent divides its summed gradient by. It never depends on the draw."""

    def gradient(self, clip: float | None = None) -> Tensor:
        """(rows, D) the sum of the examples' gradients over `sizes`, each first cut to L2 norm `clip`."""


@dataclass(frozen=True)
class ExampleBound:
    """(epsilon, delta)-differential privacy for one example over a whole run."""

    epsilon: float
    delta: float


class Defense(Component):
    """An update rule of the form

        x_i <- x_i + coupling(k) * sum_j w_ij (p_j - p_i) - step(k) * g_i

    where g_i is `gradient(...)` and p_i is what agent i sent with `send(x_i)`. The form is public, so an
    attack needs no more than these methods to undo any defense, a plug-in's included.
    """

    incremental: ClassVar[bool] = False
    """Agents send corrections: `send` is given x_i - p_i, and its result is added to p_i."""

    poisson: ClassVar[bool] = False
    """Each example joins a batch by its own coin flip, as sampled Gaussian accounting assumes."""

    def step(self, k: int) -> float:
        """The factor on the gradient in round k."""
        raise NotImplementedError(f"{type(self).__name__} must define step(k).")

    def coupling(self, k: int) -> float:
        """The factor on the neighbours' pull in round k."""
        return 1.0

    def send(self, state: Tensor, draws: Draws) -> Message | None:
        """The messages for `state`, (rows, D), which must be left unchanged. None sends nothing."""
        return Message(state)

    def gradient(self, batch: Batch, draws: Draws) -> Tensor:
        """(rows, D) the direction of the local step."""
        return batch.gradient()

    def message_variance(self, state: Tensor) -> Tensor | None:
        """Variance of p as a reading of `state`, for each value. None if unknown or zero."""
        return None

    def drops_values(self) -> bool:
        """Whether a zero in an agent's first update means "withheld" and not "zero"."""
        return False

    def stops_when_saturated(self) -> bool:
        return False

    def delta_round(self) -> float | None:
        """The proven delta of one message, between states at L1 distance 1."""
        return None

    def example_bound(self, sample_rate: float, rounds: int) -> ExampleBound | None:
        return None

    def cautions(self) -> list[str]:
        """Reasons to doubt these options, shown before a run."""
        return []


DEFENSES: Registry[Defense] = Registry("defense")
D = TypeVar("D", bound=type[Defense])


def register(defense: D) -> D:
    """Class decorator that makes a defense available to suites under its `name`."""
    DEFENSES.add(defense)
    return defense
