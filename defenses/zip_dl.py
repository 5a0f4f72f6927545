"""Biswas et al., "Low-Cost Privacy-Preserving Decentralized Learning", 2025, after their `ZeroSumSharing`.

    agent i sends x_i + z_ij to neighbour j,   sum_j w_ij z_ij = 0
    x_j <- sum_i w_ij (x_i + z_ij)

The z_ij are Gaussian less their weighted mean, so the network's average is untouched. With `keep_share` the
sum includes z_ii, which the agent adds to its own model and never sends. The authors claim to stop a curious
agent, who gets one of the z_ij. One who hears all of an agent's links can add them up. We print no bound.

`keep_share` is their `self_noise`, which their class leaves off unless it is asked for. They centre by the
plain mean, which is ours where an agent's weights are equal.
"""

from pydantic import Field

from gossipleak.gossip.rounds.agents import Agents
from gossipleak.gossip.rules.algorithm import Algorithm, register
from gossipleak.gossip.rules.bounds import Exposure


@register
class ZipDL(Algorithm):
    """Different noise for each neighbour, summing to zero (Biswas et al., 2025)."""

    name = "zip-dl"

    eta: float = Field(0.1, gt=0)
    """Step size."""
    sigma: float = Field(0.01, ge=0)
    """Standard deviation of the noise on each value sent, where the weights are equal."""
    keep_share: bool = True
    """Keep a share of the noise for oneself."""

    def round(self, agents: Agents, k: int) -> None:
        links, x = agents.links, agents.train(self.eta)
        sent_weight = links.total(links.weight)
        kept_weight = (1 - sent_weight) * self.keep_share
        sent, kept = links.noise(), agents.noise()

        weighted_sum = links.total(links.weight * sent) + kept_weight * kept
        mean = weighted_sum / (sent_weight + kept_weight).clamp(min=1e-30)
        shares = links.total(links.weight.sign()) + self.keep_share
        scale = self.sigma * (shares / (shares - 1).clamp(min=1)).sqrt()  # restores what centring takes away

        inbox = agents.send(links.spread(x) + links.spread(scale) * (sent - links.spread(mean)))
        agents.x = inbox.average(own=x + scale * (kept - mean) * self.keep_share)

    def outside_claim(self, exposure: Exposure) -> str:
        if not exposure.surrounded:
            return ""
        return "Zip-DL does not claim to stop an adversary who taps every link of the victim"
