"""Grey levels for a silhouette.

The sign of a gradient, and Adam's first steps, show only which pixels have any ink. Taken as an image, that
silhouette is bolder than the original. A linear filter, fitted on auxiliary images, gives it likely shades.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn import functional

from gossipleak.attacks.priors.background import Background

_SIDE, _PIXELS = 5, 250_000  # of the filter, and of the images that suffice to fit it
_FAINT, _FULL = 0.25, 0.7  # between which ink counts as grey
_FLAT = 0.25  # a silhouette's share of grey ink, at most, over that of real images


def _grey_share(ink: Tensor) -> float:
    return float((ink[ink > _FAINT] < _FULL).float().mean().nan_to_num(0))


def _surroundings(is_ink: Tensor) -> Tensor:
    """(pixels with ink, side^2) from (n, C, H, W)."""
    patches = functional.unfold(is_ink.flatten(0, 1)[:, None].float(), _SIDE, padding=_SIDE // 2)
    return patches.mT.flatten(0, 1)[is_ink.flatten()]


@dataclass(frozen=True)
class Shading:
    background: Background
    grey_share: float
    kernel: Tensor  # (side^2,)

    @classmethod
    def fit(cls, images: Tensor) -> "Shading":
        background = Background.of_images(images)
        ink = background.ink(images[: max(_PIXELS // images[0].numel(), 1)])
        around = _surroundings(ink > 0)
        kernel = torch.linalg.pinv(around.T @ around) @ around.T @ ink[ink > 0]
        return cls(background, _grey_share(ink), kernel)

    def apply(self, images: Tensor) -> Tensor:
        """`images`, (n, C, H, W), shaded if they are silhouettes, and else as they are."""
        ink = self.background.ink(images)
        if _grey_share(ink) >= _FLAT * self.grey_share:
            return images
        is_ink = ink > (_FAINT + _FULL) / 2
        shaded = torch.zeros_like(ink).masked_scatter(is_ink, _surroundings(is_ink) @ self.kernel)
        return self.background.pixels(shaded.clamp(0, 1))
