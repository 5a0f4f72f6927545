"""What an agent does with its gradients between two exchanges. The steps are those of torch.optim."""

from collections import defaultdict
from collections.abc import Callable, MutableMapping, Sequence
from typing import Literal, Self

import torch
from pydantic import Field, NonNegativeFloat, PositiveFloat, PositiveInt, model_validator
from torch import Tensor

from gossipleak.gossip.options import Options

_BETAS, _EPSILON = (0.9, 0.999), 1e-8
_STATE = "sgd.velocity", "adam.mean", "adam.square"


class LocalTraining(Options):
    local_steps: int = Field(default=1, ge=1, le=100_000)
    """Steps in a round, each on a fresh batch."""
    optimizer: Literal["sgd", "adam", "adamw"] = "sgd"
    """As in torch.optim. Its state is never sent."""
    reset_optimizer: bool = False
    """Begin each round's training with a new optimizer. Otherwise its state lasts through the run."""
    momentum: float = Field(default=0.0, ge=0, lt=1)
    """Heavy-ball momentum, for SGD."""
    weight_decay: float = Field(default=0.0, ge=0)
    """This multiple of the weights is added to each gradient. AdamW adds it to each step's direction."""
    sampling: Literal["replacement", "epochs"] = "replacement"
    """Draw each batch with replacement, or walk through a fresh shuffle in each epoch."""
    augment: bool = False
    """Each time that an image is drawn, shift it by up to 4 pixels each way, and mirror it half the time."""

    @model_validator(mode="after")
    def _momentum_is_for_sgd(self) -> Self:
        if self.is_adam and self.momentum:
            raise ValueError(
                'momentum is for SGD, and Adam has its own. Remove it, or set optimizer = "sgd".'
            )
        return self

    @property
    def is_adam(self) -> bool:
        """Whether steps are divided by the root of the gradients' second moment."""
        return self.optimizer != "sgd"

    @property
    def plain(self) -> bool:
        """Whether a round's training is one step along one gradient."""
        return self.local_steps == 1 and self.optimizer == "sgd" and not (self.momentum or self.weight_decay)

    def step_sizes(self, k: int, eta: float) -> Sequence[float]:
        """Of round k's steps, under a rule whose own step size is `eta`."""
        return [eta] * self.local_steps


class RoundTraining(Options):
    """What one agent's training really did in one round. None of it follows from the data."""

    step_sizes: list[NonNegativeFloat] = Field(min_length=1, max_length=100_000)
    batch_size: PositiveInt | None = None
    clip: PositiveFloat | None = None  # of each example's gradient, under DP-SGD
    noise: NonNegativeFloat | None = None  # in units of that clip
    sample_rate: float | None = Field(default=None, gt=0, le=1)
    notes: list[str] = Field(default=[], max_length=16)  # what else it did, which could not be recorded

    @property
    def eta(self) -> float:
        """A step size for the rule, whose own must be positive."""
        return next(filter(None, self.step_sizes), 1.0)


class ScheduledTraining(LocalTraining):
    """Training whose steps change from round to round, as a recording tells."""

    by_round: dict[int, list[float]]

    @property
    def plain(self) -> bool:
        return False

    def step_sizes(self, k: int, eta: float) -> Sequence[float]:
        return self.by_round.get(k) or super().step_sizes(k, eta)


class Optimizer:
    """Keeps its tensors in the agents' memory, where an insider finds its own."""

    def __init__(self, training: LocalTraining, memory: MutableMapping[str, Tensor]) -> None:
        self._training, self._memory = training, memory
        self._steps = 0

    @classmethod
    def unused(cls, training: LocalTraining, like: Tensor) -> Self:
        """One with a memory of its own, for models shaped as `like`, that has yet to take a step."""
        return cls(training, defaultdict(lambda: torch.zeros_like(like)))

    def train(self, x: Tensor, eta: float, gradient_at: Callable[[Tensor], Tensor], k: int = 0) -> Tensor:
        """(rows, D) the models after round k's local steps of size `eta`. `x` is left as it is."""
        steps = self._training.step_sizes(k, eta)
        if eta and not any(steps):  # a warm-up's first round shows no gradient, so none is taken
            return x
        self.begin_round()
        for step in steps:
            x = x.add(self.direction(gradient_at(x), x), alpha=-step)
        return x

    def begin_round(self) -> None:
        if self._training.reset_optimizer:
            self._steps = 0
            for name in _STATE:
                self._memory.pop(name, None)

    def direction(self, gradient: Tensor, x: Tensor) -> Tensor:
        """Of the next step, which moves `x` by minus this times the step size."""
        training, decay = self._training, self._training.weight_decay
        if training.optimizer == "adamw":
            return self._adam(gradient).add(x, alpha=decay)
        if decay:
            gradient = gradient.add(x, alpha=decay)
        return self._adam(gradient) if training.is_adam else self._sgd(gradient)

    def spread(self) -> Tensor:
        """What Adam divided its last step by."""
        return (self._memory["adam.square"] / (1 - _BETAS[1] ** self._steps)).sqrt_().add_(_EPSILON)

    def _sgd(self, gradient: Tensor) -> Tensor:
        if not self._training.momentum:
            return gradient
        velocity = gradient.add(self._memory["sgd.velocity"], alpha=self._training.momentum)
        self._memory["sgd.velocity"] = velocity
        return velocity

    def _adam(self, gradient: Tensor) -> Tensor:
        self._steps += 1
        mean = self._memory["adam.mean"].lerp(gradient, 1 - _BETAS[0])
        square = self._memory["adam.square"].lerp(gradient.square(), 1 - _BETAS[1])
        self._memory["adam.mean"], self._memory["adam.square"] = mean, square
        return mean / self.spread().mul_(1 - _BETAS[0] ** self._steps)
