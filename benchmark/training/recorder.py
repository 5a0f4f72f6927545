"""Writing a transcript from someone's own training loop."""

import copy
import warnings
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import networkx as nx
import torch
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from gossipleak.benchmark.inputs import plugins, topology
from gossipleak.benchmark.inputs.models import vetting
from gossipleak.benchmark.inputs.models.blueprint import fixed, trainable
from gossipleak.benchmark.training.transcript.layout import Address, Header, PublicTensors
from gossipleak.benchmark.training.transcript.writer import Writer
from gossipleak.gossip.algorithm import DEFENSES
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.wire import Levels, Message


def _packed(values: Tensor) -> Message:
    """A message of only -r, 0 and r is stored as ternary digits."""
    r = float(values.abs().max())
    if 0 < r < torch.inf and torch.equal(values.sign() * r, values):
        return Message(values.sign().to(torch.int8)[None], Levels(), r)
    return Message(values[None])


class Recorder:
    """Records the messages of a training loop of your own. Use it in a `with` block, or call `close`.

    `model` holds the weights that all agents start from, unless `public_start` is false. `shape` is one
    image's (C, H, W). `graph` is a networkx graph or a list of [i, j] or [i, j, weight]; without weights it
    gets Metropolis's. `defense` and `options` name the update rule that the loop follows. `victim` is the
    agent to attack by default, and `images` how many it holds.
    """

    def __init__(
        self,
        path: str | Path,
        model: nn.Module,
        *,
        shape: Sequence[int],
        graph: nx.Graph | Sequence[Sequence[float]],
        defense: str = "dpsgd",
        options: Mapping[str, Any] | None = None,
        victim: int = 0,
        images: int = 1,
        batch_size: int | None = None,
        public_start: bool = True,
    ) -> None:
        plugins.load_installed()
        rule = DEFENSES.build(defense, options or {})
        links = topology.from_links(topology.links_of(graph) if isinstance(graph, nx.Graph) else graph)
        self._graph = links
        layers = list(model.modules()) if isinstance(model, nn.Module) else []
        if any(isinstance(layer, _DropoutNd) and layer.training and layer.p for layer in layers):
            warnings.warn(
                "Dropout is on, and attacks assume it off, so they will understate the leak.", stacklevel=2
            )
        batchnorm = (
            "batch" if any(isinstance(layer, _BatchNorm) and layer.training for layer in layers) else "frozen"
        )
        module, name = copy.deepcopy(model), type(model).__name__
        vetting.prepare(module, tuple(shape), name)
        start = trainable(vetting.set_batchnorm(module, batchnorm))
        fields = {
            "model": f"own:{name}",
            "shape": list(shape),
            "classes": vetting.try_out(module, tuple(shape), 2, 2, name),
            "size": len(start),
            "batchnorm": batchnorm,
            "defense": rule.name,
            "options": rule.model_dump(mode="json"),
            "agents": links.agents,
            "links": [list(link) for link in links.links],
            "batch_size": images if batch_size is None else batch_size,
            "victim": victim,
            "images": images,
        }
        self._header, self._round, self._heard = Header.parse(fields, "the recorder"), -1, set[int]()
        public = PublicTensors(start if public_start else None, fixed(module))
        try:
            Path(path).expanduser().parent.mkdir(parents=True, exist_ok=True)
            self._writer: Writer | None = Writer(Path(path).expanduser(), self._header, public)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Check the path.") from None

    def record(self, round: int, sender: int, message: Tensor | nn.Module) -> None:
        """What `sender` broadcast: a module, or its trainable weights as one vector. Rounds count from 0."""
        values = (
            (trainable(message) if isinstance(message, nn.Module) else torch.as_tensor(message))
            .detach()
            .flatten()
        )
        if self._writer is None:
            raise InputError("The recorder is closed. Record inside its `with` block.")
        if round < max(self._round, 0) or (round == self._round and sender in self._heard):
            raise InputError(
                f"Agent {sender}'s message of round {round} is out of order. "
                "Record each agent once a round, and finish a round before the next."
            )
        if not 0 <= sender < self._header.agents:
            raise InputError(f"The sender, {sender}, is not one of agents 0 to {self._header.agents - 1}.")
        if len(values) != self._header.size:
            raise InputError(
                f"The message has {len(values):,} values and the model {self._header.size:,} trainable "
                "weights. Send those, in the order of model.parameters()."
            )
        self._heard = {sender} if round > self._round else self._heard | {sender}
        self._round = round
        self._writer.write(
            Address(round, 0, sender, tuple(self._graph.neighbours(sender))), _packed(values.float().cpu()), 0
        )

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close(self._round + 1)
            self._writer = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
