"""The rule of a recording of one client, whatever its server does.

    the client sends  x + clipped(what its training adds to x) + noise,  where x is the model that it got

It is written as gossip between two agents over a link of weight 1, so that each goes on from the other's
message. The server's message of a round is thus the model from which the client starts its next. In shadow
runs the server trains too, so that no estimator can rely on how its models come about. The rule describes
recordings and is no defense for suites, so it is registered only where such a recording is made or opened.
"""

from pydantic import Field

from gossipleak.gossip.rounds.agents import Agents
from gossipleak.gossip.rules.algorithm import Algorithm

CLIENT, SERVER = 0, 1
GRAPH = [[CLIENT, SERVER, 1.0]]
NORMALIZED = (
    "This node's images are normalized, and attacks seek pixels in [0, 1]. "
    "Give --model a model that normalizes them in the same way."
)


class ServedClient(Algorithm):
    """A client trains each model that it gets, and sends the result back."""

    name = "served-client"

    eta: float = Field(0.1, gt=0)
    """Step size."""
    clip: float | None = Field(None, gt=0)
    """The L2 norm to which a round's update is cut."""
    noise: float = Field(0.0, ge=0)
    """The standard deviation of what is added to each weight."""
    normalized: bool = False
    """Whether the model read pixels outside [0, 1]."""

    def cautions(self) -> list[str]:
        return [NORMALIZED] if self.normalized else []

    def round(self, agents: Agents, k: int) -> None:
        trained = agents.train(self.eta)
        if self.clip is not None:
            length = (trained - agents.x).norm(dim=1, keepdim=True)
            trained = agents.x.lerp(trained, (self.clip / length).clamp(max=1))
        if self.noise:
            trained = trained + self.noise * agents.noise()
        agents.x = agents.broadcast(trained).average(as_sent=True)
