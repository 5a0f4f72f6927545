"""Log-likelihood ratios of gradient canaries, under the noise that is measured, and what that noise is like.

A canary that joined is in a round's sum with chance q. If it adds a_j at its weights j, where the sum reads
u_j with noise of variance v_j, that round's ratio is

    1 - q + q exp(sum_j (a_j u_j - a_j^2 / 2) / v_j)

v is measured for each round and tensor, and for each weight that clearly differs from its tensor.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice
from statistics import median

import torch
from torch import Tensor

from gossipleak.attacks.estimators.estimate import Estimator
from gossipleak.attacks.estimators.track import Track
from gossipleak.attacks.interface.view import Unsupported, View
from gossipleak.attacks.membership_tests import drift
from gossipleak.attacks.membership_tests.impulse_response import Additions, additions, sample_rate
from gossipleak.attacks.membership_tests.minimum_variance import RoundSum, readings
from gossipleak.gossip.rounds.canaries import GradientCanaries

_BLOCK = 100  # rounds that are held at a time, and over which a weight's own noise is measured
_CLEAR = 4.0  # standard errors, from which a variance differs from the usual one
_FINEST = 0.1**2  # variance, at least: a canary's own size is known no better, if the code is not linear
_QUIET = 0.5  # of the usual variance, under which noise is said to be missing
_NOTABLE = 0.25  # a variance that real gradients alone do not reach, in units of a clipped example's
_LARGE = 256  # weights, among which a batch's real gradients stay under that
_FEW = 0.01  # of the weights, which may seem quiet by chance
_EQUAL = 0.01  # relative: norms that differ by less are the same
_CANCELLING = {
    "public": "noise comes from public randomness",
    "common": "a tensor's weights all get the same noise",
    "repeated": "noise or masks repeat from round to round",
    "shared": "agents share their noise",
}


@dataclass(frozen=True)
class CanaryScores:
    scores: Tensor  # (canaries,)
    noise: float = math.nan  # its deviation on one batch's sum, in units of what a narrow canary adds
    heard: str = ""  # where the noise falls short, or how it cancels
    clipping: str = ""  # what is odd in how a canary is clipped


def from_rounds(view: View, canaries: GradientCanaries) -> CanaryScores:
    """For canaries whose signs change."""
    scores, seen, levels, quiet_shares = torch.zeros(len(canaries)), list[RoundSum](), [], []
    stream, sizes = readings(view, canaries), torch.tensor(canaries.used)
    while block := list(islice(stream, _BLOCK)):
        by_tensor, by_weight = _variances(block, canaries.used)
        for reading, level in zip(block, by_tensor):
            variance = level.repeat_interleave(sizes).mul_(by_weight).clamp_(min=_FINEST)
            scores += _log_ratios(reading, variance, canaries, sample_rate(view))
            seen.append(replace(reading, values=torch.empty(0)))
            levels.append(level / reading.batches)
        quiet_shares.append(float((by_weight < _QUIET).float().mean()))
    if not any(reading.has_response for reading in seen):
        raise Unsupported(
            'messages that depend on the gradient of the same or the previous round. Try kind = "worst-case"'
        )
    noises, largest = torch.stack(levels), int(sizes.argmax())
    crowding = sample_rate(view) / 2 * canaries.groups[largest] / canaries.used[largest]  # is no noise
    usual = (noises[:, largest] - crowding).clamp(min=0)
    remarks = [
        *_on_reach(noises.median(0).values, median(quiet_shares), view, canaries),
        *_on_rounds(usual),
        *_on_secrecy(seen, float(usual.median())),
    ]
    clipping = _on_clipping(seen[-1].adds, canaries.norm)
    return CanaryScores(scores, float(usual.median().sqrt()), "; ".join(remarks), clipping)


def _variances(block: list[RoundSum], used: list[int]) -> tuple[Tensor, Tensor]:
    """(rounds, tensors) the variances, and (U,) each weight's factor on those of its tensor."""
    by_tensor, by_weight = [], []
    for squares in torch.stack([reading.values for reading in block]).square_().split(used, 1):
        own = squares.mean(1).nan_to_num_(0).clamp_(min=1e-12)
        by_tensor.append(_unless_by_chance(own, own.median(), squares.shape[1]))
        by_weight.append(_unless_by_chance((1 / by_tensor[-1]) @ squares / len(block), 1.0, len(block)))
    return torch.stack(by_tensor, 1), torch.cat(by_weight)


def _unless_by_chance(variances: Tensor, usual: Tensor | float, samples: int) -> Tensor:
    """`usual`, in place of each variance that so many samples cannot tell from it."""
    is_clear = (variances / usual).log().abs() > _CLEAR * math.sqrt(2 / max(samples, 1))
    return torch.where(is_clear, variances, usual)


def _log_ratios(reading: RoundSum, variance: Tensor, canaries: GradientCanaries, rate: float) -> Tensor:
    """(canaries,) of one round."""
    precision, exponents = variance.reciprocal_(), []
    pull = reading.values * precision
    kinds = zip(
        (canaries.narrow, canaries.wide), canaries.signs(reading.round), (torch.ones(1), reading.adds.wide)
    )
    for slots, signs, adds in kinds:
        exponents.append(pull.take(slots).mul_(signs) @ adds - precision.take(slots) @ adds.square() / 2)
    exponent = torch.cat(exponents)
    if rate == 1:
        return exponent * reading.batches
    drawn = 1 - (1 - rate) ** reading.batches
    odds = math.log(drawn / max(1 - drawn, 1e-9))
    return torch.nn.functional.softplus(exponent.add_(odds)).add_(math.log(max(1 - drawn, 1e-9)))


def _on_reach(noises: Tensor, quiet_share: float, view: View, canaries: GradientCanaries) -> Iterator[str]:
    """`noises` are the variances of the tensors. In a small one, real gradients can pass for noise."""
    tensors = list(zip(view.model.layout, noises.tolist(), canaries.used))
    usual = max(noise for _, noise, room in tensors if room >= min(_LARGE, max(canaries.used)))
    if usual < _NOTABLE:
        return
    if quiet := [name for name, noise, room in tensors if room > 1 and noise < _QUIET * usual]:
        yield f"there is less noise on {' and '.join(quiet[:3])}{' and others' * (len(quiet) > 3)}"
    elif quiet_share > _FEW:
        yield f"there is less noise on {quiet_share:.0%} of the weights"


def _on_rounds(noises: Tensor) -> Iterator[str]:
    """`noises` are the variances of the rounds."""
    usual = float(noises.median())
    if usual > _NOTABLE and (quiet := int((noises < _QUIET * usual).sum())):
        yield f"there is less noise in {quiet} of {len(noises)} rounds"


def _on_secrecy(seen: list[RoundSum], variance: float) -> Iterator[str]:
    """`variance` is what is left of the noise."""
    for means, words in _CANCELLING.items():
        if median(getattr(reading.cancelled, means) for reading in seen) > max(variance / 4, _NOTABLE):
            yield words


def _on_clipping(adds: Additions, norm: float) -> str:
    if math.isclose(adds.narrow, norm, rel_tol=_EQUAL):
        return f"examples are not clipped, so this is for a record with a gradient of norm {norm:.3g}"
    if (excess := float(adds.wide.norm())) > 1 + _EQUAL:
        return f"a gradient that is spread over the layers is clipped to {excess:.2f} times the norm"
    return ""


def from_track(view: View, follower: Estimator[Track], canaries: GradientCanaries) -> CanaryScores:
    """For steady canaries."""
    adds = additions(view, canaries)
    clipping = _on_clipping(adds, canaries.norm)
    return CanaryScores(drift.scores(view, follower, canaries, adds.narrow), clipping=clipping)
