"""Cyffers, Even, Bellet and Massoulié, "Muffliato: Peer-to-Peer Privacy Amplification for Decentralized
Optimization and Averaging", 2022.

    x <- W^K (x - eta (clipped g + noise))

Its authors claim that a curious agent learns less about those who are further away. That bound was corrected
after publication, and we have not checked either version, so we print neither. We print the one that needs
no gossip: the noise is added before anything is sent, so DP-SGD's bound holds against every adversary.
We clip each example where they bound a whole agent's gradient, and gossip without Chebyshev acceleration.
"""

from pydantic import Field
from torch import Tensor

from gossipleak.defenses.gaussian import GaussianMechanism
from gossipleak.gossip.rounds.agents import Agents
from gossipleak.gossip.rules.algorithm import register
from gossipleak.gossip.rules.bounds import Exposure


@register
class Muffliato(GaussianMechanism):
    """Noise once, then several steps of gossip (Cyffers et al., 2022)."""

    name = "muffliato"

    eta: float = Field(0.5, gt=0)
    """Step size."""
    gossip_steps: int = Field(3, ge=1, le=1000)
    """K, the exchanges in a round."""

    def round(self, agents: Agents, k: int) -> None:
        def gradient(at: Tensor) -> Tensor:
            return self.noisy_gradient(agents.batch(at), agents.draws("noise"))

        x = agents.train(self.eta, gradient)
        for _ in range(self.gossip_steps):
            x = agents.broadcast(x).average()
        agents.x = x

    def outside_claim(self, exposure: Exposure) -> str:
        if exposure.insiders:
            return ""
        return "Muffliato's gain from gossip is claimed against curious agents, not against an eavesdropper"
