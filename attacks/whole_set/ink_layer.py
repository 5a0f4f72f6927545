"""A first dense layer as if it read ink: pixels in [0, 1], measured from the background.

A fit's constants then hold whether the images are light on dark, dark on light, or normalized by the model.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from gossipleak.attacks.interface.shadow_runs import examples_of
from gossipleak.attacks.interface.view import View
from gossipleak.attacks.priors.background import Background
from gossipleak.attacks.unmixing.first_layer import FirstDenseLayer
from gossipleak.gossip.model import Layer, loss
from gossipleak.gossip.rounds.examples import Examples

_EXAMPLES = 1500  # auxiliary images that tell what errors are typical


@dataclass(frozen=True)
class InkLayer:
    """Rows are (n, width): an image's ink, and then a 1 if the layer has a bias."""

    first: FirstDenseLayer
    background: Background
    examples: Examples

    @classmethod
    def of(cls, view: View) -> "InkLayer":
        first, known = FirstDenseLayer.of(view.model), examples_of(view)
        examples = Examples(known.images[:_EXAMPLES], known.labels[:_EXAMPLES])
        has_bias = first.layer.bias is not None
        return cls(first, Background.of_images(examples.images) if has_bias else Background(), examples)

    @property
    def layer(self) -> Layer:
        return self.first.layer

    def rows(self, images: Tensor) -> Tensor:
        """From images, (n, C, H, W)."""
        return self.layer.extended(self.background.ink(images.flatten(1)))

    def of_matrix(self, matrix: Tensor) -> Tensor:
        """(..., units, width) a gradient in units of ink, from the layer's own, with its bias."""
        reads, count = self.layer.reads, self.layer.width
        if reads is not None:
            columns, bias = matrix[..., :count], matrix[..., count:]
            unshifted = columns - bias * reads.shift if bias.numel() else columns
            matrix = torch.cat([reads.unscale(unshifted), bias], -1)
        return self.background.gradient_of_ink(matrix)

    def to_matrix(self, of_ink: Tensor) -> Tensor:
        """The inverse of `of_matrix`."""
        matrix, reads = self.background.gradient_of_ink(of_ink), self.layer.reads  # for black or white
        if reads is None:
            return matrix
        columns, bias = matrix[..., : reads.pixels], matrix[..., reads.pixels :]
        scaled = columns[..., reads.source] * reads.scale
        return torch.cat([scaled + bias * reads.shift if bias.numel() else scaled, bias], -1)

    def errors(self, weights: Tensor, images: Tensor, labels: Tensor) -> Tensor:
        """(T, n, units) at `weights`, (T, D), each over the probability of its wrong labels."""
        inputs = self.layer.inputs(images.flatten(1))
        return self.first.errors(weights, inputs[None], labels[None], loss.unit_error)

    def typical_errors(self, weights: Tensor) -> tuple[Tensor, Tensor]:
        """`errors` of the auxiliary images, and those probabilities, (T, n, 1)."""
        images, labels = self.examples.images, self.examples.labels
        logits = torch.cat([self.first.model.logits(one[None], images[None]) for one in weights])
        return self.errors(weights, images, labels), loss.wrong_share(logits, labels)[..., None]

    def typical_sums(self, errors: Tensor, count: int) -> Tensor:
        """(T, units, width) the gradients of so many auxiliary images, from the `errors` of all."""
        return errors[:, :count].mT @ self.rows(self.examples.images[:count])
