"""The level at which most of an image's pixels lie: black for MNIST, white for ink on paper.

Attacks measure pixels from that level, as *ink*, so that the background is zero and the rest is positive.
With a bias that needs no image, since the bias's gradient is that of a pixel that is always 1:

    gradient of ink = sign (gradient of the pixel - level * gradient of the bias)
"""

from dataclasses import dataclass

import torch
from torch import Tensor

_STILLEST = 0.05  # the share of the pixels that must be the same in a whole batch
_STILL = 1e-3  # how much such a pixel varies, over how much the usual pixel does
_LEVELS = 255  # of 8-bit images
_ROUNDING = 1e-3


@dataclass(frozen=True)
class Background:
    level: float = 0.0

    @classmethod
    def of_images(cls, images: Tensor) -> "Background":
        """Black or white, whichever most pixels are nearer to."""
        return cls(float(images.median() > 0.5))

    @classmethod
    def of_gradient(cls, matrix: Tensor) -> "Background":
        """From a first layer's gradient in units of pixels, (units, pixels + 1), with its bias's last.

        A pixel that is the same in all images has that multiple of the bias's gradient.
        """
        columns, bias = matrix[:, :-1].double(), matrix[:, -1].double()
        levels = (bias @ columns / (bias @ bias)).nan_to_num(0, 0, 0)
        variation = (columns - bias[:, None] * levels).norm(dim=0)
        is_still = variation <= _STILL * variation.mean()
        if is_still.float().mean() < _STILLEST:
            return cls.of_images(levels)
        level = float(levels[is_still].median().clamp(0, 1))
        nearest = round(level * _LEVELS) / _LEVELS
        return cls(nearest if abs(level - nearest) < _ROUNDING else level)

    @property
    def _sign(self) -> int:
        return -1 if self.level > 0.5 else 1

    def ink(self, pixels: Tensor) -> Tensor:
        return self._sign * (pixels - self.level)

    def pixels(self, ink: Tensor) -> Tensor:
        return self.level + self._sign * ink

    def gradient_of_ink(self, matrix: Tensor) -> Tensor:
        """Both are (..., units, pixels + 1), with the bias's gradient last."""
        if not self.level:
            return matrix
        columns, bias = matrix[..., :-1], matrix[..., -1:]
        return torch.cat([self._sign * (columns - self.level * bias), bias], -1)
