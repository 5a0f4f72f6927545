"""A fully connected layer's place in the flat vector, and how it stands to the pixels or the logits."""

from dataclasses import dataclass

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class PixelMap:
    """Input j of a layer is scale[j] * pixel[source[j]] + shift[j], and every pixel reaches some input.

    That covers normalizing, reordering, padding and repeating channels. The tensors are (inputs,).
    """

    source: Tensor
    scale: Tensor
    shift: Tensor
    pixels: int

    def apply(self, pixels: Tensor) -> Tensor:
        """(..., pixels) -> (..., inputs)"""
        return pixels[..., self.source] * self.scale + self.shift

    def total(self, values: Tensor) -> Tensor:
        """(..., inputs) -> (..., pixels), summed over the inputs that read each pixel."""
        return values.new_zeros(*values.shape[:-1], self.pixels).index_add_(-1, self.source, values)

    def unscale(self, values: Tensor) -> Tensor:
        """(..., inputs) -> (..., pixels): undoes order and scale by least squares, and leaves the shift."""
        return self.total(values * self.scale) / self.total(self.scale.square())


@dataclass(frozen=True)
class Dense:
    """Where a fully connected layer lies in the flat vector.

    `matrix` and `bias` are what the layer really holds. A first layer may read normalized or reordered
    pixels, so go between the two with `inputs`, `images` and `plain`. Each is the identity for a layer that
    reads the pixels as they are.
    """

    weight: slice
    bias: slice | None
    outputs: int
    transposed: bool = False  # stored as (inputs, outputs)
    reads: PixelMap | None = None  # of a first layer, unless it reads the pixels as they are
    gain: float = 1.0  # of a last layer: its bias's gradient over the error at the logits, or 1 / temperature

    def matrix(self, flat: Tensor) -> Tensor:
        """(..., outputs, inputs), a view of `flat`, (..., D)."""
        if self.transposed:
            return flat[..., self.weight].unflatten(-1, (-1, self.outputs)).mT
        return flat[..., self.weight].unflatten(-1, (self.outputs, -1))

    def inputs(self, pixels: Tensor) -> Tensor:
        """(..., inputs) what a first layer reads of flattened images, (..., pixels)."""
        return pixels if self.reads is None else self.reads.apply(pixels)

    def images(self, inputs: Tensor) -> Tensor:
        """(..., pixels) the flattened images of which a first layer reads `inputs`, (..., inputs)."""
        return inputs if self.reads is None else self.reads.unscale(inputs - self.reads.shift)

    @property
    def offset(self) -> Tensor | None:
        """(pixels,) the shift in units of pixels, such as minus the data's mean. None if there is none."""
        if self.reads is None:
            return None
        offset = self.reads.unscale(self.reads.shift)
        return offset if offset.any() else None

    def by_pixel(self, gradient: Tensor) -> Tensor:
        """(..., outputs, pixels) the sum over images of (error at the unit) x (image + `offset`)."""
        matrix = self.matrix(gradient)
        return matrix if self.reads is None else self.reads.unscale(matrix)

    def precision_by_pixel(self, precision: Tensor) -> Tensor:
        """(..., outputs, pixels) the precision of `by_pixel`, given that of the gradient, (..., D)."""
        matrix = self.matrix(precision)
        if self.reads is None:
            return matrix
        squares = self.reads.scale.square()
        variances = (squares / matrix).where(squares > 0, 0)
        return self.reads.total(squares).square() / self.reads.total(variances)

    def plain(self, gradient: Tensor) -> Tensor:
        """(..., outputs, pixels) the gradient that a first layer on pixels in [0, 1] would have had.

        It is exact unless the layer has an offset and no bias. Each row is then taken for one image that
        runs from black to white.
        """
        rows, offset = self.by_pixel(gradient), self.offset
        if offset is None:
            return rows
        errors = _guess_errors(rows, offset) if self.bias is None else gradient[..., self.bias]
        return rows - errors[..., None] * offset


def _guess_errors(rows: Tensor, offset: Tensor) -> Tensor:
    """(..., outputs) the e in row = e * (image + offset), if each image has both black and white."""
    size = rows.amax(-1) - rows.amin(-1)

    def misfit(errors: Tensor) -> Tensor:
        images = rows / errors[..., None] - offset
        outside = images.amin(-1).abs() + (images.amax(-1) - 1).abs()
        return outside + 0.1 * images.mean(-1)  # an offset of -1/2 fits the negative as well: take the darker

    return torch.where(misfit(size) <= misfit(-size), size, -size)
