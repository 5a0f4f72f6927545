"""What a whole run shows of the first layer's gradients, as linear sums over the victim's images.

With E_t, (images, units), the errors that the images X, (images, width), cause at time t,

    values_k = sum_t mixing_kt E_t^T X + noise

Rounds of local steps give one sum each. Ternary messages give running sums of the steps, under noise.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from gossipleak.attacks.estimators.estimate import Estimate
from gossipleak.attacks.estimators.track import Track
from gossipleak.attacks.interface.view import Unsupported, View
from gossipleak.attacks.unmixing.calibration_run import UNHEARD
from gossipleak.attacks.unmixing.noise_model import Aim, Missing
from gossipleak.attacks.whole_set.ink_layer import InkLayer

# All were tuned on the tuning images.
_FADING = 0.5  # round t weighs t to minus this power, since fewer and fewer images still cause an error
_MIDDLE, _ADAMS_MIDDLE = 0.5, 0.2  # of a round, where errors are taken. Momentum favours the early steps
_ADAM_POWER = 0.6  # of the second moment. More than its root, since it is least sure where it is small
_ADAM_EVENNESS = 0.6  # the power of an error's size in that moment
_SWEEPS, _SWEEP_STEP = 2, 0.9  # of the search for what waits to be sent, each time that the aim is renewed
_AIM_EVERY = 3
_COMPONENTS = 4  # in time, of a noisy track, that are fitted
_LATE = 0.8  # the size of a gradient over that of what error feedback sends of it
_TIMES = 0.04, 0.15, 0.9  # the time constants of those curves, as shares of the run
_TOP = 0.9  # the quantile of precision from which a value counts in full
_TINY = 1e-30


@dataclass(frozen=True)
class Sums:
    """Matrices are (K, units, width), in units of ink."""

    weights: Tensor  # (T, D) at each time
    values: Tensor
    mixing: Tensor  # (K, T); or (T,) its diagonal, if each sum has a time of its own
    noise: float = 0.0  # the variance of the surest values
    aim: Aim | None = None  # from the sums that guesses give, to better `values`
    aim_every: int = _AIM_EVERY  # steps of a fit

    def mixed(self, errors: Tensor) -> Tensor:
        """(n, K * units) from errors (T, n, units)."""
        if self.mixing.ndim == 1:
            return (errors * self.mixing[:, None, None]).transpose(0, 1).flatten(1)
        return torch.einsum("kt,tnu->nku", self.mixing, errors).flatten(1)


def _norms(matrices: Tensor) -> Tensor:
    return matrices.norm(dim=(1, 2), keepdim=True).clamp(min=_TINY)


def of_rounds(
    view: View, ink: InkLayer, estimates: Sequence[Estimate], missing: Missing | None = None
) -> Sums:
    """One sum for each round, scaled to a size that says how much the round counts."""
    if not estimates:
        raise Unsupported(UNHEARD)
    layer, first = ink.layer, estimates[0]
    middle = _ADAMS_MIDDLE if first.is_rescaled else _MIDDLE
    ends = [(one.weights, one.weights if one.last_weights is None else one.last_weights) for one in estimates]
    weights = torch.stack([begin.lerp(end, middle) for begin, end in ends])
    sent = layer.with_bias(torch.stack([one.gradient for one in estimates]))
    errors, sizes = ink.typical_errors(weights)
    typical = _norms(ink.typical_sums(errors * sizes, view.images))
    spread = _adams_spread(view, ink, errors * sizes**_ADAM_EVENNESS) if first.is_rescaled else 1.0

    norms = _norms(ink.of_matrix(sent * spread))
    if first.slack is not None:  # what is sent late says nothing of its own round's size
        norms = _LATE * typical * norms.mean() / typical.mean()
    fading = _FADING if first.slack is None else 0.0  # the first rounds are those of which most is sent late
    say = torch.arange(1.0, len(sent) + 1, device=sent.device)[:, None, None] ** -fading
    gain = spread * say / norms

    as_sent: Aim
    mixing = (say * sizes.mean(1, keepdim=True) / typical).flatten()
    if first.slack is not None:
        slack = layer.with_bias(torch.stack([one.slack for one in estimates if one.slack is not None]))
        as_sent = _ErrorFeedback(sent, slack, (say / norms) ** 2)
    elif missing is not None:
        as_sent = replace(missing, gain=1.0).aim(sent)
        gain = gain * (1 - missing.share) ** 0.5
    else:
        return Sums(weights, ink.of_matrix(gain * sent), mixing)

    def aim(guessed: Tensor) -> Tensor:
        return ink.of_matrix(gain * as_sent(ink.to_matrix(guessed) / gain))

    every = _AIM_EVERY if first.slack is None else 1  # what waits to be sent is found only slowly
    return Sums(weights, ink.of_matrix(gain * sent), mixing, aim=aim, aim_every=every)


def _adams_spread(view: View, ink: InkLayer, errors: Tensor) -> Tensor:
    """(T, units, width) what Adam would have divided by, up to a factor, had it seen the auxiliary images."""
    second = (
        errors.square().mT @ ink.layer.extended(ink.layer.inputs(ink.examples.images.flatten(1))).square()
    )
    if not view.training.reset_optimizer:
        second = second.cumsum(0)
    return (second / _norms(second)).pow(_ADAM_POWER).clamp(min=_TINY**0.5)


class _ErrorFeedback:
    """Round t's gradient is sent_t + waiting_t - waiting_(t-1), with |waiting_t| at most slack_t.

    Projected Jacobi steps look for the `waiting` that brings those gradients nearest to the guessed ones.
    """

    def __init__(self, sent: Tensor, slack: Tensor, precision: Tensor) -> None:
        self._sent, self._slack, self._precision = sent, slack, precision
        self._waiting = torch.zeros_like(sent)

    def _gradients(self) -> Tensor:
        gradients = self._sent + self._waiting
        gradients[1:] -= self._waiting[:-1]
        return gradients

    def __call__(self, guessed: Tensor) -> Tensor:
        curvature = self._precision + pad(self._precision[1:], (0, 0, 0, 0, 0, 1))
        for _ in range(_SWEEPS):
            pull = (self._gradients() - guessed).mul_(self._precision)
            pull[:-1] -= pull[1:].clone()
            self._waiting.addcdiv_(pull, curvature, value=-_SWEEP_STEP).clamp_(-self._slack, self._slack)
        return self._gradients()


def of_track(view: View, ink: InkLayer, track: Track) -> Sums:
    """From a cumulative track, whose windows have independent noise."""
    steps, by_window = track.displacement.new_tensor(track.steps), track.precision.mean(1, keepdim=True)
    by_value = track.precision.sum(0) / by_window.sum()
    root = by_window.sqrt()

    # The summed steps change slowly, so a few curves in time hold them, and the rest is noise.
    curves = 1 - (-steps[:, None] / (steps[-1] * steps.new_tensor(_TIMES))).exp()
    smooth = curves @ torch.linalg.pinv(curves * root) @ (track.displacement * root)
    rest = track.displacement - smooth
    noise = (track.precision * rest.square()).sum(0).mean() / max(len(steps) - len(_TIMES), 1)

    states = track.weights - smooth
    before = torch.cat([states[:1] if view.start is None else view.start[None], states[:-1]])
    weights = (before + states) / 2
    errors, sizes = ink.typical_errors(weights)
    mixing = root * steps.diff(prepend=steps.new_zeros(1)).expand(len(steps), -1).tril() * sizes.mean((1, 2))
    axes = torch.linalg.svd(mixing).U[:, :_COMPONENTS].T
    mixing = axes @ mixing
    weighted = smooth + rest * track.precision / (by_window * by_value)
    heard = ink.layer.with_bias(axes @ (weighted * root))

    by_value = ink.layer.with_bias(by_value)
    top = by_value.flatten().quantile(_TOP)
    sureness, values = (by_value / top).clamp(max=1), ink.of_matrix(heard)
    signal = (values[0].square().sum() - (noise / by_value).sum()).clamp(min=_TINY).sqrt()
    typical = ink.typical_sums(torch.tensordot(mixing[:1], errors, 1), view.images).norm()

    def aim(guessed: Tensor) -> Tensor:
        return ink.of_matrix(ink.to_matrix(guessed).lerp(heard, sureness))

    return Sums(weights, values, mixing * signal / typical, float(noise / top), aim)
