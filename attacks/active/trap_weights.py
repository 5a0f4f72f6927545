"""Rows for the first layer that fire on few images, made from auxiliary ones.

With u a layer's input, and code(u) its partly whitened principal components, the trap of image a fires where

    code(u) . code(a) / |code(a)| > t

Without whitening the same bold images would lead for most traps, and faint ones never.
"""

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from gossipleak.gossip.model import Layer
from gossipleak.gossip.rounds.examples import Examples

_IMAGES = 4000  # enough for a quantile of one in a thousand
_RANK = 256  # components at most, and a third of all, so that the others can measure noise
_WHITENING = 0.35  # the power of a component's variance that it is divided by; 0.5 would be in full
_LEAST_VARIANCE = 1e-6


class TrapWeights:
    def __init__(self, layer: Layer, auxiliary: Examples) -> None:
        inputs = layer.inputs(auxiliary.images[:_IMAGES].flatten(1))
        self.labels, self.mean = auxiliary.labels[:_IMAGES], inputs.mean(0)
        self.overlap = float(self.mean.square().sum()) + 1  # of two images' (u, 1), on average
        variances, axes = (part.flip(-1).to(inputs) for part in torch.linalg.eigh(inputs.T.cov().cpu()))
        rank = min(_RANK, layer.width // 3, len(inputs) // 2)
        self.variances, self.axes = variances[:rank].clamp(min=_LEAST_VARIANCE), axes[:, :rank]
        scales = self.variances**-_WHITENING
        self._coder = self.axes * scales / (self.variances * scales.square()).sum().sqrt()  # |code| is near 1
        self._codes = (inputs - self.mean) @ self._coder
        # The weights v for which u . v is most nearly 1, so that they can stand in for a bias.
        steady = self.axes @ (self.mean @ self.axes / self.variances)
        self._steady = steady / (self.mean @ steady)
        self._ones = inputs @ self._steady

    def directions(self, inputs: Tensor) -> Tensor:
        """(n, rank) the codes of `inputs`, (n, width), at length 1."""
        return normalize((inputs - self.mean) @ self._coder)

    def rows(self, chosen: Tensor, share: float, bias: float | None = None) -> Tensor:
        """(units, width + 1) the traps of the `chosen` images, each set to fire on this `share` of images.

        With a given `bias`, the weights carry the threshold.
        """
        traps = normalize(self._codes[chosen])
        weights = traps @ self._coder.T
        scores = traps @ self._codes.T + (weights @ self.mean)[:, None]
        firing = min(round(share * len(self.labels)) + 2, len(self.labels))  # the first is the trap's own
        if bias is None:
            return torch.cat([weights, -scores.topk(firing).values[:, -1:]], 1)
        thresholds = ((scores + bias) / self._ones).topk(firing).values[:, -1:]
        return pad(weights - thresholds * self._steady, (0, 1), value=bias)

    def noise(self, rows: Tensor) -> Tensor:
        """(n, 1) the variance of white noise in `rows`, (n, width), from what no image could explain."""
        rest = self._off_axes(rows)
        background = normalize(self._off_axes(self.mean[None]))  # no axis holds a pixel that never varies
        rest = rest - rest @ background.T * background
        return rest.square().sum(1, keepdim=True) / (len(self.axes) - len(self.variances) - 1)

    def _off_axes(self, rows: Tensor) -> Tensor:
        return rows - rows @ self.axes @ self.axes.T
