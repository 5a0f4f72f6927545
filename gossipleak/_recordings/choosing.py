"""With no attack named: try the built-in ones that suit a recording, and keep the best-fitting guess.

No truth is used. With G the victim's estimated gradient, and J_i the Jacobian of the logits of guess i,

    misfit = min over e of |G - sum_i J_i^T e_i| / |G|

The output errors e are free, so a guess needs no labels. G is tracked over many rounds, which an attack that
has fitted the noise of two messages does not explain.
"""

from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import torch
from scipy.optimize import linear_sum_assignment
from torch import Tensor

from gossipleak._recordings.attacking import AttackFailed, Attempt, reconstruct
from gossipleak._recordings.opening import RecordedView
from gossipleak.attacks.estimators import choice
from gossipleak.attacks.estimators.estimate import Estimate
from gossipleak.attacks.gradient_matching.inversion import Inversion
from gossipleak.attacks.interface.attack import ATTACKS, Attack, Guess
from gossipleak.attacks.interface.view import View
from gossipleak.attacks.row_spaces import filling
from gossipleak.benchmark.running import guard
from gossipleak.benchmark.running.jobs import one_thread
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.model import Model
from gossipleak.gossip.numerics import devices
from gossipleak.gossip.options import match

_ROUNDING = 3e-4  # of a gradient: more than float32 messages blur it by, and less than float16 ones do
_EXPLAINED = 1e-3  # a misfit that no other guess could improve on
_MANY = 0.5  # of the images that were drawn. Where `span` gets fewer, `unmix` may well get more
_STEPS = 60  # of L-BFGS, for the output errors
_UNMIXED_ROUNDS = 8  # that `unmix` reads where every round has the same images


def _can_plan(name: str, view: View) -> bool:
    return not isinstance(guard.attempt(lambda: ATTACKS.build(name, {}).read_plan(view)), guard.Failure)


def _is_undamaged(view: View, batch: int) -> bool:
    """Whether a gradient's rank is at most the batch's. That also sees damage that was not declared."""
    layer = view.model.first_dense
    assert layer is not None
    strengths = torch.linalg.svdvals(layer.matrix(next(choice.each_round(view).read()).gradient).cpu())
    return bool(strengths[batch:].norm() < _ROUNDING * strengths.norm())


def _is_doubted(view: View) -> bool:
    """Whether its description may not explain the messages. `span` needs little of it, and checks itself."""
    return isinstance(view, RecordedView) and bool(view.fit.causes or (view.observed and view.fit.untested))


def suited(view: View) -> list[str]:
    """The attacks to try, in order. For minibatches: `span`, or `unmix` if they are damaged."""
    batch = min(view.batch_size * view.training.local_steps, view.images)
    is_deep = filling.is_only_way(view.model, batch)
    with one_thread(), devices.exact(view.model.device):
        has_span = view.images > 1 and _can_plan("span", view)
        is_exact = has_span and (is_deep or guard.attempt(lambda: _is_undamaged(view, batch)) is True)
        is_crowded = view.model.first is not None and batch >= view.model.first.outputs
        if view.images > view.batch_size and (is_crowded or not is_exact) and _can_plan("unmix", view):
            return ["span", "unmix"] if has_span and _is_doubted(view) else ["unmix"]
    if view.images > view.batch_size:
        return ["span" if has_span else "tracking"]
    if is_deep:
        return ["tracking"]
    others = ["dlg", "inverting-gradients"] if view.training.local_steps == 1 else []
    of_batches = ["analytic", "unmix"] if view.images > 1 and view.model.first is not None else []
    return ["tracking", *["span"] * is_exact, *others, *of_batches]


def _attacks(view: View, options: Mapping[str, Any]) -> Iterator[Attack]:
    """Each takes those of `options` that it has."""
    kinds = [ATTACKS.find(name) for name in suited(view)]
    known = {key for kind in kinds for key in kind.model_fields}
    spelt = {
        match("option of the attacks that suit this recording:", key, known): x for key, x in options.items()
    }
    for kind in kinds:
        own = {key: x for key, x in spelt.items() if key in kind.model_fields}
        if issubclass(kind, Inversion) and own.get("estimator") != "tracking":
            own.pop("rounds", None)
        if kind.name == "unmix" and view.images <= view.batch_size:
            own.setdefault("rounds", _UNMIXED_ROUNDS)
        yield ATTACKS.build(kind.name, own)


def _tracked_gradient(view: View) -> Estimate:
    """That of the first window alone where the messages give each window exactly."""
    track = choice.follow(view).read()
    if track.cumulative:
        return track.estimate(view.start)
    return Estimate(track.displacement[0], track.weights[0])


@torch.enable_grad()
def _misfit(model: Model, estimate: Estimate | guard.Failure, images: Tensor) -> float:
    if isinstance(estimate, guard.Failure):
        return 1.0
    target = torch.nn.functional.normalize(estimate.gradient, dim=0, eps=1e-30)
    weights, images = estimate.weights[None].detach().requires_grad_(), images[None].clamp(0, 1).to(target)
    errors = target.new_zeros(1, images.shape[1], model.classes, requires_grad=True)
    search = torch.optim.LBFGS([errors], max_iter=_STEPS, line_search_fn="strong_wolfe", tolerance_change=0)

    def loss() -> Tensor:
        squared = (model.pullback(weights, images, lambda _: errors)[0] - target).square().sum()
        errors.grad = torch.autograd.grad(squared, errors)[0].contiguous()
        return squared.detach()

    search.step(loss)
    return float(loss().sqrt().nan_to_num(1))


def _completed(attempt: Attempt, other: Attempt) -> Attempt:
    """A guess of only some images takes the rest from `other`, which has them all."""
    some, whole = attempt.guess.images, other.guess.images.clone()
    if len(some) == len(whole):
        return attempt
    whole[linear_sum_assignment(torch.cdist(some.flatten(1), whole.flatten(1)))[1]] = some
    return replace(attempt, guess=Guess(whole))


def _of_minibatches(view: View, span: Attack, unmix: Attack) -> Attempt:
    """`span` returns only images that it has solved for exactly, so their number says how well it did."""
    sure = guard.attempt(lambda: reconstruct(span, view))
    count = 0 if isinstance(sure, guard.Failure) else len(sure.guess.images)
    if isinstance(sure, Attempt) and count >= _MANY * min(view.images, view.rounds * view.batch_size):
        return replace(sure, tried="span solved for these images exactly, so unmix was not tried.")
    return replace(
        reconstruct(unmix, view), tried=f"span was tried first, and solved for only {count} image(s)."
    )


def best_attempt(view: View, options: Mapping[str, Any]) -> Attempt:
    """It stops at the first guess that explains the messages in full."""
    attacks = list(_attacks(view, options))
    if len(attacks) == 1:
        return replace(reconstruct(attacks[0], view), tried=f"Only {attacks[0].name} suits this recording.")
    if view.images > view.batch_size:
        return _of_minibatches(view, *attacks)
    with one_thread(), devices.exact(view.model.device):
        estimate = guard.attempt(lambda: _tracked_gradient(view))
    scored: list[tuple[float, Attempt]] = []
    errors, words = [], []
    for attack in attacks:
        try:
            attempt = reconstruct(attack, view)
        except (InputError, AttackFailed) as error:
            errors.append(error)
            words.append(f"{attack.name} (it could not run)")
            continue
        if scored:
            attempt = _completed(attempt, min(scored, key=itemgetter(0))[1])
        with one_thread(), devices.exact(view.model.device):
            misfit = guard.attempt(partial(_misfit, view.model, estimate, attempt.guess.images))
        scored.append((1.0 if isinstance(misfit, guard.Failure) else misfit, attempt))
        words.append(
            f"{attack.name} ({misfit.status if isinstance(misfit, guard.Failure) else f'{misfit:.2g}'})"
        )
        if scored[-1][0] < _EXPLAINED:
            break
    if not scored:
        raise errors[0]
    tried = f"Tried, with the share of the gradient that each guess leaves unexplained: {', '.join(words)}."
    return replace(min(scored, key=itemgetter(0))[1], tried=tried)
