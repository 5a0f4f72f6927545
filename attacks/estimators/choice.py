"""Which estimator learns the victim's gradients, under any algorithm and any threat.

There are three questions. Each has a closed form for `Defense`'s rule, and for all else an estimator that is
fitted on shadow runs, once for a cell. The choice needs no message, so a blank view gives the same one.
"""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import islice, pairwise

from gossipleak.attacks.estimators import contest, decoding, filtering, regression, roundwise, rule, sparse
from gossipleak.attacks.estimators.channels import hears_victim
from gossipleak.attacks.estimators.difference import Difference, Differences
from gossipleak.attacks.estimators.estimate import Estimate, Estimator
from gossipleak.attacks.estimators.filtered import FilteredGradient, FilteredTrack
from gossipleak.attacks.estimators.filtering import Filter
from gossipleak.attacks.estimators.track import FINE_ENDS, WINDOW_ENDS, Track, Tracker
from gossipleak.attacks.interface.shadow_runs import Cast, fitted_runs
from gossipleak.attacks.interface.view import Unsupported, View, once
from gossipleak.gossip.network.threats import Nearby

_PILOT_ROUNDS = 24  # that tell whether more would help, and whether the shadow victims must be made louder
_FAINT = 0.1  # a reading below which the regression's own noise outweighs the signal
_CLEAR = 0.25  # a reading that is so far from chance that its growth can be trusted
_GROWTH = 1.5  # of the signal-to-noise ratio by the pilot's end. Noise that averages away gives far more
_SHARP = 0.1  # an error that leaves no room for missing values
_WORTHWHILE = 4  # times the signal-to-noise ratio
_STEPS_FOR_A_BATCH = 4  # over which its units' errors vary enough to tell its images apart


def one_round(view: View, k: int = 0) -> Estimator[Estimate]:
    """Of the victim's gradient in the first round from k on that has one, from messages up to the next."""
    k = rule.first_step(view, k)
    view = view.until(k + 2)
    if _solves(view, k):
        return Difference(view, k)
    if view.rounds < k + 2:
        raise Unsupported(f"round {k + 1}, and the transcript has {view.rounds} rounds")
    if not (hears_victim(view, k) or hears_victim(view, k + 1) or view.graph.changes):
        raise Unsupported(f"the victim's messages in rounds {k} and {k + 1}")
    return FilteredGradient(view, _fit(view, [range(k, k + 1)]))


def follow(view: View, rounds: int | None = None, brief: bool = True) -> Estimator[Track]:
    """Of the victim's summed steps in a few windows of the first `rounds` rounds.

    With `brief`, it stops as soon as later rounds could tell nothing more about the victim's images.
    """
    view = view.until(rounds or view.rounds)
    read, fit = _follower(view, brief)
    return Tracker(view.until(read)) if fit is None else FilteredTrack(view, fit)


def each_round(view: View, rounds: int | None = None) -> Estimator[Iterator[Estimate]]:
    """Of the victim's gradient in every round that can be read, in order. Local steps come as one mix."""
    view = view.until(rounds or view.rounds)
    if rule.follows_the_rule(view) and Differences(view).hears_enough():
        return Differences(view)
    return roundwise.Roundwise(view, once(view, ("roundwise", view.rounds), lambda: roundwise.fit(view)))


def each_round_as_sent(view: View, rounds: int | None, summed: bool) -> Estimator[Iterator[Estimate]]:
    """As `each_round`, but the values that a sparse message gives exactly stay exact.

    Only with `summed` does that include error feedback, whose estimates are exact only as a running sum.
    """
    general = each_round(view, rounds)
    if not isinstance(general, roundwise.Roundwise) or general.recipes.error < _SHARP:
        return general
    view, reads_adam = general.view, general.recipes.adam_error is not None
    recipes = once(view, ("sparse", view.rounds), lambda: sparse.fit(view, reads_adam))
    if recipes is None or (recipes.is_summed and not summed):
        return general
    return sparse.Sparse(view, general.recipes, recipes)


def follow_finely(view: View, rounds: int | None = None) -> Estimator[Track]:
    """As `follow` through all rounds, in more and shorter windows where that costs nothing."""
    follower = follow(view, rounds, brief=False)
    return replace(follower, ends=FINE_ENDS) if isinstance(follower, Tracker) else follower


def _solves(view: View, k: int) -> bool:
    return rule.follows_the_rule(view) and Difference(view, k).hears_enough()


def _fit(view: View, windows: Sequence[range], loud: bool = False) -> Filter:
    cast = Cast.with_test_pair(fitted_runs(view.graph.agents * view.model.size), loud=loud)
    return once(view, ("filter", view.rounds, loud, *windows), lambda: filtering.fit(view, cast, windows))


def _follower(view: View, brief: bool) -> tuple[int, Filter | None]:
    """The rounds to read, and the filter to read them with, or None for the closed form."""
    read, fit = once(view, ("follower", view.rounds, brief), lambda: _choose_follower(view, brief))
    # A trial's view ends after those rounds, so the choice that counts is the one for such a view.
    return _follower(view.until(read), brief) if read < view.rounds else (read, fit)


def _choose_follower(view: View, brief: bool) -> tuple[int, Filter | None]:
    first = next(filter(view.threat.listens, range(view.rounds)), None)
    if first is None:
        raise Unsupported("messages, and this adversary receives none")
    enough = view.rounds
    if brief and view.images <= view.batch_size:  # every step shows all the images, so the first few will do
        enough = 1 if view.images == 1 else _STEPS_FOR_A_BATCH
    if rule.follows_the_rule(view):
        defense = rule.rule_of(view.defense)
        steps = list(islice(filter(defense.step, range(first, view.rounds - 1)), enough))
        exact = rule.sends_exactly(view) and rule.profile_of(view).steps_plainly
        if exact and steps and all(_solves(view, k) for k in steps):
            return steps[-1] + 2, None
        if contest.closed_form_wins(view):
            return view.rounds, None
    early_rounds = min(first + enough + 1, view.rounds)
    single_rounds = [range(k, k + 1) for k in range(first, max(early_rounds - 1, first + 1))]
    if early_rounds == view.rounds and len(single_rounds) <= len(WINDOW_ENDS):
        return view.rounds, _fit(view, single_rounds)
    early = None
    if early_rounds < view.rounds:
        with suppress(Unsupported):  # it trains or talks only later
            early = _fit(view.until(early_rounds), single_rounds)
    fits = list(filter(None, _ever_longer(view, early)))
    # Where later rounds show other images, a shorter run is no substitute, however cleanly it is read.
    best = max(fits, key=lambda fit: fit.reading) if early_rounds < view.rounds else fits[-1]
    if best.reading < filtering.CLEAN and _has_more_than_nearby(view):
        best = _from_nearby(view, brief, fits) or best
    return best.rounds, best


def _has_more_than_nearby(view: View) -> bool:
    graph, near = view.graph, filtering.nearby(view).threat
    if isinstance(view.threat, Nearby):
        return False
    if view.threat.insiders(graph, view.victim):
        return True
    hears_all_senders = len(graph.neighbours(view.victim)) == graph.agents - 1 and not graph.changes
    if hears_all_senders and not rule.messages_of(view).is_direct:
        return False
    return not near.contains(view.threat, graph, view.victim, view.rounds)


def _from_nearby(view: View, brief: bool, fits: Sequence[Filter]) -> Filter | None:
    """The filter of one who hears only the victim's links, unless the rest clearly helps in those rounds.

    An adversary who has more could otherwise do worse. Each vector more costs a fit some precision. And a fit
    that knows the insiders' gradients leans towards them, which puts their images into the victim's.
    """
    with suppress(Unsupported):
        if simple := _follower(filtering.nearby(view), brief)[1]:
            rival = min(fits, key=lambda fit: abs(fit.rounds - simple.rounds))
            own, others = (regression.signal_to_noise(fit.reading) for fit in (simple, rival))
            return replace(simple, is_nearby=True) if others < _WORTHWHILE * own else None
    return None


def _ever_longer(view: View, early: Filter | None) -> Iterator[Filter | None]:
    """The `early` fit, whose rounds show all the images; then a pilot, and then all rounds, if needed."""
    yield early
    if early and early.reading >= filtering.EXACT:
        return
    heard = list(islice(filter(view.threat.listens, range(view.rounds)), _PILOT_ROUNDS))
    pilot = None
    with suppress(Unsupported):
        pilot = _fit(view.until(heard[-1] + 1), _windows(heard[-1] + 1))
    yield pilot
    if not (early and pilot and _suffices(view, early, pilot)):
        yield _fit(view, _windows(view.rounds), loud=pilot is not None and pilot.reading < _FAINT)


def _suffices(view: View, early: Filter, pilot: Filter) -> bool:
    """Whether the pilot leaves little to gain, or what it lacks does not average away, as with signs."""
    costly = bool(decoding.decodings(view))  # each played network takes as long as the shadow runs do
    if pilot.reading >= (filtering.CLEAN if costly else filtering.EXACT):
        return True
    first, later = (regression.signal_to_noise(fit.reading) for fit in (early, pilot))
    return early.reading >= _CLEAR and later < _GROWTH * first


def _windows(rounds: int) -> list[range]:
    ends = sorted({0, *(round(share * (rounds - 1)) for share in WINDOW_ENDS)})
    return [range(begin, end) for begin, end in pairwise(ends)]
