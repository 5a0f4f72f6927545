"""Images from minibatches, by the row spaces of a gradient.

A dense layer's gradient is sum_i delta_i x_i^T, so its rows span the layer's inputs while the batch is
smaller than the layer is wide. SPEAR (Dimitrov et al., 2024) and the cocktail party attack (Kariyappa et al.,
2023) unmix one such gradient. A listener to gossip has one for every round, and an image that is drawn twice
lies in two. Where a round mixes more images than the layer has units, as after local steps, the rows of all
rounds together span the victim's whole set.

With no such layer that could hold a whole image, it reads the patches of deep convolutions.
"""

import math
from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import normalize

from gossipleak.attacks.estimators import choice, rule
from gossipleak.attacks.estimators.estimate import Estimate, is_finite
from gossipleak.attacks.interface.attack import Attack, Guess, register
from gossipleak.attacks.interface.read_plan import Doubt, ReadPlan
from gossipleak.attacks.interface.view import Unsupported, View
from gossipleak.attacks.priors.background import Background
from gossipleak.attacks.row_spaces import filling, intersections, patches, preimages
from gossipleak.attacks.row_spaces.found import Found
from gossipleak.attacks.row_spaces.peeling import peel
from gossipleak.attacks.row_spaces.pixels import Pixels
from gossipleak.attacks.row_spaces.spaces import SHARP, Space, row_space
from gossipleak.attacks.row_spaces.sparse_vectors import by_errors, by_zeros
from gossipleak.attacks.whole_set import search, sums
from gossipleak.attacks.whole_set.ink_layer import InkLayer
from gossipleak.gossip.model import Layer, Model, loss
from gossipleak.gossip.rules.algorithm import Algorithm

_PATIENCE = 24  # fruitless rounds in a row that end the search of single rounds
_LEAD = 3  # rounds beyond those inverted that an estimator may need
_PASSES = 6  # over one round's space, at most
_MISFIT = 0.05  # the most by which an image may miss its features


@register
class Span(Attack):
    """Recovers exact copies of minibatch images from the row spaces of exact gradients."""

    name = "span"
    local = True
    selective = True

    rounds: int | None = Field(None, ge=2)
    """How many rounds it reads. The default is all."""
    inverted_rounds: int = Field(1, ge=1)
    """For a convolutional model: how many rounds' batches it turns from features into images."""
    iterations: int = Field(150, ge=1)
    """For a convolutional model: steps of the search for each image, or twice as many for patches."""
    set_steps: int = Field(320, ge=1)
    """Steps of the fit to all rounds at once, where a round mixes more images than the layer has units."""

    def rounds_needed(self, defense: Algorithm, images: int, rounds: int) -> int:
        return min(self.rounds or rounds, rounds)

    def read_plan(self, view: View) -> ReadPlan:
        estimator = choice.each_round(view, self._rounds_read(view))
        plan = estimator.plan()
        if estimator.error or rule.reshapes_examples(view):
            return replace(plan, doubt=plan.doubt or Doubt.INEXACT)
        return replace(plan, doubt=plan.doubt or (Doubt.LARGE_BATCH if _needs_all_rounds(view) else None))

    def reconstruct(self, view: View) -> Guess:
        layer = _usable_layer(view)
        if layer is None:
            return Guess(self._from_patches(view))
        if layer is not view.model.first:
            return Guess(self._from_features(view, layer))
        return Guess(
            self._from_all_rounds(view) if _needs_all_rounds(view) else self._from_pixels(view, layer)
        )

    def _rounds_read(self, view: View) -> int | None:
        if (_usable_layer(view) and view.model.first) or self.rounds:
            return self.rounds
        first_heard = next(filter(view.threat.listens, range(view.rounds)), 0)
        return rule.first_step(view, first_heard) + self.inverted_rounds + _LEAD

    def _estimates(self, view: View) -> Iterator[Estimate]:
        estimates = choice.each_round(view, self._rounds_read(view)).read()
        first = next(estimates, None)
        if first is None:
            raise Unsupported("the messages of the victim and its neighbours in two consecutive rounds")
        yield first
        yield from estimates

    @torch.no_grad()
    def _from_all_rounds(self, view: View) -> Tensor:
        ink = InkLayer.of(view)
        stacked = sums.of_rounds(view, ink, list(filter(is_finite, self._estimates(view))))
        if search.row_space(view, ink, stacked) is None:
            return ink.examples.images[:0]
        return search.search(view, ink, stacked, self.set_steps).copies

    def _from_pixels(self, view: View, layer: Layer) -> Tensor:
        first = _matrix(layer, next(self._estimates(view)))
        background = Background() if layer.bias is None else Background.of_gradient(first)
        rng, pixels = view.generator("span"), Pixels(view.model, layer, background)
        found = Found(pixels.width, pixels.plausible, rng)
        if view.images > view.batch_size:
            spaces = (
                row_space(background.gradient_of_ink(_matrix(layer, one))) for one in self._estimates(view)
            )
            # More directions than images means noise, which would slow every comparison.
            spaces = (space.without_faint() if space.rank > _batch(view) else space for space in spaces)
            unexplained = intersections.search(spaces, found, view.images, rng)
        else:  # every round has the same images, so comparing rounds tells nothing
            unexplained = {position: set() for position in range(view.rounds)}

        fruitless = 0
        for position, estimate in enumerate(islice(self._estimates(view), max(unexplained, default=-1) + 1)):
            if len(found) >= view.images or fruitless == _PATIENCE:
                break
            if position in unexplained:
                before = len(found)
                _unmix(view, pixels, estimate, found, unexplained[position], rng)
                fruitless = 0 if len(found) > before else fruitless + 1
        return pixels.images(*found.sharpest(view.images))

    def _from_features(self, view: View, layer: Layer) -> Tensor:
        rng, shape, device = view.generator("span"), view.model.shape, view.model.device
        found = Found(math.prod(shape), lambda vector, error: True, rng)
        images = torch.empty(0, *shape, device=device)
        for estimate in islice(self._estimates(view), self.inverted_rounds):
            matrix = _matrix(layer, estimate)
            lines = [line for line in _pick_out(matrix, row_space(matrix), rng) if line.blur < SHARP]
            if not lines:
                continue
            features = torch.cat([line.basis * line.basis.sum().sign() for line in lines]).to(device)
            rebuilt = preimages.invert(
                view.model, layer, estimate.weights, features, self.iterations, _MISFIT
            )
            for image, misfit in zip(*rebuilt):
                # The weights move, so an image that is drawn again shows only once it is rebuilt.
                line = Space(normalize(image.flatten().cpu()[None]), torch.tensor([SHARP]))
                if misfit < _MISFIT and found.add(line) == len(images):
                    images = torch.cat([images, image[None]])
            if len(images) >= view.images:
                break
        return images[: view.images]

    def _from_patches(self, view: View) -> Tensor:
        batch, steps = _batch(view), 2 * self.iterations
        images = torch.empty(0, *view.model.shape, device=view.model.device)
        for estimate in islice(self._estimates(view), self.inverted_rounds):
            guess = filling.search(view, estimate, batch, steps)
            if guess.residual < filling.FITS:
                images = torch.cat([images, guess.images])
            if len(images) >= view.images:
                break
        return images[: view.images]


def _batch(view: View) -> int:
    """The most distinct images in a round."""
    return min(view.batch_size * view.training.local_steps, view.images)


def _needs_all_rounds(view: View) -> bool:
    return view.model.first is not None and _batch(view) >= view.model.first.outputs


def _usable_layer(view: View) -> Layer | None:
    """The dense layer whose inputs give whole images, or None if it takes the patches of others."""
    model, layer, batch = view.model, view.model.first_dense, _batch(view)
    if layer is not None and layer is model.first:
        if layer.bias is None and layer.offset is not None:
            raise Unsupported("a bias in a first layer that reads shifted pixels")
        room = min(layer.width, view.rounds * layer.outputs, search.MOST_IMAGES)
        if batch >= layer.outputs and view.images >= room:
            raise Unsupported(
                f"a batch smaller than the layer's {layer.outputs} units, or a victim with fewer than {room} "
                f"images. A round has {batch} of its {view.images}"
            )
        return layer
    if layer is not None and layer.width >= math.prod(model.shape) and batch < layer.outputs:
        return layer
    if not patches.roomy(model, batch):
        raise Unsupported(patches.what_would_fit(model, batch))
    return None


def _matrix(layer: Layer, estimate: Estimate) -> Tensor:
    """(units, width) the layer's gradient, on the CPU. A first layer's is in units of pixels."""
    matrix = layer.plain(estimate.gradient)
    if layer.bias is not None:
        matrix = torch.cat([matrix, estimate.gradient[layer.bias, None]], 1)
    return matrix.float().cpu()


@torch.enable_grad()
def _errors(model: Model, layer: Layer, weights: Tensor, images: Tensor) -> Tensor:
    """(n, labels, units) on the CPU: the loss's gradient at the layer's outputs, under each label."""
    trace = model.trace([layer], weights, images)
    losses = loss.by_label(trace.logits).sum(0)
    return torch.cat([trace.errors(one)[0] for one in losses], 1).cpu()


def _pick_out(matrix: Tensor, space: Space, rng: torch.Generator) -> list[Space]:
    """The inputs in the row space of a gradient that the zeros of either of its factors give away."""
    lines = by_zeros(space, rng, _PASSES)
    if len(lines) < space.rank:
        return by_errors(matrix, space, rng, _PASSES) or lines
    return lines


def _unmix(
    view: View, pixels: Pixels, estimate: Estimate, found: Found, members: set[int], rng: torch.Generator
) -> None:
    """Search one round alone: take out the known images, pick out others by their zeros, and repeat."""
    layer = pixels.layer
    matrix = pixels.background.gradient_of_ink(_matrix(layer, estimate))
    space = row_space(matrix)
    known = intersections.members_of(space, found, members)
    while len(known) < space.without_faint().rank:
        if known:
            vectors, blur = found.take(known)
            errors = _errors(view.model, layer, estimate.weights, pixels.images(vectors, blur))
            lines = by_zeros(peel(matrix, space, vectors, errors), rng, _PASSES)
        else:
            lines = _pick_out(matrix, space, rng)
        numbers = {found.add(line) for line in lines}
        new = [number for number in numbers if number is not None and number not in known]
        if not new:
            return
        known += new
