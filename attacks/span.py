"""Images from minibatches, by the row space of a dense layer's gradient.

That gradient is sum_i delta_i x_i^T, so its rows span the layer's inputs while the batch is smaller than the
layer is wide. SPEAR (Dimitrov et al., 2024) and the cocktail party attack (Kariyappa et al., 2023) unmix one
such gradient. A listener to gossip has one for every round, and an image that is drawn twice lies in two.
"""

import math
from collections.abc import Iterator
from itertools import islice

import torch
from pydantic import Field
from torch import Tensor

from gossipleak.attacks.estimators.choice import each_round
from gossipleak.attacks.estimators.estimate import Estimate
from gossipleak.attacks.interface.attack import Attack, Guess, register
from gossipleak.attacks.interface.view import Unsupported, View
from gossipleak.attacks.solvers import meetings, preimages
from gossipleak.attacks.solvers.corners import corners
from gossipleak.attacks.solvers.found import Found
from gossipleak.attacks.solvers.layers import Layer
from gossipleak.attacks.solvers.peeling import peel
from gossipleak.attacks.solvers.spaces import row_space
from gossipleak.gossip.defense import Defense

_PATIENCE = 24  # fruitless rounds in a row that end the search of single rounds


@register
class Span(Attack):
    """Picks the images of minibatches out of the row space of a dense layer's gradient, with no prior."""

    name = "span"
    local = True
    selective = True

    rounds: int | None = Field(None, ge=2)
    """How many rounds it reads. The default is all."""
    inverted_rounds: int = Field(1, ge=1)
    """Behind convolutions, how many rounds' batches it turns from features into images."""
    iterations: int = Field(150, ge=1)
    """Behind convolutions, the steps of the search for each image."""

    def rounds_needed(self, defense: Defense, images: int, rounds: int) -> int:
        return min(self.rounds or rounds, rounds)

    def reconstruct(self, view: View) -> Guess:
        layer = Layer.first_of(view.model)
        if layer is None:
            raise Unsupported("a trainable dense layer that reads one vector for each image")
        batch, units = min(view.batch_size, view.images), layer.dense.outputs
        if batch >= units:
            raise Unsupported(f"a batch smaller than the layer's {units} units, and the victim's has {batch}")
        if layer.reads_pixels:
            return Guess(self._from_pixels(view, layer))
        return Guess(
            preimages.search(view, layer, self._estimates(view), self.inverted_rounds, self.iterations)
        )

    def _estimates(self, view: View) -> Iterator[Estimate]:
        estimates = each_round(view, self.rounds)
        first = next(estimates, None)
        if first is None:
            raise Unsupported("the messages of the victim and its neighbours in two consecutive rounds")
        yield first
        yield from estimates

    def _from_pixels(self, view: View, layer: Layer) -> Tensor:
        rng, pixels = view.generator("span"), _Pixels(view, layer)
        found = Found(pixels.width, pixels.plausible, rng)
        if view.images > view.batch_size:
            spaces = (row_space(layer.gradient(estimate.gradient)) for estimate in self._estimates(view))
            unexplained = meetings.search(spaces, found, view.images, rng)
        else:  # every round has the same images, so comparing rounds tells nothing
            unexplained = {position: set() for position in range(view.rounds)}

        fruitless = 0
        for position, estimate in enumerate(islice(self._estimates(view), max(unexplained, default=-1) + 1)):
            if len(found) >= view.images or fruitless == _PATIENCE:
                break
            if position in unexplained:
                before = len(found)
                _unmix(view, layer, estimate, found, unexplained[position], rng)
                fruitless = 0 if len(found) > before else fruitless + 1
        return pixels.images(*found.sharpest(view.images))


def _unmix(
    view: View, layer: Layer, estimate: Estimate, found: Found, members: set[int], rng: torch.Generator
) -> None:
    """Search one round alone: take out the known images, pick out others by their zeros, and repeat."""
    matrix = layer.gradient(estimate.gradient)
    space = row_space(matrix)
    known = meetings.members_of(space, found, members)
    module = view.model.load(estimate.weights)
    while len(known) < space.without_faint().rank:
        rest = None
        if known:
            vectors, errors = found.take(known)
            off = layer.units_off(module, _Pixels(view, layer).images(vectors, errors))
            rest = peel(matrix, space, vectors, off)
        numbers = {found.add(line) for line in corners(rest or space, rng, passes=4)}
        new = [number for number in numbers if number is not None and number not in known]
        if not new:
            return
        known += new


class _Pixels:
    """Reads the layer's inputs, known as unit vectors, as images."""

    def __init__(self, view: View, layer: Layer) -> None:
        self._model, self._count = view.model, math.prod(view.model.shape)
        self._biased = layer.dense.bias is not None
        self.width = self._count + self._biased

    def _white(self, vectors: Tensor) -> Tensor:
        """(..., 1) the value that stands for 1. With no bias to tell, it is the brightest pixel's."""
        return vectors[..., -1:] if self._biased else vectors.amax(-1, keepdim=True)

    def plausible(self, vector: Tensor, error: float) -> bool:
        """Whether the pixels lie in [0, 1], but for their error."""
        white = float(self._white(vector))
        return white > 0 and float((vector - vector.clamp(0, white)).norm()) < 2 * error + 5e-3

    def images(self, vectors: Tensor, errors: Tensor) -> Tensor:
        """(n, C, H, W) with the pixels that noise alone could light set to black."""
        lit = vectors > 2 * errors[:, None] / self.width**0.5
        pixels = (vectors * lit / self._white(vectors))[:, : self._count].clamp(0, 1)
        return pixels.reshape(-1, *self._model.shape).to(self._model.device)
