"""CHOCO-SGD (Koloskova, Stich and Jaggi, 2019): gossip on public copies that compressed corrections update.

    p_i <- p_i + C(x_i - p_i)        x_i <- x_i + gamma sum_j w_ij (p_j - p_i) - eta g_i

The copies p begin at the public start, or at zero when starts are private.
C compresses the whole model at once. The authors' code for networks compresses each tensor: `per_tensor`.
"""

from collections.abc import Sequence

import torch
from pydantic import Field
from torch import Tensor

from gossipleak.defenses.compressors.sparsifier import keep_largest
from gossipleak.defenses.dpsgd import DPSGD
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.network.graph import Graph
from gossipleak.gossip.network.precision import ScaledSigns
from gossipleak.gossip.network.wire import Message, Signs, Sparse
from gossipleak.gossip.numerics.draws import Draws
from gossipleak.gossip.rules.algorithm import register


class Choco(DPSGD):
    incremental = True

    gamma: float = Field(0.4, gt=0, le=1)
    """Consensus step."""
    per_tensor: bool = False
    """Compress each tensor by itself, as the authors' code does, and not the whole model at once."""

    def send_tensors(self, state: Tensor, draws: Draws, sizes: Sequence[int]) -> Message | None:
        if not self.per_tensor:
            return self.send(state, draws)
        parts = [self.send(part, draws.fork(place)) for place, part in enumerate(state.split(list(sizes), 1))]
        messages = [part for part in parts if part is not None]
        code = ScaledSigns(tuple(sizes)) if messages[0].code == Signs() else messages[0].code
        return Message(torch.cat([message.values() for message in messages], 1), code)

    def coupling(self, k: int) -> float:
        return self.gamma

    def check_graph(self, graph: Graph) -> None:
        if graph.changes:
            raise InputError(
                f"{self.name} needs every neighbour to receive every correction, and this graph changes. "
                "Use a fixed graph."
            )


@register
class ChocoTopK(Choco):
    """CHOCO-SGD that sends the largest corrections exactly (Koloskova et al., 2019)."""

    name = "choco-topk"

    keep: float = Field(0.01, gt=0, le=1)
    """Fraction of the values that is sent."""
    gamma: float = Field(0.1, gt=0, le=1)
    """Consensus step. The less is sent, the smaller it must be."""

    def send(self, state: Tensor, draws: Draws) -> Message:
        return Message(keep_largest(state, self.keep), Sparse())

    def drops_values(self) -> bool:
        return True


@register
class ChocoSign(Choco):
    """CHOCO-SGD that sends each correction's sign, and their mean size (Koloskova et al., 2019)."""

    name = "choco-sign"

    def send(self, state: Tensor, draws: Draws) -> Message:
        return Message((state >= 0).to(torch.int8).mul_(2).sub_(1), Signs(), state.abs().mean(1))
