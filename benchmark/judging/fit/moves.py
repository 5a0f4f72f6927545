"""How far the victim's own training moved it in each round, as the attacks' estimators read it."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import islice, pairwise

import torch
from torch import Tensor

from gossipleak.attacks.estimators import choice
from gossipleak.attacks.estimators.readings import readings
from gossipleak.attacks.estimators.rule import profile_of, reshapes_examples
from gossipleak.attacks.interface.shadow_runs import Cast, ShadowRound, ShadowRuns
from gossipleak.attacks.interface.view import Unsupported, View
from gossipleak.defenses.dpsgd import DPSGD
from gossipleak.gossip.network.graph import Graph
from gossipleak.gossip.network.threats import Eavesdropper
from gossipleak.gossip.rounds.local_training import LocalTraining, Optimizer
from gossipleak.gossip.rules.algorithm import Algorithm
from gossipleak.gossip.rules.defense import Defense

_MOVES = 4  # that are tested
_STRANGERS = 6  # agents beyond the victim's neighbours that are tried as missing links
_MOST_DISAGREEMENTS = 16
_LARGE = 2**21  # weights, above which memory allows half the moves and no strangers
_ROUNDING = 1e-6  # of float32 weights, after a few sums
_PRECISION = 2e-5  # of a float32 gradient
_QUOTED = 2e-4  # of mixing weights, which may be given as 0.3333
_FITTED_STEP, _FITTED_WEIGHTS = 0.02, 1e-3  # the shares of each that a fitted estimator may leave as error


@dataclass(frozen=True)
class Move:
    """Tensors are (D,), in float64 and on the CPU."""

    round: int
    eta: float
    weights: Tensor  # where the training began
    step: Tensor  # that, less where it ended
    blur: Tensor  # how far rounding may have left each value of `step` off
    gradients: int = 1  # how many batches' gradients the step sums, at most
    elsewhere: Tensor | None = None  # where it began if training and sending come in the other order
    disagreements: tuple[Tensor, ...] = ()  # other agents' messages less the victim's, where they differ

    @classmethod
    def between(cls, k: int, eta: float, before: Tensor, after: Tensor) -> "Move":
        before, after = before.cpu().double(), after.cpu().double()
        blur = _ROUNDING * before.abs().maximum(after.abs()) + _PRECISION * (before - after).abs()
        return cls(k, eta, before, before - after, blur)


def as_defense(rule: Algorithm) -> Defense:
    """Messages follow p <- p + pull - step in either order. Only the place of the gradient differs."""
    return rule if isinstance(rule, Defense) else DPSGD(eta=vars(rule)["eta"])


def solved(view: View, trained_first: bool) -> list[Move]:
    """The first few moves under a rule that sends whole models, taking its order to be as given."""
    sound = (move for move in _solved(view, trained_first) if move.eta and move.step.isfinite().all())
    return list(islice(sound, _MOVES // 2 if view.model.size > _LARGE else _MOVES))


def _solved(view: View, trained_first: bool) -> Iterator[Move]:
    rule, victim = as_defense(view.defense), view.victim
    nearest = view.graph.distances([victim]).argsort(kind="stable").tolist()
    strangers = 0 if view.model.size > _LARGE else _STRANGERS
    others = nearest[1 : 1 + len(view.graph.neighbours(victim)) + strangers][:_MOST_DISAGREEMENTS]
    as_sent = replace(view, defense=rule, start=None, _fits={})
    if trained_first and view.start is not None and (first := next(readings(as_sent)).own) is not None:
        yield Move.between(0, rule.step(0), view.start, first)
    for (before, after), heard in zip(pairwise(readings(as_sent)), view.stream(others)):
        if before.own is None or before.pull is None or after.own is None or not before.complete:
            continue
        own, pull = before.own.cpu().double(), before.pull.cpu().double()
        mixed = own + rule.coupling(before.index) * pull
        k = before.index + trained_first
        move = Move.between(k, rule.step(k), mixed, after.own)
        apart = [(message - before.own).cpu() for message in heard.messages.values()]
        yield replace(
            move,
            weights=mixed if trained_first else own,
            elsewhere=own if trained_first else mixed,
            blur=move.blur + _QUOTED * pull.abs(),
            disagreements=tuple(values for values in apart if values.any()),
        )


def estimated(view: View, gradients: int) -> list[Move]:
    """The first few under any rule that takes so many `gradients` a round. One may mix two rounds'."""
    if reshapes_examples(view):  # its steps need have no property of a gradient
        return []
    try:
        exact = [estimate for estimate in choice.each_round(view, _MOVES).read() if estimate.error == 0]
    except Unsupported:
        return []
    steps = [estimate.gradient.cpu().double() for estimate in exact]
    places = [estimate.weights.cpu().double() for estimate in exact]
    blur = _FITTED_STEP * torch.stack(steps).abs().amax(0) if steps else 0
    return [
        Move(0, 1, at, step, blur + _FITTED_WEIGHTS * at.abs(), 2 * gradients)
        for at, step in zip(places, steps)
    ]


def without_memory(moves: list[Move], training: LocalTraining) -> list[Move]:
    """SGD's moves less all that is no gradient.

    Weight decay is taken out, and so is momentum where a round is one step. Otherwise a move still holds
    every earlier gradient, and only an unbroken run of moves from round 0 is of use.
    """
    idle, steps = Optimizer.unused(training, moves[0].step), training.local_steps
    cleaned: list[Move] = []
    earlier: Move | None = None
    for place, move in enumerate(moves):
        decay = move.weights - idle.train(move.weights, move.eta, torch.zeros_like)
        move = replace(move, step=move.step - decay, blur=move.blur * steps**0.5, gradients=steps)
        if not training.momentum or training.reset_optimizer or move.round == 0:
            cleaned.append(move)
        elif steps > 1 and move.round == place:
            cleaned.append(replace(move, gradients=steps * (place + 1)))
        elif steps == 1 and earlier is not None and earlier.round == move.round - 1:
            carried = training.momentum * move.eta / earlier.eta
            blur = move.blur + carried * earlier.blur
            cleaned.append(replace(move, step=move.step - carried * earlier.step, blur=blur))
        earlier = move
    return cleaned


def shadow_round(view: View, start: Tensor | None) -> ShadowRound:
    """The victim's round 0 in two shadow runs, which follow the declared rule on different images."""
    if start is not None:
        view = replace(view, start=start, _shadow_start=lambda _: start)
    return next(ShadowRuns(view, Cast([0, 0], [0, 1]), [view.victim], [view.victim]).rounds(1))


def shadow_move(view: View, move: Move) -> Move:
    """A shadow agent's first move from the same weights, under a rule that sends whole models."""
    start = move.weights.float().to(view.model.device)
    pair = replace(view, graph=Graph(2, ((0, 1, 0.5),)), victim=0, threat=Eavesdropper())
    shadow = shadow_round(pair, start)
    ends = shadow.heard.messages[0] if profile_of(view).trains_first else shadow.states[0]["x"]
    return Move.between(0, as_defense(view.defense).step(0), start, ends[0])
