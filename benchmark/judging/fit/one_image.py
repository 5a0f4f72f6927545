"""The exact test for a move that one image made.

A dense layer's gradient is then its input times its bias's gradient, so the move shows the input. From the
first layer's input the whole round can be replayed. From the last layer's, that layer's part of one step can.
"""

from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from gossipleak.attacks.interface.view import View
from gossipleak.benchmark.judging.fit import moves
from gossipleak.benchmark.judging.fit.moves import Move
from gossipleak.gossip.local_training import LocalTraining
from gossipleak.gossip.model import Dense, Model

TOLERANCE = 0.01  # of the move's size
_CLEAR = 1000  # times its rounding that a move must be, to show the input well enough


def _input(layer: Dense, move: Move) -> Tensor | None:
    if layer.bias is None:
        return None
    errors = move.step[layer.bias]
    if errors.norm() <= _CLEAR * move.blur[layer.bias].norm():
        return None
    return errors @ layer.matrix(move.step) / errors.square().sum()


@dataclass(frozen=True)
class Replay:
    _model: Model
    _move: Move
    _input: Tensor
    whole: bool  # whether the input is the image, and not only the last layer's features

    @classmethod
    def of(cls, view: View, move: Move) -> Self | None:
        """None if this move does not show what is needed. `move` must hold gradients alone."""
        model, steps = view.model, view.training.local_steps
        several = min(view.images, view.batch_size) > 1 or (view.images > 1 and steps > 1)
        if several or model.last is None or model.last.bias is None:
            return None
        if model.first is not None and (pixels := _input(model.first, move)) is not None:
            return cls(model, move, model.first.images(pixels.float().to(model.device)), True)
        if steps == 1 and (features := _input(model.last, move)) is not None:
            return cls(model, move, features, False)
        return None

    def _gradient(self, weights: Tensor) -> Tensor:
        model, last = self._model, self._model.last
        assert last is not None and last.bias is not None
        label = self._move.step[last.bias].argmin()
        if self.whole:
            at, image = weights[None].float().to(model.device), self._input.view(1, 1, *model.shape)
            return model.gradient(at, image, label.view(1, 1).to(model.device))[0].cpu().double()
        error = (last.gain * (last.matrix(weights) @ self._input + weights[last.bias])).softmax(0)
        error[label] -= 1
        gradient = torch.zeros_like(weights)
        gradient[last.bias] = last.gain * error
        return gradient

    def compare(self, training: LocalTraining, eta: float | None = None) -> tuple[float, float]:
        """How far off the replayed move is, as a share of the real one; and the factor that would fit best."""
        move, last = self._move, self._model.last
        assert last is not None and last.bias is not None
        eta = eta or move.eta
        end, idle = (
            moves.optimizer(training, move.weights).train(move.weights, eta, gradient)
            for gradient in (self._gradient, torch.zeros_like)
        )
        part = slice(None) if self.whole else last.bias
        replayed, real = (idle - end)[part], move.step[part]
        factor = float(replayed @ real / (replayed.square().sum() + 1e-300))
        return float((replayed - real).norm() / real.norm()), factor

    def in_the_other_order(self) -> Self | None:
        elsewhere = self._move.elsewhere
        return None if elsewhere is None else replace(self, _move=replace(self._move, weights=elsewhere))

    def step_size(self, training: LocalTraining) -> tuple[float, float]:
        """How far off the replay is at the best step size, and that size."""
        eta, tried = self._move.eta, []
        for _ in range(1 if training.local_steps == 1 else 6):
            eta *= min(max(self.compare(training, eta)[1], 1e-4), 1e4)
            tried.append((self.compare(training, eta)[0], eta))
        return min(tried)
