"""What the attacker learns from auxiliary images, once, with fallbacks for when it has none."""

import zlib
from collections.abc import Callable
from functools import cached_property

from torch import Tensor

from gossipleak.attacks.priors.denoising import PatchMixture, smooth
from gossipleak.attacks.priors.energies import ClassMixture, total_variation
from gossipleak.attacks.priors.shading import Shading
from gossipleak.gossip.rounds.examples import Examples

_SPREAD = 0.01  # variance of a pixel beyond what its class's images show
_ENOUGH = 50  # fewer auxiliary images than this teach too little
_WHITE, _WHITE_SPREAD = 0.9, 0.15  # the `brightness` of images, and its relative spread, with none to measure
_MEASURED = 300  # images that suffice to measure those
_SMOOTHNESS, _SOFTNESS = 2, 0.02  # with no images: the total variation's weight, and its rounded corner
_GREY = 0.2  # with no images: the typical pixel
_REMEMBERED = 6  # sets of auxiliary images, more than a suite's parts have
_recent: dict[int | None, "Knowledge"] = {}  # by the checksum of the images, the least recently used first


def brightness(images: Tensor) -> Tensor:
    """(n,) the mean of each image's brightest 3%."""
    return images.flatten(1).topk(max(1, images[0].numel() // 32)).values.mean(1)


class Knowledge:
    def __init__(self, auxiliary: Examples | None) -> None:
        self._auxiliary = auxiliary
        self.white, self.white_spread = _WHITE, _WHITE_SPREAD
        if auxiliary is not None:
            levels = brightness(auxiliary.images[:_MEASURED])
            self.white = max(float(levels.mean()), 1e-3)
            self.white_spread = float(levels.std()) / self.white + 1e-3

    @classmethod
    def of(cls, auxiliary: Examples | None) -> "Knowledge":
        """Fitting takes a second, and every trial of a suite has the same auxiliary images."""
        key = None
        if auxiliary is not None and len(auxiliary.labels) >= _ENOUGH:
            key = zlib.crc32(
                auxiliary.images.cpu().contiguous().numpy().data, hash(str(auxiliary.images.device)) % 2**32
            )
        _recent[key] = _recent.pop(key) if key in _recent else cls(None if key is None else auxiliary)
        if len(_recent) > _REMEMBERED:
            del _recent[next(iter(_recent))]
        return _recent[key]

    @cached_property
    def _patches(self) -> PatchMixture | None:
        return None if self._auxiliary is None else PatchMixture.fit(self._auxiliary)

    @cached_property
    def _classes(self) -> ClassMixture | None:
        return None if self._auxiliary is None else ClassMixture.fit(self._auxiliary, _SPREAD)

    @cached_property
    def _shading(self) -> Shading | None:
        return None if self._auxiliary is None else Shading.fit(self._auxiliary.images)

    def shade(self, images: Tensor) -> Tensor:
        return images if self._shading is None else self._shading.apply(images)

    def denoise(self, image: Tensor, sigma: float) -> Tensor:
        return smooth(image, sigma) if self._patches is None else self._patches.denoise(image, sigma)

    def energy(self, labels: Tensor) -> Callable[[Tensor, Tensor], Tensor]:
        """Minus the log-prior of some trials' images, (t, n, C, H, W), and their rows, (t,), of `labels`."""
        if self._classes is None:
            return lambda images, _: _SMOOTHNESS * total_variation(images, _SOFTNESS)
        mixture = self._classes.of_labels(labels)
        return lambda images, rows: mixture.energy(images, labels[rows])

    def typical(self, labels: Tensor, like: Tensor) -> Tensor:
        """The mean image of each label, shaped as `like`."""
        if self._classes is None:
            return like.new_full(like.shape, _GREY)
        components = (labels[..., None] == self._classes.classes).int().argmax(-1)
        return self._classes.means[components].view_as(like)
