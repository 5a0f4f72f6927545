"""The closed form against the fitted filter, on shadow runs and never on the truth."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import islice

import torch

from gossipleak.attacks.estimators import channels, filtering, regression
from gossipleak.attacks.estimators.shadow_runs import Cast, ShadowRound, ShadowRuns
from gossipleak.attacks.estimators.track import track
from gossipleak.attacks.interface.view import Round, Unsupported, View

_MOST_ROUNDS, _FEWEST_ROUNDS, _VALUES = 24, 4, 2**22  # rounds heard, and those times the model's size
_MOST_WEIGHTS = 2**24  # of all agents. Past that, a closed form that hears all it needs goes unchallenged
_MARGIN, _LUCK = 2.0, 0.03  # the filter must have twice the signal-to-noise ratio, and not by chance


def closed_form_wins(view: View, decoded: bool) -> bool:
    wanted = min(max(_VALUES // view.model.size, _FEWEST_ROUNDS), _MOST_ROUNDS)
    heard = list(islice(filter(view.threat.listens, range(view.rounds)), wanted))
    crowded = view.graph.agents * view.model.size > _MOST_WEIGHTS
    if crowded and all(channels.hears_neighbourhood(view, k) for k in heard):
        return True
    view = view.until(max(heard, default=0) + 1)
    shadows = ShadowRuns(view, Cast.with_test_pair(2), channels.watched(view), channels.senders_read(view))
    kept: list[list[Round]] = [[], []]  # what is heard of the test pair

    def keeping() -> Iterator[ShadowRound]:
        for shadow in shadows.rounds(view.rounds):
            k, near = shadow.heard.index, view.graph.at(shadow.heard.index).neighbours(view.victim)
            messages = {i: x for i, x in shadow.heard.messages.items() if i == view.victim or i in near}
            for run, rounds in zip((-2, -1), kept):
                rounds.append(Round(k, {sender: values[run].clone() for sender, values in messages.items()}))
            yield shadow

    fitted = filtering.fit(view, shadows.start, keeping(), [range(view.rounds - 1)], decoded)
    start = None if shadows.start is None else shadows.start[-1]
    try:
        views = [replace(view, start=start, _read=lambda _, own=rounds: iter(own)) for rounds in kept]  # type: ignore[misc]
        moved, precision = (torch.stack(part) for part in zip(*(track(one).pooled() for one in views)))
    except Unsupported:
        return False
    estimate, truth = fitted.tested
    weight = filtering.sampled(view, precision).mean(0).double()
    closed = regression.likeness(filtering.sampled(view, moved), truth, weight)
    learned = regression.likeness(estimate, truth, weight) - _LUCK * (1 - fitted.reading)
    return _signal_to_noise(learned) <= _MARGIN * _signal_to_noise(closed)


def _signal_to_noise(cosine: float) -> float:
    return max(cosine, 0) ** 2 / max(1 - cosine**2, 1e-3)
