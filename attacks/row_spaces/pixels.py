"""Between images and the unit vectors of a first layer's row space, which are in units of ink."""

import math

from torch import Tensor
from torch.nn.functional import normalize

from gossipleak.attacks.priors.background import Background
from gossipleak.gossip.model import Layer, Model

_ROUNDING = 5e-3  # of a unit vector


class Pixels:
    def __init__(self, model: Model, layer: Layer, background: Background) -> None:
        self._model, self.layer, self.background = model, layer, background
        self._count = math.prod(model.shape)
        self.width = self._count + (layer.bias is not None)

    def _one(self, vectors: Tensor) -> Tensor:
        """(..., 1) the value that stands for 1. With no bias to tell, it is the brightest pixel's."""
        return vectors.amax(-1, keepdim=True) if self.layer.bias is None else vectors[..., -1:]

    def plausible(self, vector: Tensor, error: float) -> bool:
        """Whether the pixels lie in [0, 1], but for their error."""
        one = float(self._one(vector))
        pixels = self.background.pixels(vector[: self._count] / one)
        return one > 0 and one * float((pixels - pixels.clamp(0, 1)).norm()) < 2 * error + _ROUNDING

    def images(self, vectors: Tensor, errors: Tensor) -> Tensor:
        """(n, C, H, W) on the model's device. Ink that the vectors' `errors`, (n,), explain is left out."""
        is_ink = vectors.abs() > 2 * errors[:, None] / self.width**0.5
        ink = (vectors * is_ink / self._one(vectors))[:, : self._count]
        return self.background.pixels(ink).clamp(0, 1).reshape(-1, *self._model.shape).to(self._model.device)

    def vectors(self, images: Tensor) -> Tensor:
        """(n, width) on the CPU."""
        return normalize(self.layer.extended(self.background.ink(images.flatten(1)))).cpu()
