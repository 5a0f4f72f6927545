"""Seeing how someone's code trains its model, through torch's hooks, so that nothing need be declared.

A step's batch is every batch that was backpropagated since the step before, so accumulation adds up and a
validation pass does not. Its size is the optimizer's, times any factor on the mean loss.
"""

import inspect
import threading
from collections import defaultdict
from dataclasses import dataclass, field
from functools import partial
from typing import Any, Self

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_hook
from torch.optim.optimizer import (
    Optimizer,
    register_optimizer_step_post_hook,
    register_optimizer_step_pre_hook,
)
from torch.utils.hooks import RemovableHandle

from gossipleak._recordings.served import NORMALIZED
from gossipleak.adapters.bystander import Bystander, warn
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.model import loss
from gossipleak.gossip.model.copying import copied
from gossipleak.gossip.rounds.local_training import RoundTraining

_USUAL = {"nesterov": False, "dampening": 0, "amsgrad": False, "betas": (0.9, 0.999), "eps": 1e-8}
_OVERSHOOT = 1e-3  # by which resizing may take a pixel out of [0, 1]
_ROUNDING = 0.02  # of an error at the logits, in half precision
_TINY = 1e-6  # an error at the logits that float32 cannot resolve
_LOSS_SCALE = 512  # a factor on the loss from which it is mixed precision's, and is undone before the step
_UNDERSTATED = "Attacks do not follow that, and may understate the leak."


@dataclass(frozen=True)
class _Pass:
    """One batch that was backpropagated."""

    images: Tensor
    factor: float  # on each example's cross-entropy
    is_cross_entropy: bool
    bias_gradient: Tensor  # (classes,) as the loss gave it


@dataclass(frozen=True)
class FirstStep:
    model: nn.Module  # the one that is being trained
    start: nn.Module  # a copy of it before the step
    batch: Tensor  # (n, C, H, W)
    optimizer: Optimizer
    settings: dict[str, Any]  # of the optimizer at that time, before any schedule changed them

    @property
    def is_normalized(self) -> bool:
        return bool(self.batch.min() < -_OVERSHOOT or self.batch.max() > 1 + _OVERSHOOT)


@dataclass
class _Steps:
    sizes: list[float] = field(default_factory=list)
    batches: list[int] = field(default_factory=list)
    private: dict[str, Any] = field(default_factory=dict)  # DP-SGD's public settings
    seen: set[float] = field(default_factory=set)  # a number for each distinct image
    notes: dict[str, None] = field(default_factory=dict)


def _pass(images: Tensor, output: Tensor, error: Tensor) -> _Pass:
    """`error` is the loss's gradient at the `output`, which is logits or their log-softmax."""
    tolerance = _ROUNDING if output.element_size() < 4 else _ROUNDING / 20
    output, error = output.float(), error.detach().float()
    error = error - loss.prediction(output) * error.sum(1, keepdim=True)
    plain = loss.prediction(output) - nn.functional.one_hot(error.argmin(1), output.shape[1])
    factor = float((error * plain).sum() / plain.square().sum().clamp(min=1e-30))
    return _Pass(
        images,
        factor,
        bool(
            (error - factor * plain).norm() <= tolerance * error.norm() + _TINY * factor * len(error) ** 0.5
        ),
        error.sum(0),
    )


def _opacus() -> dict[str, Any]:
    """The settings of the DPOptimizer whose step this is, if any. A Poisson batch's size stays secret."""
    frame = inspect.currentframe()
    while frame:
        if frame.f_code.co_name == "step" and hasattr(own := frame.f_locals.get("self"), "noise_multiplier"):
            hook, batches = own.step_hook, own.accumulated_iterations  # type: ignore[union-attr]
            rate = (
                inspect.getclosurevars(hook).nonlocals.get("sample_rate")
                if inspect.isfunction(hook)
                else None
            )
            settings = vars(own)
            return {
                "clip": float(settings["max_grad_norm"]),
                "noise": float(settings["noise_multiplier"]),
                "batch_size": max(int(settings["expected_batch_size"] * batches), 1),
                "sample_rate": rate and min(rate * batches, 1.0),
            }
        frame = frame.f_back
    return {}


def _kind(first: FirstStep) -> str:
    if "betas" not in first.settings:
        return "sgd"
    is_decoupled = isinstance(first.optimizer, torch.optim.AdamW) or first.settings.get(
        "decoupled_weight_decay"
    )
    return "adamw" if is_decoupled else "adam"


class Watch:
    """Notes how this thread trains, from `begin` to `end` or in a `with` block. It changes nothing."""

    def __init__(self, bystander: Bystander) -> None:
        self.optimizers: list[Optimizer] = []  # that of each step
        self._bystander, self._steps = bystander, _Steps()
        self._first: FirstStep | None = None
        self._passes: dict[nn.Module, list[_Pass]] = defaultdict(list)  # since the last step
        self._before: dict[Tensor, Tensor] = {}  # the weights before the first step

    def first_step(self) -> FirstStep:
        if self._first is None:
            raise InputError(
                "It saw no step of a torch.optim optimizer on a module that was called with a batch of "
                "images, (n, C, H, W). Flatten the images inside the model, or use a gossipleak.Recorder."
            )
        return self._first

    def training(self) -> RoundTraining:
        """All the steps so far, as one round."""
        self.first_step()  # which says why there was none
        steps = self._steps
        found = {"step_sizes": steps.sizes, "batch_size": max(steps.batches), "notes": list(steps.notes)}
        return RoundTraining.parse(found | steps.private, "the training that was observed")

    def images(self, reported: int) -> int:
        """How many the node holds. Some report their number of batches, which the notes then say."""
        batch, seen = self.training().batch_size or 1, len(self._steps.seen)
        counts_batches = reported and not len(self.optimizers) % reported and seen > (reported - 1) * batch
        if self._steps.private or reported >= seen or not (reported < batch or counts_batches):
            return max(reported, 1 if self._steps.private else batch)
        if reported:
            self._note(
                f"The node reports {reported} examples, which is less than it trained on in batches "
                f"of {batch}. "
                f"It may count its batches. It is recorded with the {seen} distinct images that it used."
            )
        return seen

    def declaration(self) -> dict[str, Any]:
        """The arguments of a `Recorder` that describe the training. It warns of what attacks do not know."""
        first, training = self.first_step(), self.training()
        for text in [*training.notes, *[NORMALIZED] * first.is_normalized]:
            warn(text)
        return {
            "model": first.start,
            "shape": first.batch.shape[1:],
            "batch_size": training.batch_size,
            "local_steps": len(self.optimizers),
            "optimizer": _kind(first),
            "momentum": float(first.settings.get("momentum", 0)),
            "weight_decay": float(first.settings.get("weight_decay", 0)),
            "sampling": "epochs",
        }

    def _note(self, text: str) -> None:
        self._steps.notes[text] = None

    def called(self, module: nn.Module, inputs: tuple[object, ...], output: object) -> None:
        images = inputs[0] if inputs else None
        if not (isinstance(images, Tensor) and isinstance(output, Tensor) and output.requires_grad):
            return
        if (images.ndim, output.ndim) == (4, 2) and (self._first is None or module is self._first.model):
            noting = partial(self._backpropagated, module, images.detach(), output.detach().clone())
            output.register_hook(partial(self._bystander.attempt, noting))

    def _backpropagated(self, module: nn.Module, images: Tensor, output: Tensor, error: Tensor) -> None:
        if output.element_size() < 4:
            self._note(
                f"The model computes in mixed precision, so its gradients are not exact. {_UNDERSTATED}"
            )
        if len(images):
            self._passes[module].append(_pass(images, output, error))

    def stepping(self, optimizer: Optimizer) -> None:
        if self._first is None:
            weights = (weight for group in optimizer.param_groups for weight in group["params"])
            self._before = {weight: weight.detach().clone() for weight in weights}

    def stepped(self, optimizer: Optimizer) -> None:
        """After the step, since its closure may be what calls the model."""
        self._bystander.attempt(self._note_step, optimizer)

    def _note_step(self, optimizer: Optimizer) -> None:
        weights = {weight for group in optimizer.param_groups for weight in group["params"]}
        if self._first is None:
            # Errors reach the outermost module first, unless it hands on the very output of an inner one.
            owners = [module for module in self._passes if weights <= set(module.parameters())]
            if not owners:
                return
            self._begin_with(max(owners, key=lambda module: len(list(module.modules()))), optimizer)
        model = self.first_step().model
        if weights <= set(model.parameters()):
            self.optimizers.append(optimizer)
            self._add_step(optimizer, self._passes[model])
            self._passes.clear()

    def _begin_with(self, model: nn.Module, optimizer: Optimizer) -> None:
        start, settings = copied(model), dict(optimizer.param_groups[0])
        for own, weight in zip(start.parameters(), model.parameters()):
            own.data.copy_(self._before.get(weight, weight.detach()))
        self._first, self._before = (
            FirstStep(model, start, self._passes[model][0].images, optimizer, settings),
            {},
        )
        unusual = [key for key, value in _USUAL.items() if settings.get(key, value) != value]
        if type(optimizer) not in (torch.optim.SGD, torch.optim.Adam, torch.optim.AdamW) or unusual:
            detail = f" with its own {unusual[0]}" if unusual else ""
            self._note(
                "Attacks know plain SGD, momentum, Adam and AdamW, and this node uses "
                f"{type(optimizer).__name__}{detail}. They may understate the leak."
            )

    def _add_step(self, optimizer: Optimizer, passes: list[_Pass]) -> None:
        steps, groups = self._steps, optimizer.param_groups
        steps.private = _opacus()
        steps.batches.append(max(sum(len(one.images) for one in passes), 1))
        for one in passes:
            steps.seen.update((one.images.flatten(1).double().cpu() @ _probe(one.images[0].numel())).tolist())
        if len({(float(group["lr"]), group.get("weight_decay")) for group in groups}) > 1:
            self._note(
                f"The optimizer's parameter groups differ, and only the first is recorded. {_UNDERSTATED}"
            )
        factor = 1.0 if steps.private or not passes else self._factor(passes)
        steps.sizes.append(float(groups[0]["lr"]) * (1.0 if "betas" in groups[0] else factor))

    def _factor(self, passes: list[_Pass]) -> float:
        """On the batch's mean loss. How far a gradient was clipped depends on the data: it is left out."""
        if not all(one.is_cross_entropy for one in passes):
            self._note(
                "The loss is not the plain cross-entropy, as with label smoothing or class weights. "
                f"{_UNDERSTATED}"
            )
            return 1.0
        factor = float(f"{sum(one.factor * len(one.images) for one in passes):.3g}")
        scale = (
            factor if factor >= _LOSS_SCALE and factor > 2 * sum(len(one.images) for one in passes) else 1.0
        )
        given, (*_, last) = (
            torch.stack([one.bias_gradient for one in passes]).sum(0) / scale,
            self.first_step().model.parameters(),
        )
        if (
            last.grad is not None
            and last.shape == given.shape
            and last.grad.norm() < (1 - _ROUNDING) * given.norm()
        ):
            self._note(
                "Gradients are scaled down before the step, as by clipping, which is not recorded. "
                f"{_UNDERSTATED}"
            )
        return factor / scale if abs(factor / scale - 1) > _ROUNDING else 1.0

    def begin(self) -> None:
        _HOOKS.add(self)

    def end(self) -> None:
        _HOOKS.remove(self)

    def __enter__(self) -> Self:
        self.begin()
        return self

    def __exit__(self, *_: object) -> None:
        self.end()


def _probe(size: int) -> Tensor:
    """Whole numbers, so that an image's product with them does not depend on the order of the sum."""
    return torch.arange(size, dtype=torch.float64).square().remainder(251)


class _GlobalHooks:
    """One set of hooks serves all threads: torch raises if its hooks change while another thread steps."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._watches: dict[int, Watch] = {}  # by thread
        self._handles: list[RemovableHandle] = []

    def add(self, watch: Watch) -> None:
        with self._lock:
            if not self._watches:
                self._handles = [
                    register_module_forward_hook(self._called),
                    register_optimizer_step_pre_hook(self._stepping),
                    register_optimizer_step_post_hook(self._stepped),
                ]
            self._watches[threading.get_ident()] = watch

    def remove(self, watch: Watch) -> None:
        with self._lock:
            self._watches = {thread: other for thread, other in self._watches.items() if other is not watch}
            if not self._watches:
                for handle in self._handles:
                    handle.remove()

    def _called(self, module: nn.Module, inputs: tuple[object, ...], output: object) -> None:
        if not torch.compiler.is_compiling() and (watch := self._watches.get(threading.get_ident())):
            watch.called(module, inputs, output)

    def _stepping(self, optimizer: Optimizer, *_: object) -> None:
        if watch := self._watches.get(threading.get_ident()):
            watch.stepping(optimizer)

    def _stepped(self, optimizer: Optimizer, *_: object) -> None:
        if watch := self._watches.get(threading.get_ident()):
            watch.stepped(optimizer)


_HOOKS = _GlobalHooks()
