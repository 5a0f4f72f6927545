"""Records the nodes of decentralizepy (Dhasade et al., 2023). One line of their config changes:

    [SHARING]
    sharing_package = gossipleak.adapters.decentralizepy
    sharing_class = Sharing

Each node then writes its part of the transcript into its log folder. The training settings are not read from
the config: they are observed while the node trains its first round.
"""

import copy
import warnings
from multiprocessing.util import Finalize
from pathlib import Path
from typing import Any

import torch
from decentralizepy.sharing.Sharing import Sharing as Unrecorded
from torch import Tensor, nn
from torch.optim.optimizer import Optimizer, register_optimizer_step_pre_hook

from gossipleak.benchmark.training.recorder import Recorder
from gossipleak.benchmark.training.transcript.parts import SUFFIX
from gossipleak.gossip.errors import InputError

_USUAL = {"nesterov": False, "dampening": 0, "amsgrad": False, "betas": (0.9, 0.999), "eps": 1e-8}


def _settings(optimizer: Optimizer) -> dict[str, Any]:
    """The recorder's arguments that describe this optimizer."""
    group, kind = optimizer.param_groups[0], type(optimizer)
    unusual = [key for key, value in _USUAL.items() if group.get(key, value) != value]
    if kind not in (torch.optim.SGD, torch.optim.Adam) or unusual:
        warnings.warn(
            f"Attacks know plain SGD, momentum and Adam, and this node uses {kind.__name__}"
            f"{''.join(f' with its own {key}' for key in unusual[:1])}. They may understate the leak.",
            stacklevel=1,
        )
    return {
        "options": {"eta": float(group["lr"])},
        "optimizer": "adam" if "betas" in group else "sgd",
        "momentum": float(group.get("momentum", 0)),
        "weight_decay": float(group.get("weight_decay", 0)),
    }


class _Watch:
    """Notes how a model is trained, and changes nothing."""

    def __init__(self, model: nn.Module) -> None:
        self.optimizers: list[Optimizer] = []  # that of each step
        self.batches: list[torch.Size] = []
        self.normalized = False  # whether some pixel lay outside [0, 1]
        self._weights = {id(weight) for weight in model.parameters()}
        self._on_step = register_optimizer_step_pre_hook(self._stepping)
        self._on_batch = model.register_forward_pre_hook(self._reading)

    def _stepping(self, optimizer: Optimizer, *_: object) -> None:
        if id(optimizer.param_groups[0]["params"][0]) in self._weights:
            self.optimizers.append(optimizer)

    def _reading(self, model: nn.Module, inputs: tuple[Tensor, ...]) -> None:
        if torch.is_grad_enabled():
            self.batches.append(inputs[0].shape)
            self.normalized |= bool(inputs[0].min() < -1e-3 or inputs[0].max() > 1 + 1e-3)

    def stop(self) -> None:
        self._on_step.remove()
        self._on_batch.remove()


class Sharing(Unrecorded):
    """decentralizepy's own, which also records what its node sends. `record_to` names the folder."""

    def __init__(self, *arguments: Any, record_to: str | None = None, **options: Any) -> None:
        super().__init__(*arguments, **options)
        self._path = Path(record_to or self.log_dir) / f"{self.uid}{SUFFIX}"
        self._start, self._watch = copy.deepcopy(self.model), _Watch(self.model)
        self._recorder: Recorder | None = None

    def get_data_to_send(self, degree: int | None = None) -> dict[str, Any]:
        data: dict[str, Any] = super().get_data_to_send(degree)
        if self._recorder is None:
            self._recorder = self._open()
        elif self.communication_round == 1:
            self._watch.stop()
            self._warn_of_resets()
        received = self.decompress_data(dict(data))  # so that a lossy compressor counts as it should
        self._recorder.record(self.communication_round, self.uid, received["params"])
        return data

    def _open(self) -> Recorder:
        if not self._watch.optimizers or not self._watch.batches or len(self._watch.batches[0]) != 4:
            raise InputError(
                "gossipleak records nodes that train on batches of images, (n, C, H, W), before they send. "
                "Use DPSGDNode with an image data set, or set sharing_package back."
            )
        if self._watch.normalized:
            warnings.warn(
                "This node's images are normalized, and attacks seek pixels in [0, 1]. "
                "Give --model a model that normalizes them in the same way.",
                stacklevel=1,
            )
        batch_size, *shape = self._watch.batches[0]
        recorder = Recorder(
            self._path,
            self._start.train(self.model.training),
            shape=shape,
            graph=[[i, j] for i in range(self.graph.n_procs) for j in self.graph.neighbors(i)],
            defense="train-then-average",
            victim=self.uid,
            images=len(self.dataset.get_trainset(1, False)),
            batch_size=batch_size,
            local_steps=len(self._watch.optimizers),
            sampling="epochs",
            **_settings(self._watch.optimizers[0]),
        )
        # A node never tells its Sharing that the run is over, and multiprocessing skips atexit.
        Finalize(None, recorder.close, exitpriority=0)
        return recorder

    def _warn_of_resets(self) -> None:
        first, last = self._watch.optimizers[0], self._watch.optimizers[-1]
        if first is not last and any(first.state.values()):
            warnings.warn(
                "This node resets its optimizer each round, and attacks assume that its state lasts, so they "
                "may understate the leak after round 0. Run it with --reset_optimizer 0.",
                stacklevel=1,
            )
