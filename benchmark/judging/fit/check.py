"""Which tests a recording gets, and those of its steps under anything but plain SGD."""

import math

from gossipleak.attacks.estimators.rule import profile_of
from gossipleak.attacks.interface.view import Round, View
from gossipleak.benchmark.judging.fit import first_messages, moves
from gossipleak.benchmark.judging.fit.findings import Findings, fault, other_order, untested
from gossipleak.benchmark.judging.fit.invariants import (
    RankTest,
    class_sums,
    outer_layers,
    points_uphill,
    sums_to_zero,
)
from gossipleak.benchmark.judging.fit.moves import Move
from gossipleak.benchmark.judging.fit.sgd import SgdTests
from gossipleak.gossip.rules.algorithm import Algorithm
from gossipleak.gossip.rules.defense import Defense

_MOST_WEIGHTS = 2**24  # of one model, or of all agents where they are simulated: 64 MB for each copy
_LEEWAY = 0.1  # of a size that the declaration fixes
_YOUNG, _LONGEST = 10, 3  # past so many steps, one of Adam's may be this many times the step size
_LEAST_SUMS, _SURE = 16, 5  # that a noise's size is measured on, and the standard errors that it may be off


def check(view: View) -> Findings:
    """Test the victim's first few rounds. It draws from torch's global generator."""
    first = next((heard for heard in view.stream() if view.victim in heard.messages), None)
    if first is None:
        return untested(f"anything, since agent {view.victim} has no recorded message")
    if not all(packet.values.isfinite().all() for packet in first.packets):
        return fault("the messages hold NaN or infinity, so the run diverged. Lower its step size")
    declared = profile_of(view).trains_first
    is_solved = declared is not None and not view.defense.wire
    if (1 if is_solved else view.graph.agents) * view.model.size > _MOST_WEIGHTS:
        return untested("anything, since the model or the network is too large")
    if declared is not None and (findings := first_messages.of_models(view)).causes:
        return findings
    return _of_models(view, first, bool(declared)) if is_solved else _of_any_rule(view, first)


def _of_models(view: View, first: Round, declared: bool) -> Findings:
    findings = first_messages.as_models(view, first, declared)
    if findings.causes:
        return findings
    trained_first = first_messages.order_shown(view, first, declared)
    if trained_first != declared:
        findings += other_order(trained_first)
    return findings + _of_moves(view, moves.solved(view, trained_first), trained_first)


def _of_any_rule(view: View, first: Round) -> Findings:
    if first.index or view.defense.has_target():
        return untested("anything, which under this rule takes round 0 and a stated noise")
    shadow = moves.shadow_round(view, view.start)
    findings = first_messages.against_shadows(view, first, shadow.heard)
    if findings.causes:
        return findings
    return _of_estimates(view, moves.estimated(view, len(shadow.gradients[view.victim])))


def _are_defended(rule: Algorithm) -> bool:
    """Whether a defense clips, prunes or disturbs the gradients."""
    return bool(rule.local) or (isinstance(rule, Defense) and type(rule).gradient is not Defense.gradient)


def _of_moves(view: View, solved: list[Move], trained_first: bool) -> Findings:
    if not solved:
        return untested("the steps, which takes the victim's and its neighbours' messages of two rounds")
    if _are_defended(view.defense):
        return _of_noise(view, solved[0])
    if view.training.is_adam:
        return _of_adam(view, solved[0])
    return SgdTests(view, solved, trained_first).run()


def _of_estimates(view: View, estimated: list[Move]) -> Findings:
    if not estimated or view.model.last is None or _are_defended(view.defense):
        return untested("the steps, since these messages do not show them exactly")
    batch = min(view.images, view.batch_size)
    ranks = [RankTest(layer, move, batch) for move in estimated for layer in outer_layers(view.model)]
    if any(test.failed for test in ranks) or not all(sums_to_zero(view.model.last, x) for x in estimated):
        return fault(
            "what the rule leaves of the messages is no gradient. Check the rule's options, the graph, "
            "the optimizer and the local steps"
        )
    if view.images == 1 and points_uphill(view.model.last, estimated[0].step):
        return fault(
            'the steps point uphill. Gradients are "average-gradients", and updates "average-updates"'
        )
    return untested("the step size, or a small error in this rule's options")


def _of_adam(view: View, move: Move) -> Findings:
    """Adam's first step moves each weight by the step size, and its next few by about that at most."""
    if view.model.classes > 2 and move.step.any() and sums_to_zero(view.model.last, move):
        return fault('the optimizer is SGD, not Adam. Record with optimizer="sgd"')
    if move.round:
        return untested("Adam's steps, which takes round 0")
    steps, longest = view.training.local_steps, float(move.step.abs().max())
    reach = steps if steps < _YOUNG else _LONGEST * steps
    if 1 - _LEEWAY < longest / move.eta < (1 + _LEEWAY) * reach:
        return untested("the rounds after Adam's first")
    return fault(
        f"Adam's first round moves weights by up to {longest:.2g}, so the step size or the local steps are "
        "not as declared. Record with the run's own"
    )


def _of_noise(view: View, move: Move) -> Findings:
    """Gradients sum to zero over the classes, so what remains in those sums is the noise alone."""
    rule, last = view.defense.local or view.defense, view.model.last
    if rule.defends_gradients and not rule.has_target() and last is not None and not move.round:
        real, due = (class_sums(last, one.step).norm() for one in (move, moves.shadow_move(view, move)))
        tolerance = _LEEWAY + _SURE / math.sqrt(last.width)
        if last.width >= _LEAST_SUMS and (real / due).log().abs() > tolerance:
            return fault(
                f"the noise in the steps is {real / due:.2g} times as large as declared. Record with the "
                "run's noise, clip, batch_size and step size"
            )
    return untested("the steps behind the defense")
