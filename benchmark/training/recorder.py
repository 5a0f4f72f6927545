"""Writing a transcript from someone's own training loop."""

import logging
import math
import operator
import warnings
import zlib
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import count
from pathlib import Path
from typing import Any, Self

import networkx as nx
import torch
from torch import Tensor, nn
from torch.func import functional_call
from torch.nn.modules.batchnorm import _BatchNorm
from torch.nn.modules.dropout import _DropoutNd

from gossipleak.benchmark.inputs import plugins, topology
from gossipleak.benchmark.inputs.models import vetting
from gossipleak.benchmark.inputs.models.blueprint import fixed, trainable
from gossipleak.benchmark.training.flattening import Flattener, Weights
from gossipleak.benchmark.training.packing import packed
from gossipleak.benchmark.training.transcript import layout
from gossipleak.benchmark.training.transcript.layout import Address, Header, PublicTensors
from gossipleak.benchmark.training.transcript.writer import Writer
from gossipleak.defenses.average_gradients import AverageGradients
from gossipleak.defenses.average_updates import AverageUpdates
from gossipleak.defenses.demo import DeMo
from gossipleak.defenses.sign_sgd import SignSGD
from gossipleak.defenses.train_then_average import TrainThenAverage
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.model.copying import copied, unwrapped
from gossipleak.gossip.rounds.local_training import LocalTraining, RoundTraining
from gossipleak.gossip.rules.algorithm import DEFENSES, Algorithm
from gossipleak.gossip.rules.defense import Defense

OWN = "own:"  # begins the name of a recorded model
# Rules under which each agent sends one message of the model's size to all, in a round or in each step.
_ONCE_A_ROUND = Defense.round, TrainThenAverage.round, AverageUpdates.round
_ONCE_A_STEP = AverageGradients.round, SignSGD.round, DeMo.round


def _rule(defense: str | Algorithm, options: Mapping[str, Any] | None) -> Algorithm:
    plugins.load_installed()
    if isinstance(defense, str):
        return DEFENSES.build(defense, options or {})
    if not isinstance(defense, Algorithm) or options:
        raise InputError("Give defense as a name with its options, or as an Algorithm that holds them.")
    DEFENSES.add(type(defense))  # so that this process can open what it records
    return defense


def _number(value: Any, what: str) -> int:
    try:
        return operator.index(value)
    except TypeError:
        raise InputError(f"The {what} must be a whole number, not {value!r}.") from None


@torch.no_grad()
def _in_use(module: nn.Module, shape: Sequence[int]) -> dict[str, Tensor]:
    """The frozen weights and buffers that the model's output depends on. Any other is the agent's own."""
    images = torch.linspace(0, 1, 2 * math.prod(shape)).view(2, *shape)
    tensors = fixed(module)

    def output(changed: Mapping[str, Tensor]) -> Tensor:
        copies = {name: values.clone() for name, values in tensors.items()}  # a model may write to them
        return functional_call(module, copies | dict(changed), images.clone())

    def matters(name: str, values: Tensor) -> bool:
        spoilt = torch.full_like(values, math.nan) if values.is_floating_point() else ~values
        try:
            return not torch.equal(output({name: spoilt}), usual)
        except Exception:  # the model read it, as an index for one
            return True

    usual = output({})
    return {name: values for name, values in tensors.items() if matters(name, values)}


def _keep_earlier(path: Path) -> None:
    """A job that is started again must not cut its first recording to nothing."""
    if path.is_file() and path.stat().st_size:
        kept = next(other for number in count(1) if not (other := Path(f"{path}.{number}")).exists())
        path.rename(kept)
        logging.getLogger("gossipleak").warning("%s held an earlier recording, which is now %s.", path, kept)


class Recorder:
    """Records the messages of a training loop of your own. Use it in a `with` block, or call `close`.

    `model` holds the weights that all agents start from, unless `public_start` is false: then nothing of
    it is stored, not even its frozen weights and buffers. `shape` is one image's (C, H, W). `graph` is a
    networkx graph or a list of [i, j] or [i, j, weight]; without weights it gets Metropolis's. `defense` is
    the rule that the loop follows: an `Algorithm`, or its name with `options`, such as `eta` and `wire`.
    `victim` is the agent to attack by default, and `images` how many it holds. The arguments from
    `local_steps` on are those of a suite's `training`.

    Each process of a run may have its own recorder and file, for the messages that it sends or hears.
    """

    def __init__(
        self,
        path: str | Path,
        model: nn.Module,
        *,
        shape: Sequence[int],
        graph: nx.Graph | Sequence[Sequence[float]],
        defense: str | Algorithm = "dpsgd",
        options: Mapping[str, Any] | None = None,
        victim: int = 0,
        images: int = 1,
        batch_size: int | None = None,
        public_start: bool = True,
        local_steps: int = 1,
        optimizer: str = "sgd",
        momentum: float = 0.0,
        weight_decay: float = 0.0,
        sampling: str = "replacement",
        augment: bool = False,
        reset_optimizer: bool = False,
    ) -> None:
        rule = _rule(defense, options)
        training = {
            "local_steps": local_steps,
            "optimizer": optimizer,
            "momentum": momentum,
            "weight_decay": weight_decay,
            "sampling": sampling,
            "augment": augment,
            "reset_optimizer": reset_optimizer,
        }
        self._graph = topology.from_links(topology.links_of(graph) if isinstance(graph, nx.Graph) else graph)
        layers = list(model.modules()) if isinstance(model, nn.Module) else []
        if any(isinstance(layer, _DropoutNd) and layer.training and layer.p for layer in layers):
            warnings.warn(
                "Dropout is on, and attacks assume it off, so they will understate the leak.", stacklevel=2
            )
        batchnorm = (
            "batch" if any(isinstance(layer, _BatchNorm) and layer.training for layer in layers) else "frozen"
        )
        module, name = copied(model), type(unwrapped(model) if layers else model).__name__
        vetting.prepare(module, tuple(shape), name)
        self._flattener = Flattener(module)
        start = trainable(vetting.set_batchnorm(module, batchnorm))
        fields = {
            "model": OWN + name,
            "shape": list(shape),
            "classes": vetting.try_out(module, tuple(shape), 2, 2, name),
            "size": len(start),
            "batchnorm": batchnorm,
            "defense": rule.name,
            "options": rule.model_dump(mode="json"),
            "agents": self._graph.agents,
            "links": [list(link) for link in self._graph.links],
            "batch_size": images if batch_size is None else batch_size,
            "victim": victim,
            "images": images,
            "training": LocalTraining.parse(training, "the recorder"),
        }
        self._header, self._round = Header.parse(fields, "the recorder"), -1
        self._one_broadcast = type(rule).round in _ONCE_A_ROUND or (
            local_steps == 1 and type(rule).round in _ONCE_A_STEP
        )
        self._crossed: dict[tuple[int, int], set[int]] = {}  # this round's exchanges on each link
        self._checksums: dict[int, int] = {}  # of each sender's one broadcast in this round
        public = PublicTensors(start, _in_use(module, shape)) if public_start else PublicTensors(None, {})
        try:
            Path(path).expanduser().parent.mkdir(parents=True, exist_ok=True)
            _keep_earlier(Path(path).expanduser())
            self._writer: Writer | None = Writer(Path(path).expanduser(), self._header, public)
        except OSError as error:
            raise InputError(f"Cannot write {path}: {error.strerror}. Check the path.") from None
        self._writer.flush()

    def record(
        self,
        round: int,
        sender: int,
        message: Weights,
        receiver: int | None = None,
        exchange: int | None = None,
        *,
        step_sizes: float | Sequence[float] | None = None,
        batch_size: int | None = None,
        clip: float | None = None,
        noise: float | None = None,
    ) -> None:
        """What `sender` sent to all its neighbours, or to `receiver` alone. Rounds count from 0.

        `message` is a module, a state dict, a list of arrays or one vector. If the rule has several exchanges
        a round, they count from 0 in the order of the calls for each link, unless `exchange` is given.
        The rest says how the sender trained in this round: one step size, or one for each step.
        """
        if self._writer is None:
            raise InputError("The recorder is closed. Record inside its `with` block.")
        values = self._values(message)
        address = self._address(_number(round, "round"), _number(sender, "sender"), receiver, exchange)
        if address.round > self._round:
            self._round, self._crossed, self._checksums = address.round, {}, {}
        if any(value is not None for value in (step_sizes, batch_size, clip, noise)):
            training = self._training(step_sizes, batch_size=batch_size, clip=clip, noise=noise)
            self._writer.write_training(address.round, address.sender, training)
        is_copy = self._one_broadcast and self._is_copy(address, values)
        for neighbour in address.receivers:
            self._crossed.setdefault((address.sender, neighbour), set()).add(address.exchange)
        if is_copy:
            return
        if self._one_broadcast:
            address = replace(address, receivers=tuple(self._graph.neighbours(address.sender)), direct=False)
        self._writer.write(address, packed(values, self._flattener.sizes), 0)
        self._writer.flush()

    def _training(self, step_sizes: Any, **others: Any) -> RoundTraining:
        steps = torch.as_tensor(
            self._header.options.get("eta", math.nan) if step_sizes is None else step_sizes,
            dtype=torch.float64,
        )
        steps = steps.flatten() if steps.ndim else steps.expand(self._header.training.local_steps)
        return RoundTraining.parse({"step_sizes": steps.tolist(), **others}, "record()")

    def _values(self, message: Weights) -> Tensor:
        if self._one_broadcast:
            return self._flattener.whole(message)
        values, most = self._flattener.vector(message), layout.MAX_MESSAGE * self._header.size
        if not 0 < len(values) <= most:
            raise InputError(
                f"The message has {len(values):,} values. With this model it may have 1 to {most:,}."
            )
        return values

    def _address(self, k: int, sender: int, receiver: int | None, exchange: int | None) -> Address:
        if not 0 <= sender < self._header.agents:
            raise InputError(f"The sender, {sender}, is not one of agents 0 to {self._header.agents - 1}.")
        neighbours = tuple(self._graph.neighbours(sender))
        receivers = neighbours if receiver is None else (_number(receiver, "receiver"),)
        if receivers[0] not in neighbours:
            raise InputError(
                f"The graph has no link from agent {sender} to {receiver}. Give the run's graph."
            )
        crossed = self._crossed if k == self._round else {}
        taken = {number for neighbour in receivers for number in crossed.get((sender, neighbour), ())}
        number = max(taken, default=-1) + 1 if exchange is None else _number(exchange, "exchange")
        in_range = max(self._round, 0) <= k < layout.MAX_ROUNDS and 0 <= number < 2**32
        if not in_range or number in taken or (number and self._one_broadcast):
            often = f"a round, as {self._header.defense} sends" if self._one_broadcast else "an exchange"
            raise InputError(
                f"Agent {sender}'s message of round {k} is out of order. "
                f"Record each agent once {often}, and finish a round before the next."
            )
        return Address(k, number, sender, receivers, direct=receiver is not None)

    def _is_copy(self, address: Address, values: Tensor) -> bool:
        """Frameworks send a broadcast to one neighbour after another. It is stored once."""
        if not address.direct:
            return False
        checksum, earlier = zlib.crc32(values.numpy().data), self._checksums.get(address.sender)
        if earlier not in (None, checksum):
            raise InputError(
                f"Agent {address.sender} sends its neighbours different messages in round {address.round}, "
                f"and under {self._header.defense} all get the same. Name a defense that uses agents.send."
            )
        self._checksums[address.sender] = checksum
        return earlier is not None

    def close(self) -> None:
        if self._writer is not None:
            self._writer.close(self._round + 1)
            self._writer = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.close()
