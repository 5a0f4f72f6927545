"""Where messages are too coarse to show one step: a latch (Feng and Tramèr, "Privacy Backdoors", 2024).

A unit's outgoing weights are made as large as a lie can hold them, and least for the class of its trap. The
first image that fires it then gives a large step, which silences it and stays in its row. The liar steers the
rest of the row to zero, and the victim's messages spell the image out over hundreds of rounds. Then the liar
allows for that image, and arms the unit again.
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from gossipleak.attacks.active.state_override import StateOverride
from gossipleak.attacks.active.trap_layer import TrapLayer, layers_of
from gossipleak.attacks.interface.view import Round, Unsupported, View

# Tuned on the tuning images.
_SETTLING, _ARMED, _CLEARING = 150, 50, 15  # rounds: for the outgoing weights, for a catch, to remove a trap
_CYCLE = 600  # rounds from one arming to the next, about; half as many where messages add up, and so sharpen
_LEAST_READING = 100  # rounds
_FIRST_FIRING, _LAST_FIRING = 0.01, 0.5  # images of a batch for each unit, as it is armed and at the end
_HEIGHT = 3.0  # of a trap, over what a catch takes from it
_BIAS = 0.75  # of a trap's height, below zero: it keeps a unit silent while it is read
_HELD = 0.25  # of the reach, the most at which a lie soon holds a weight
_REACH = 50.0  # where messages have no bound
_CLARITY = 5.0  # standard errors of a row's part along the mean image, under which it holds none


def _armings(rounds: int, override: StateOverride) -> list[int]:
    """The rounds in which the units are armed, and after them the end."""
    least = _SETTLING + _ARMED + _CLEARING + _LEAST_READING
    if rounds < least:
        raise Unsupported(f"{least} rounds or more, since these messages are too coarse to show one step")
    cycles = max(round((rounds - _SETTLING) / _CYCLE * (2 if override.adds_up else 1)), 1)
    return [_SETTLING + (rounds - _SETTLING) * cycle // cycles for cycle in range(cycles + 1)]


class Latches(TrapLayer):
    def __init__(self, view: View, override: StateOverride, gentle: bool) -> None:
        super().__init__(view, override, gentle)
        self._armings = _armings(view.rounds, override)
        reach = _REACH if math.isinf(override.reach) else override.reach
        self._kick = (
            override.step * reach / self.batch
        )  # about what a catch takes from a white pixel's weight
        self._height = _HEIGHT * self._kick * self.traps.overlap
        self._chosen = self.any_images()
        classes = self.traps.labels[self._chosen]  # a unit keeps its class, as outgoing weights are slow
        self._of_class = (classes[:, None] == self.traps.labels).float().cpu()
        self._outgoing = reach * (1 - 2 * one_hot(classes, view.model.classes).T)
        self._resting = torch.zeros(self.units, self.layer.width + 1, device=view.model.device)
        self._resting[:, -1] = self._bias = -min(_BIAS * self._height, _HELD * reach)
        self._total, self._weight = torch.zeros(2, self.units, self.layer.width, device=view.model.device)
        self._found: list[tuple[Tensor, Tensor]] = []

    @staticmethod
    def rounds_needed(view: View, override: StateOverride, gentle: bool) -> int:
        if layers_of(view.model)[0].offset is not None:
            raise Unsupported("a first layer that reads black as zero, for messages as coarse as these")
        return _armings(view.rounds, override)[-1]

    def _since_arming(self, k: int) -> int:
        """Negative before the first."""
        return k - max((first for first in self._armings if first <= k), default=_SETTLING)

    def target(self, k: int) -> tuple[Tensor, Tensor]:
        since = self._since_arming(k)
        if since < -_CLEARING:  # the bias is slow to fall, and the weights silence a unit at once
            return self._resting - 2 * self._kick, self._outgoing
        if not 0 <= since < _ARMED:
            return self._resting, self._outgoing
        if since == 0:
            self._chosen = torch.multinomial(self._of_class, 1, generator=self.generator)[:, 0]
        firing = _FIRST_FIRING * (_LAST_FIRING / _FIRST_FIRING) ** (since / _ARMED)
        rows = self.traps.rows(self._chosen, firing / self.batch, self._bias / self._height)
        return self._height * rows, self._outgoing

    def hear(self, heard: Round) -> None:
        # A rounding's variance grows with the value that is rounded.
        precision = 1 / (self._predicted().abs() + self._kick / 2)
        gap = self.rows_in(self.prediction.follow(heard))[:, :-1]
        if self._since_arming(heard.index) >= _ARMED + _CLEARING:
            self._total.addcmul_(precision, gap)
            self._weight += precision
        if heard.index + 1 in self._armings[1:]:
            self._read()

    def _predicted(self) -> Tensor:
        return self.rows_in(self.prediction.models[self.view.victim])[:, :-1]

    def _read(self) -> None:
        """Wiener's filter for a row = -kick (an image) + white noise, along the images' main axes."""
        traps, rows = self.traps, -self._total / self._weight
        kicks = rows @ traps.mean[:, None] / traps.mean.square().sum()
        signal, noise = kicks.square() * traps.variances, traps.noise(rows)
        along = (rows - kicks * traps.mean) @ traps.axes
        steps = kicks * traps.mean + (along * signal / (signal + noise)).nan_to_num() @ traps.axes.T
        self._predicted().sub_(steps)
        clarity = (kicks * traps.mean.norm() / noise.sqrt())[:, 0]
        self._found.append(((steps / kicks)[clarity > _CLARITY], clarity[clarity > _CLARITY]))
        self._total.zero_()
        self._weight.zero_()

    def caught(self) -> Tensor:
        inputs, clarity = map(torch.cat, zip(*self._found))
        return inputs[clarity.argsort(descending=True)]
