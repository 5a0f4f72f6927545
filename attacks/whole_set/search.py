"""The victim's whole set, by the joint fit and, where the sums are exact, by their row space.

Exact sums span exactly the images. A guess that is near an image then leads to its exact copy, as a sparse
vector of that span. The copies are held fixed in the next fit, which so has only the other images to explain.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from gossipleak.attacks.interface.view import View
from gossipleak.attacks.priors.background import Background
from gossipleak.attacks.priors.knowledge import Knowledge
from gossipleak.attacks.row_spaces import spaces, sparse_vectors
from gossipleak.attacks.row_spaces.found import Found
from gossipleak.attacks.row_spaces.pixels import Pixels
from gossipleak.attacks.whole_set.fit import SetFit
from gossipleak.attacks.whole_set.ink_layer import InkLayer
from gossipleak.attacks.whole_set.sums import Sums
from gossipleak.gossip.rounds.examples import Examples

MOST_IMAGES = 1024  # a step's time grows as their cube
# These were tuned on the tuning images.
_SPARE, _FEWEST = 1.25, 10  # guesses for each image, since the classes' shares are not known; and at least
_OWN_PART = 0.3  # of an auxiliary image in a first guess. The rest is the mean of its class
_TURNS = 4  # of fitting and copying, which share the steps
_EVEN = 0.5  # of the mean share, which is added to each class's estimate


@dataclass(frozen=True)
class Result:
    """Images are (n, C, H, W)."""

    copies: Tensor  # that the row space proves
    guesses: Tensor  # at the other images, the best supported first


def _class_shares(view: View, ink: InkLayer, sums: Sums) -> Tensor:
    """(classes,) of the victim's images, as far as the mean gradients of the classes explain the sums."""
    if view.labels is not None:
        return view.labels.bincount(minlength=view.model.classes) / view.images
    examples = ink.examples
    members = torch.nn.functional.one_hot(examples.labels, view.model.classes).T.float()
    means = members / members.sum(1, keepdim=True).clamp(min=1)
    errors = means @ sums.mixed(ink.errors(sums.weights, examples.images, examples.labels))
    rows = means @ ink.rows(examples.images)
    overlaps = (errors @ sums.values.flatten(0, 1) * rows).sum(1)
    shares = (torch.linalg.pinv((errors @ errors.T) * (rows @ rows.T)) @ overlaps).nan_to_num(0).clamp(min=0)
    present = members.sum(1).sign()
    shares = shares + _EVEN * shares.mean() * present + torch.finfo().tiny * present
    return shares / shares.sum()


def _first_guesses(
    ink: InkLayer, knowledge: Knowledge, shares: Tensor, count: int, rng: torch.Generator
) -> Examples:
    places = (torch.arange(count, device=shares.device) + 0.5) / count
    labels = torch.searchsorted(shares.cumsum(0), places).clamp(max=len(shares) - 1)
    luck = torch.rand(count, len(ink.examples.labels), generator=rng).to(shares.device)
    own = ink.examples.images[(luck + (labels[:, None] == ink.examples.labels)).argmax(1)]
    return Examples(knowledge.typical(labels, own).lerp(own, _OWN_PART), labels)


def row_space(view: View, ink: InkLayer, sums: Sums) -> tuple[spaces.Space, Pixels] | None:
    """The span of the victim's images, if the sums show it."""
    if sums.aim is not None:
        return None
    matrix = ink.background.gradient_of_ink(sums.values).flatten(0, 1).cpu()  # in units of pixels again
    background = Background() if ink.layer.bias is None else Background.of_gradient(matrix)
    space = spaces.common_row_space(background.gradient_of_ink(matrix), view.images)
    return None if space is None else (space, Pixels(view.model, ink.layer, background))


@torch.no_grad()
def search(view: View, ink: InkLayer, sums: Sums, steps: int) -> Result:
    knowledge, rng = Knowledge.of(view.auxiliary), view.generator("whole set")
    fit, shares = SetFit(ink, sums, knowledge, view.images), _class_shares(view, ink, sums)
    copies = Examples(ink.examples.images[:0], ink.examples.labels[:0])

    def fitted(turn: int, turns: int) -> Examples:
        known = len(copies.labels)
        new = _first_guesses(
            ink, knowledge, shares, max(math.ceil(_SPARE * (view.images - known)), _FEWEST), rng
        )
        start = Examples(torch.cat([copies.images, new.images]), torch.cat([copies.labels, new.labels]))
        return fit.run(
            start, known, math.ceil(steps / turns), lambda done: view.progress((turn + done) / turns)
        )

    span = row_space(view, ink, sums)
    if span is None:
        return Result(copies.images, fitted(0, 1).images[: view.images])

    space, pixels = span
    found, labels = Found(pixels.width, pixels.plausible, rng), list[int]()
    for turn in range(_TURNS):
        guesses, unsettled = fitted(turn, _TURNS), []
        for guess, line in enumerate(sparse_vectors.near(space, pixels.vectors(guesses.images))):
            number = None if line is None else found.add(line)
            if number == len(labels):
                labels.append(int(guesses.labels[guess]))
            elif number is None:
                unsettled.append(guess)
        copies = Examples(
            pixels.images(*found.take(list(range(len(found))))), copies.labels.new_tensor(labels)
        )
        if len(found) >= space.rank:
            break
    others = guesses.images[unsettled][: max(view.images - len(found), 0)]
    return Result(copies.images[: view.images], others)
