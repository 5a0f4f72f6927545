"""Images from minibatches whose gradients are inexact: rounded, noisy, pruned, or cut to signs.

It fits each round's batch to the estimated gradient of the first dense layer, under a prior from the
auxiliary images and a likelihood that a shadow run measures. An image is drawn in many rounds, so like
guesses are pooled, and every fit starts from the pooled images that explain its gradient. Each pass over the
rounds thus sharpens what the next one knows.

Where each message mixes most of the victim's images, or shows only its summed steps, it fits one set of
guesses to the whole run instead.
"""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import torch
from pydantic import Field
from torch import Tensor
from torch.nn.functional import normalize

from gossipleak.attacks.estimators import choice, rule
from gossipleak.attacks.estimators.estimate import Estimate, Estimator, is_finite
from gossipleak.attacks.estimators.track import Track
from gossipleak.attacks.interface.attack import Attack, Guess, register
from gossipleak.attacks.interface.read_plan import Doubt, ReadPlan
from gossipleak.attacks.interface.shadow_runs import examples_of
from gossipleak.attacks.interface.view import Unsupported, View, once
from gossipleak.attacks.row_spaces import preimages
from gossipleak.attacks.unmixing import calibration_run, noise_model
from gossipleak.attacks.unmixing.batches import BatchFit, Fitted, Rounds
from gossipleak.attacks.unmixing.first_layer import FirstDenseLayer
from gossipleak.attacks.unmixing.pool import Pool
from gossipleak.attacks.whole_set import search, sums
from gossipleak.attacks.whole_set.ink_layer import InkLayer
from gossipleak.gossip.rules.algorithm import Algorithm

_EXAMPLES = 1500  # auxiliary images that the prior is fitted to
# An adversary with none fits the prior to its own guesses: so many times, on so many groups of rounds.
_SELF_TAUGHT_PASSES, _SELF_TAUGHT_GROUPS = 2, 6
_FEATURE_ROUNDS = 4  # read behind convolutions, whose features drift as the weights move
_MOST_GUESSES = 512  # in a round, since a step's time grows as their cube
# These were tuned on the tuning images.
_MOSTLY_DRAWN = (
    0.5  # a round's draws, over the victim's images, from which one set for all rounds does better
)
_FAINT = 0.1  # the cosine with a round's gradient, under which the summed steps do better
_MOST_FOLLOWED = 256  # images, which is about how many rows the summed steps have


@register
class Unmix(Attack):
    """Recovers minibatch images from noisy or compressed gradients, and across local steps."""

    name = "unmix"
    local = True
    selective = True

    rounds: int | None = Field(None, ge=2)
    """How many rounds it reads. The default is all, or four for a convolutional model."""
    passes: int = Field(5, ge=1)
    """How often it goes through those rounds."""
    steps: int = Field(15, ge=1)
    """Steps of the fit, for each round in each pass."""
    set_steps: int = Field(480, ge=1)
    """Steps of the fit, where it fits one set of guesses to the whole run."""
    iterations: int = Field(150, ge=1)
    """For a convolutional model: steps of the search for each image."""

    def rounds_needed(self, defense: Algorithm, images: int, rounds: int) -> int:
        return min(self.rounds or rounds, rounds)

    def read_plan(self, view: View) -> ReadPlan:
        first_layer = FirstDenseLayer.of(view.model)
        estimator = self._estimator(view, first_layer)
        noise = _noise_model(estimator, first_layer)
        if follower := self._follower(view, noise):
            return replace(
                follower.plan(), rounds=estimator.rounds, doubt=follower.doubt() or Doubt.SUMMED_STEPS
            )
        plan = estimator.plan()
        return replace(plan, doubt=plan.doubt or _doubt(view, first_layer, noise))

    @torch.no_grad()
    def reconstruct(self, view: View) -> Guess:
        first_layer = FirstDenseLayer.of(view.model)
        estimator = self._estimator(view, first_layer)
        noise = _noise_model(estimator, first_layer)
        if follower := self._follower(view, noise):
            ink = InkLayer.of(view)
            images = self._whole_set(view, ink, sums.of_track(view, ink, follower.read()))
        elif _mixes_whole_set(view):
            ink, estimates = InkLayer.of(view), list(filter(is_finite, estimator.read()))
            missing = noise.law if isinstance(noise.law, noise_model.Missing) else None
            images = self._whole_set(view, ink, sums.of_rounds(view, ink, estimates, missing))
        else:
            images = self._round_by_round(estimator, first_layer)
        view.progress(1)
        return Guess(images, damage=noise.size)

    def _follower(self, view: View, noise: noise_model.NoiseModel) -> Estimator[Track] | None:
        """The estimator of the summed steps, if single rounds are too faint and those sums may do."""
        if noise.cosine > _FAINT or not _fits_as_a_set(view) or view.images > _MOST_FOLLOWED:
            return None
        follower = choice.follow_finely(view, self.rounds)
        return follower if follower.is_cumulative else None

    def _whole_set(self, view: View, ink: InkLayer, stacked: sums.Sums) -> Tensor:
        found = search.search(view, ink, stacked, self.set_steps)
        return torch.cat([found.copies, found.guesses])

    def _round_by_round(
        self, estimator: Estimator[Iterator[Estimate]], first_layer: FirstDenseLayer
    ) -> Tensor:
        view = estimator.view
        first = next(_in_groups(estimator, first_layer), None)
        if first is None:
            raise Unsupported(calibration_run.UNHEARD)
        weights, layer = first.weights.mean(0), first_layer.layer
        inputs = self._pooled_inputs(estimator, first_layer, weights)
        if first_layer.reads_pixels:
            return layer.images(inputs).clamp(0, 1).view(-1, *view.model.shape)
        features = normalize(layer.extended(inputs))
        return preimages.invert(view.model, layer, weights, features, self.iterations)[0]

    def _estimator(self, view: View, first_layer: FirstDenseLayer) -> Estimator[Iterator[Estimate]]:
        if _batch(view) > _MOST_GUESSES and not _mixes_whole_set(view):
            raise Unsupported(f"at most {_MOST_GUESSES} images in a round, and a round has {_batch(view)}")
        if first_layer.reads_pixels or self.rounds:
            return choice.each_round_as_sent(view, self.rounds, summed=_mixes_whole_set(view))
        first_heard = next(filter(view.threat.listens, range(view.rounds)), 0)
        return choice.each_round(view, rule.first_step(view, first_heard) + _FEATURE_ROUNDS)

    def _pooled_inputs(
        self, estimator: Estimator[Iterator[Estimate]], first_layer: FirstDenseLayer, weights: Tensor
    ) -> Tensor:
        """(n, width) what the layer read of the victim's images, the best supported first."""
        view, noise = estimator.view, _noise_model(estimator, first_layer)
        rng, batch = view.generator("unmix"), _batch(view)

        def fitted(pool: Pool, rounds: Rounds) -> Fitted:
            starts = [pool.anchors(*one, batch, rng) for one in zip(rounds.weights, rounds.gradients)]
            return BatchFit(first_layer, pool.prior, noise, rounds, Fitted.stack(starts)).run(self.steps)

        strangers = first_layer.inputs(weights, examples_of(view).images[:_EXAMPLES])
        pool = Pool(first_layer, first_layer.prior(strangers), strangers, view.images)
        for _ in range(_SELF_TAUGHT_PASSES if view.auxiliary is None else 0):
            some = islice(_in_groups(estimator, first_layer), _SELF_TAUGHT_GROUPS)
            guesses = torch.cat([fitted(pool, rounds).inputs.flatten(0, 1) for rounds in some])
            prior = first_layer.prior(guesses)
            pool = Pool(first_layer, prior, prior.draw(_EXAMPLES, 1, rng), view.images)

        for turn in range(self.passes):
            pool.fade()
            for group, rounds in enumerate(_in_groups(estimator, first_layer)):
                view.progress((turn + group * noise_model.TOGETHER / view.rounds) / self.passes)
                pool.add(fitted(pool, rounds))
        return pool.best(view.images)


def _batch(view: View) -> int:
    """How many images a round's gradient mixes."""
    return min(view.batch_size * view.training.local_steps, view.images)


def _fits_as_a_set(view: View) -> bool:
    layer = view.model.first
    is_readable = layer is not None and (layer.bias is not None or layer.offset is None)
    return is_readable and view.images <= search.MOST_IMAGES


def _mixes_whole_set(view: View) -> bool:
    layer, drawn = view.model.first, view.batch_size * view.training.local_steps
    is_crowded = layer is not None and _batch(view) > layer.outputs
    return is_crowded and _fits_as_a_set(view) and drawn >= _MOSTLY_DRAWN * view.images


def _noise_model(
    estimator: Estimator[Iterator[Estimate]], first_layer: FirstDenseLayer
) -> noise_model.NoiseModel:
    view = estimator.view
    return once(view, ("damage", view.rounds), lambda: calibration_run.measure(estimator, first_layer.layer))


def _doubt(view: View, first_layer: FirstDenseLayer, noise: noise_model.NoiseModel) -> Doubt | None:
    """What of this setting lies outside the method, so that finding nothing would say nothing."""
    if not first_layer.reads_pixels:
        return Doubt.LAYERS_UNUSED
    if _batch(view) > first_layer.layer.outputs:
        return Doubt.LARGE_BATCH
    if view.auxiliary is None:
        return Doubt.NO_PRIOR
    if isinstance(noise.law, noise_model.Missing):
        return Doubt.MISSING_VALUES
    return Doubt.ERROR_FEEDBACK if isinstance(noise.law, noise_model.AcrossRounds) else None


def _in_groups(estimator: Estimator[Iterator[Estimate]], first_layer: FirstDenseLayer) -> Iterator[Rounds]:
    """The rounds, read afresh. Those of a run that has diverged are left out."""
    sound = filter(is_finite, estimator.read())
    while group := list(islice(sound, noise_model.TOGETHER)):
        gradients = first_layer.layer.with_bias(torch.stack([one.gradient for one in group]))
        yield Rounds(torch.stack([one.weights for one in group]), gradients)
