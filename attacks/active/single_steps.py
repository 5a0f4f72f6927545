"""Where messages are exact: fresh traps in every round, and each step read off as it is taken.

Each unit fires on about one image of a batch. The victim's neighbours average several rounds' traps, which
fires on almost nothing, so their steps do not disturb it, heard or not.
"""

import torch
from torch import Tensor

from gossipleak.attacks.active.state_override import StateOverride
from gossipleak.attacks.active.trap_layer import TrapLayer, units_taken
from gossipleak.attacks.interface.view import Round, View
from gossipleak.attacks.priors.background import Background

# Tuned on the tuning images.
_FIRING = 1.0  # images of a batch for each unit, which gives the most that are alone
_TRIES, _LEAST_ROUNDS = 16, 100  # traps for each of the victim's images, after which few more come
_RECOIL = 0.05  # of a trap's height, by which a step moves the next round's threshold
_HEIGHT = 1e3  # of a trap: it dwarfs noise that does not grow with the weights
_CLIPPED_HEIGHT = 10.0  # a clipped step would be lost in the round-off of higher traps
_GENTLE = 3.0, 0.1  # a height and an outgoing weight that leave the logits much as they were
_NOISE = 0.8  # of a row's variance, beyond which it shows no image; pure noise has 1, give or take 0.04
_ALIKE = 0.95  # the cosine of two copies of an image, or of an image and a mixture that it leads
_SHADES, _OFF_SHADE = 255, 0.1  # of an 8-bit image, and how far rounding errors may put a pixel from one
_BLOCK = 1024  # rows that are compared with all others at once


class SingleSteps(TrapLayer):
    def __init__(self, view: View, override: StateOverride, gentle: bool) -> None:
        super().__init__(view, override, gentle)
        ratio = (
            _RECOIL * self.batch / (override.step * self.traps.overlap)
        )  # of outgoing weights to the height
        height = _CLIPPED_HEIGHT if override.clips else _HEIGHT
        self._height, outgoing = _GENTLE if gentle else (height, height * ratio)
        # Unlike weights for all classes, so that an image has an error unless it is classed rightly.
        ranks = torch.rand(view.model.classes, self.units, generator=self.generator).argsort(0)
        self._outgoing = (outgoing * (2 * ranks / (len(ranks) - 1) - 1)).to(view.model.device)
        self._inputs: list[Tensor] = []

    @staticmethod
    def rounds_needed(view: View, override: StateOverride, gentle: bool) -> int:
        enough = _TRIES * view.images // units_taken(view, override, gentle)
        return min(max(enough, _LEAST_ROUNDS), view.rounds)

    def target(self, k: int) -> tuple[Tensor, Tensor]:
        share = _FIRING / (self.batch * self.view.training.local_steps)
        return self._height * self.traps.rows(self.any_images(), share), self._outgoing

    def hear(self, heard: Round) -> None:
        steps = self.rows_in(self.prediction.follow(heard))
        inputs = steps[:, :-1] / steps[:, -1:]
        is_clear = self.traps.noise(inputs)[:, 0] < _NOISE * inputs.var(1)
        self._inputs.append(inputs[is_clear])

    def caught(self) -> Tensor:
        """Rows with a single image's shades come first, and then the sharpest. Copies are dropped."""
        inputs = torch.cat(self._inputs)
        pixels = self.layer.images(inputs)
        shades = _SHADES * pixels
        is_mixed = (shades - shades.round()).abs().amax(1) > _OFF_SHADE
        ink = Background.of_images(self.layer.images(self.traps.mean[None])).ink(pixels)
        blur = (ink * (1 - ink)).abs().sum(1) / ink.abs().sum(1)
        inputs = inputs[(blur.clamp(max=1) + is_mixed).argsort()]
        directions = self.traps.directions(inputs)
        is_new = torch.ones_like(is_mixed)
        for first in range(0, len(inputs), _BLOCK):
            block = slice(first, first + _BLOCK)
            with_earlier = (directions[block] @ directions[: block.stop].T).tril_(first - 1)
            is_new[block] = with_earlier.amax(1) < _ALIKE
        return inputs[is_new]
