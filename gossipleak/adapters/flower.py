"""Records the clients of Flower (Beutel et al., 2020), in its `NumPyClient` style or its Message API:

    app = ClientApp(client_fn, mods=[RecordingMod("recordings")])

A client's transcript holds each model that came in and each that went out, under the rule of
`_recordings/served.py`. Its rounds are those in which the client trained. Flower may start a new process for
every message, so the file is reopened in each round, and all else that must last is in the node's context.
"""

import inspect
import logging
import re
from pathlib import Path
from typing import cast

import numpy as np
import torch
from flwr.app import ArrayRecord, ConfigRecord, Context, Message, MessageType
from flwr.clientapp.typing import ClientAppCallable
from torch import Tensor

from gossipleak._recordings.served import CLIENT, GRAPH, SERVER, ServedClient
from gossipleak.adapters.bystander import Bystander
from gossipleak.adapters.watching import FirstStep, Watch
from gossipleak.benchmark.training.flattening import Flattener
from gossipleak.benchmark.training.packing import as_sent, packed, precision_of
from gossipleak.benchmark.training.recorder import Recorder
from gossipleak.benchmark.training.transcript.layout import Address
from gossipleak.benchmark.training.transcript.parts import SUFFIX
from gossipleak.benchmark.training.transcript.writer import Appender
from gossipleak.gossip.errors import InputError

__all__ = ["RecordingMod"]

_LOG = logging.getLogger("flwr")
_STATE = "gossipleak"  # our key in a node's context
_COUNTS = "num-examples", "num_examples"  # the Message API's name for a client's data size, and the older one
_ROUNDING = 1e-6  # of a weight, relative to its size: what a mod that adds nothing may still change
_SURE = 4  # standard errors by which an update must be shorter, to count as clipped


class RecordingMod:
    """A client mod that writes each client's transcript into `folder`. List it before every other mod.

    The file is named after the node's `partition-id`, or else its id. A new run moves an earlier one aside.
    """

    def __init__(self, folder: str | Path) -> None:
        self._folder = Path(folder).expanduser().absolute()
        app = Path(inspect.stack(context=0)[1].filename)
        # `flwr run` keeps one server, and starts every later app in the folder where that server began.
        self._is_astray = (
            not Path(folder).expanduser().is_absolute()
            and app.is_file()
            and Path.cwd() not in app.absolute().parents
        )

    def __call__(self, message: Message, context: Context, call_next: ClientAppCallable) -> Message:
        if message.metadata.message_type.partition(".")[0] != MessageType.TRAIN:
            return call_next(message, context)
        state = context.state.config_records.get(_STATE, ConfigRecord())
        run, asked = str(context.run_id), _server_round(message)
        if state.get("run") != run or 0 < asked <= cast(int, state.get("asked", 0)):
            state = ConfigRecord()
            if self._is_astray:
                _LOG.warning(
                    "gossipleak records in %s, under this process's working folder. Give RecordingMod an "
                    "absolute path to choose.",
                    self._folder,
                )
        turn = _ClientRound(self._folder, context, cast(int, state.get("rounds", 0)))
        bystander = Bystander(bool(state.get("stands-aside")))
        bystander.attempt(_check_outermost)
        bystander.attempt(turn.receive, message)
        with Watch(bystander) as watch:
            reply = call_next(message, context)
        bystander.attempt(turn.record, reply, watch)
        context.state[_STATE] = ConfigRecord(
            {"run": run, "asked": asked, "rounds": turn.rounds, "stands-aside": bystander.stands_aside}
        )
        return reply


def _server_round(message: Message) -> int:
    """Or 0 if the server does not say. A number that does not rise begins a new run."""
    stated = [
        record["server-round"]
        for record in message.content.config_records.values()
        if "server-round" in record
    ]
    number = str(stated[0] if stated else message.metadata.group_id)
    return int(number) if number.isdecimal() else 0


def _check_outermost() -> None:
    """A mod around ours may add noise that we never see, and the transcript would overstate the leak.

    Flower does not tell a mod its place, but it calls each one from a frame of its own.
    """
    modules = [call.frame.f_globals.get("__name__") for call in inspect.stack(context=0)]
    if modules.count("flwr.client.mod.utils") > 1:
        raise InputError(
            "Another mod comes before RecordingMod, and may change the model after it is recorded. "
            "Put RecordingMod first in the ClientApp's mods."
        )


def _arrays(message: Message) -> dict[str, np.ndarray] | list[np.ndarray]:
    """The model in a message: by name, or in order if Flower has only numbered its arrays."""
    records = message.content.array_records
    record = records.get("arrays", next(iter(records.values()), ArrayRecord()))
    arrays = {name: array.numpy() for name, array in record.items() if array.data}
    return list(arrays.values()) if all(map(str.isdigit, arrays)) else arrays


def _reported_images(reply: Message) -> int:
    records = reply.content.metric_records.values()
    counts = [cast(float, record[key]) for record in records for key in _COUNTS if key in record]
    return int(counts[0]) if counts else 0


def _clip_and_noise(update: Tensor, sent_update: Tensor, rounding: float) -> tuple[float | None, float]:
    """What other mods did to an update, (D,), fitted as  sent_update = gain * update + noise."""
    direction = torch.nn.functional.normalize(update.double(), dim=0)
    sent_length = float(sent_update.double() @ direction)
    noise = float((sent_update - sent_length * direction).std())
    error = max(noise, rounding)
    is_clipped = sent_length < update.double().norm() - _SURE * error
    return max(sent_length, error) if is_clipped else None, noise if noise > rounding else 0.0


def _rule(first: FirstStep, eta: float, flattener: Flattener, received: Tensor, sent: Tensor) -> ServedClient:
    if not torch.allclose(flattener.whole(first.start), received):
        raise InputError("The client does not start its training from the model that the server sent.")
    wire = precision_of(sent, flattener.sizes)
    trained = as_sent(flattener.whole(first.model), wire, flattener.sizes)
    clip, noise = _clip_and_noise(trained - received, sent - received, _ROUNDING * float(sent.std()))
    return ServedClient(eta=eta, clip=clip, noise=noise, wire=wire, normalized=first.is_normalized)


class _ClientRound:
    """One round of one client."""

    def __init__(self, folder: Path, context: Context, rounds: int) -> None:
        self.rounds = rounds  # that its transcript holds
        self._folder, self._context = folder, context

    def receive(self, message: Message) -> None:
        """The arrays are read at once, since the client may consume the message."""
        self._received = _arrays(message)

    def record(self, reply: Message, watch: Watch) -> None:
        if reply.has_error():
            return
        answer = _arrays(reply)
        if not watch.optimizers and not (answer and _reported_images(reply)):  # it sits this round out
            return
        flattener = Flattener(watch.first_step().start)
        received, sent = flattener.whole(self._received), flattener.whole(answer)
        if not self.rounds:
            self._create(
                watch,
                _rule(watch.first_step(), watch.training().eta, flattener, received, sent),
                _reported_images(reply),
            )
        training = watch.training()  # all that may fail comes before the file is reopened
        writer = Appender(self._path())
        if self.rounds:
            writer.write(Address(self.rounds - 1, 0, SERVER, (CLIENT,)), packed(received, flattener.sizes), 0)
        writer.write_training(self.rounds, CLIENT, training)
        writer.write(Address(self.rounds, 0, CLIENT, (SERVER,)), packed(sent, flattener.sizes), 0)
        self.rounds += 1
        writer.close(self.rounds)

    def _path(self) -> Path:
        client = self._context.node_config.get("partition-id", self._context.node_id)
        name = re.sub(r"[^\w-]", "_", str(client))
        return self._folder / f"{name}{SUFFIX}"

    def _create(self, watch: Watch, rule: ServedClient, reported: int) -> None:
        images = watch.images(reported)
        Recorder(
            self._path(),
            graph=GRAPH,
            defense=rule,
            images=images,
            reset_optimizer=True,
            **watch.declaration(),
        ).close()
        _LOG.info("gossipleak records this client in %s", self._path())
