"""Finding a model's dense first and last layers from its gradients, however its code is written.

A dense layer's gradient is a sum of outer products (error at its outputs) x (its inputs). So the last layer
is the tensor whose gradient has the error at the logits for its columns, and the first is the one whose
gradient has the images for its rows, as they are after any fixed preprocessing.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from itertools import accumulate
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from gossipleak.gossip.model.dense import Dense, PixelMap

_TOLERANCE = 5e-3  # relative; above the rounding of half precision, and far below a chance fit
_ROUNDING = 1e-4
_SHAKE = 0.1
_BASE = 1024  # a pixel's index is shown to the model as two digits, each of which float32 keeps exactly


@dataclass(frozen=True)
class Function:
    """A model at some weights."""

    call: Callable[[Tensor, Tensor], Tensor]  # weights (D,), images (2, C, H, W) -> logits (2, classes)
    weights: Tensor
    sizes: Sequence[int]  # of the tensors that make up the weights
    shape: tuple[int, ...]

    @property
    def places(self) -> list[slice]:
        return [slice(end - size, end) for size, end in zip(self.sizes, accumulate(self.sizes))]

    def random(self, *shape: int) -> Tensor:
        """Uniform in [0, 1], and the same at each call."""
        return torch.rand(shape, generator=torch.Generator().manual_seed(0)).to(self.weights.device)

    def shaken(self) -> "Function":
        """At nearby weights, where none is 0 or 1 just because it was initialized so."""
        weights = 2 * self.random(len(self.weights)) - 1
        for place in self.places:
            size = float(self.weights[place].abs().mean()) or _SHAKE
            weights[place].mul_(_SHAKE * size).add_(self.weights[place])
        return replace(self, weights=weights)


def _exactly(tensor: Tensor) -> Tensor:
    return tensor.detach().cpu().double()


def _size(place: slice) -> int:
    return place.stop - place.start


def _layers(function: Function, side: int, is_outputs: bool) -> list[Dense]:
    """Each way to read a tensor as a matrix that has `side` outputs, or else `side` inputs."""
    return [
        Dense(place, None, side if is_outputs else _size(place) // side, transposed)
        for place in function.places
        if _size(place) % side == 0
        for transposed in (False, True)
    ]


def _combination(rows: Tensor, basis: Tensor) -> Tensor | None:
    """The c with rows = c @ basis, if there is one and it is not zero."""
    if not basis.isfinite().all():
        return None
    coefficients = rows @ torch.linalg.pinv(basis)
    return coefficients if (rows - coefficients @ basis).norm() < _TOLERANCE * rows.norm() else None


def _ratio(values: Tensor, unit: Tensor) -> float | None:
    """The r with values = r * unit, if there is one and it is not zero."""
    ratio = _combination(_exactly(values)[None], unit[None])
    if ratio is None:
        return None
    return 1.0 if abs(float(ratio) - 1) < _ROUNDING else float(ratio)


def last_layer(function: Function) -> Dense | None:
    """The layer whose outputs are the logits, but for a temperature and a shift such as log_softmax's."""
    return _last_layer(function) or _last_layer(function.shaken())


@torch.enable_grad()
def _last_layer(function: Function) -> Dense | None:
    weights = function.weights.detach().requires_grad_()
    images = function.random(2, *function.shape)
    gradients: list[Tensor] = []
    for image in range(2):
        logits = function.call(weights, images)
        classes = logits.shape[1]
        error = function.random(classes)
        error -= error.mean()  # as the cross-entropy's does, it sums to zero, so no shift shows
        gradients += torch.autograd.grad(logits[image] @ error.to(logits), weights)
    unit = _exactly(error)

    bias, gain = None, 1.0
    for place in function.places:
        if _size(place) == classes:
            both = torch.cat([gradient[place] for gradient in gradients])
            if (ratio := _ratio(both, unit.repeat(2))) is not None:
                bias, gain = place, ratio
    summed = gradients[0].add_(gradients[1])
    for layer in reversed(_layers(function, classes, is_outputs=True)):
        if layer.weight != bias and _combination(_exactly(layer.matrix(summed)).T, unit[None]) is not None:
            single_column = _size(layer.weight) == classes
            return replace(layer, bias=bias, gain=gain, transposed=layer.transposed and not single_column)
    return None


class _Preprocessing(TorchFunctionMode):
    """Keeps each (2, inputs) tensor that no trainable weight has touched and a first layer could read."""

    def __init__(self, images: Tensor, sizes: Sequence[int]) -> None:
        super().__init__()
        self.stages, self._sizes = [images.flatten(1)], sizes

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if isinstance(result, Tensor) and self._could_be_read(result):
            self.stages.append(result.reshape(2, -1).to(torch.float32, copy=True))
        return result

    def _could_be_read(self, tensor: Tensor) -> bool:
        if tensor.requires_grad or not tensor.is_floating_point() or tensor.layout != torch.strided:
            return False
        inputs = tensor.numel() // 2
        wide = tensor.shape[:1] == (2,) and inputs >= self.stages[0].shape[1]
        return wide and any(size % inputs == 0 for size in self._sizes)


@torch.enable_grad()
def _trace(function: Function, pixels: Tensor) -> tuple[list[Tensor], Tensor, Tensor]:
    """For two flattened images: the stages of preprocessing, the weights as a leaf, and the logits."""
    weights, images = function.weights.detach().requires_grad_(), pixels.view(2, *function.shape)
    with _Preprocessing(images, function.sizes) as seen:
        logits = function.call(weights, images)
    return seen.stages, weights, logits


def first_layer(function: Function) -> Dense | None:
    """The layer that reads every pixel, through nothing more than a fixed `PixelMap`."""
    function = function.shaken()
    pixels = function.random(2, math.prod(function.shape))
    stages, weights, logits = _trace(function, pixels)
    mix = (function.random(*logits.shape) - 0.5).to(logits)
    # Given as grad_outputs, `mix` would make torch import sympy, which takes a second in each process.
    with torch.enable_grad():
        (gradient,) = torch.autograd.grad((logits * mix).sum(), weights)
    for stage, inputs in reversed(list(enumerate(stages))):
        if stage and torch.equal(inputs, stages[stage - 1]):
            continue
        for layer in _layers(function, inputs.shape[1], is_outputs=False):
            errors = _combination(_exactly(layer.matrix(gradient)), _exactly(inputs))
            if errors is None:
                continue
            reads = _pixel_map(function, stage)
            if reads is None or not _agree(reads.apply(pixels), inputs):
                break
            bias, ratio = _first_bias(function, gradient, errors)
            reads = replace(reads, scale=reads.scale / ratio, shift=reads.shift / ratio)
            return replace(
                layer, bias=bias, reads=None if torch.equal(reads.apply(pixels), pixels) else reads
            )
    return None


def _agree(ours: Tensor, theirs: Tensor) -> bool:
    return ours.shape == theirs.shape and bool((ours - theirs).abs().max() <= _TOLERANCE * theirs.std())


def _pixel_map(function: Function, stage: int) -> PixelMap | None:
    """What a stage would be as a `PixelMap`, from a black image, a white one and two that number pixels."""
    count = math.prod(function.shape)
    index = torch.arange(count, device=function.weights.device)
    top = count // _BASE + 1
    shown = torch.stack([0 * index, 0 * index + 1, index // _BASE / top, index % _BASE / _BASE])
    traces = [_trace(function, pair)[0] for pair in shown.split(2)]
    if any(len(stages) <= stage for stages in traces) or traces[0][stage].shape != traces[1][stage].shape:
        return None  # the model branches on its images
    (black, white), digits = (stages[stage] for stages in traces)
    scale = white - black
    high, low = ((digits - black) / scale).nan_to_num(0, 0, 0)
    source = (high * top).round().long() * _BASE + (low * _BASE).round().long()
    reads = PixelMap(source.clamp(0, count - 1), scale, black, count)
    return reads if (reads.total(scale.square()) > 0).all() else None


def _first_bias(function: Function, gradient: Tensor, errors: Tensor) -> tuple[slice | None, float]:
    """The tensor whose gradient is a multiple of the sum of `errors`, (outputs, 2), and that multiple."""
    summed, least = errors.sum(1), _TOLERANCE * errors.norm()
    for place in function.places:
        if _size(place) != len(errors):
            continue
        if summed.norm() < least:  # batch normalization follows, and cancels the bias
            if _exactly(gradient[place]).norm() < least:
                return place, 1.0
        elif (ratio := _ratio(gradient[place], summed)) is not None:
            return place, ratio
    return None, 1.0
