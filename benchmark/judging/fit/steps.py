"""The victim's moves against the declared training. Where a test fails, the alternatives are tried."""

import math
from collections.abc import Sequence

import torch

from gossipleak.attacks.interface.view import View
from gossipleak.benchmark.judging.fit import dropout, invariants, moves
from gossipleak.benchmark.judging.fit.findings import (
    DROPOUT,
    MIXING,
    SENDS_FIRST,
    TRAINS_FIRST,
    Fit,
    fault,
    untested,
)
from gossipleak.benchmark.judging.fit.invariants import Block
from gossipleak.benchmark.judging.fit.moves import Move
from gossipleak.benchmark.judging.fit.one_image import Replay

_EXPLAINED = 0.95  # the share of a discrepancy that a cause must account for
_MISS, _LOOSEST = 0.01, 0.2  # the share of a move that its replay may miss, at least and at most
_MOST_STEPS = 10  # that are tried as an alternative
_FAINT = 200  # times its rounding, below which a move hides most faults
_SLACK = 6  # the factor by which a gradient's size may depend on the images
_STEPS = "Record with the run's local_steps, batch_size and images"


def _step_size(move: Move, eta: float) -> Fit:
    return fault(
        f"the step size is about {eta:.2g}, not {move.eta:.3g}. Record with the run's own, times any factor "
        "on the mean loss"
    )


def _looks_like_adam(move: Move, shadow: Move) -> bool:
    """Adam's first steps are nearly as long for one weight as for another, whatever their gradients."""
    kurtosis = move.step.pow(4).mean() / move.step.square().mean() ** 2
    is_noise = abs(kurtosis - 3) < 0.2
    return not is_noise and _evenness(move) > min(max(0.15, 2 * _evenness(shadow)), 0.9)


def _evenness(move: Move) -> float:
    sizes = move.step.abs()[move.step.abs() > move.blur]
    return float(sizes.median() / sizes.max()) if len(sizes) else 0.0


class Sgd:
    """The tests of SGD's moves. Each is first tried on a shadow agent, and left out if that fails it."""

    def __init__(self, view: View, heard: list[Move], trained_first: bool) -> None:
        self._view, self._training, self._trained_first = view, view.training, trained_first
        self._batch = min(view.images, view.batch_size)
        self._moves = moves.without_memory(heard, view.training)
        ((self._shadow, count),) = moves.without_memory([moves.rehearse(view, heard[0])], view.training)
        self._layers = [
            layer
            for layer in invariants.dense_layers(view.model)
            if Block(layer, self._shadow).rank() <= count * self._batch
        ]
        self._replayed: list[Replay] = []

    def test(self) -> Fit:
        if not self._moves:
            return untested("the steps, since with momentum it takes round 0 and the start")
        first = self._moves[0][0]
        faint = first.step.norm() < _FAINT * first.blur.norm()
        fit = untested("the steps closely, since they are hardly larger than rounding") if faint else Fit()
        for test in (self._class_sums, self._ranks, self._replays, self._dropout, self._size, self._order):
            fit += test()
            if fit.causes:
                break
        return fit

    def _class_sums(self) -> Fit:
        last = self._view.model.last
        if last is None or not invariants.sums_to_zero(last, self._shadow):
            return untested("the loss and the optimizer, since no dense layer gives the logits")
        move = next((move for move, _ in self._moves if not invariants.sums_to_zero(last, move)), None)
        if move is None:
            return Fit()
        sums = invariants.class_sums(last, move.step)
        (shrinkage,), share = invariants.regress(sums, [invariants.class_sums(last, move.weights)])
        if share > _EXPLAINED:
            decay = self._training.weight_decay + float(shrinkage) / move.eta / self._training.local_steps
            return fault(f"the weight decay is about {max(decay, 0):.2g}. Record with the run's weight_decay")
        apart = [invariants.class_sums(last, values) for values in move.disagreements]
        if apart and invariants.regress(sums, apart)[1] > _EXPLAINED:
            return fault(MIXING)
        if _looks_like_adam(move, self._shadow):
            return fault('the optimizer is Adam, or one like it. Record with optimizer="adam"')
        return fault(
            "the steps are no gradients of the cross-entropy. They may carry noise or compression, or come "
            "from Adam or another loss, or the weights are in another order"
        )

    def _ranks(self) -> Fit:
        mixing_tested = self._view.start is None and self._view.model.last is not None
        for place, (move, count) in enumerate(self._moves):
            most = count * self._batch
            blocks = [block for layer in self._layers if most < (block := Block(layer, move)).room]
            excessive = [block for block in blocks if block.rank() > most]
            if excessive:
                return self._explain_rank(place, most, excessive)
            mixing_tested |= bool(blocks) and any(values.any() for values in move.disagreements)
            if not blocks and not place:
                also = "" if mixing_tested else ", the graph"
                return untested(
                    f"the local steps{also} or momentum, since no dense layer is wider than {most}"
                )
        return Fit() if mixing_tested else untested("the graph's weights or momentum, for lack of rounds")

    def _explain_rank(self, place: int, most: int, blocks: Sequence[Block]) -> Fit:
        move, block = self._moves[place][0], max(blocks, key=lambda block: block.room)
        alternatives = []  # the share of the excess that each leaves
        if any(values.any() for values in move.disagreements):
            alternatives.append((block.explain(most, move.disagreements)[1], fault(MIXING)))
        if place:
            (momentum,), left = block.explain(most, [self._moves[place - 1][0].step])
            if self._training.momentum + momentum < 1:
                alternatives.append((left / 10, self._momentum(float(momentum))))  # as the simpler cause
        left, cause = min(alternatives, key=lambda pair: pair[0], default=(1, Fit()))
        if left < 1 - _EXPLAINED:
            return cause
        if place:
            return fault(
                "later rounds carry more than their own gradients, as with momentum or another graph"
            )
        rank = max(block.rank() for block in blocks)
        return fault(
            f"agents take more local steps, or larger batches: a round's move holds at least {rank} "
            f"gradients of single images, where {most} {'is' if most == 1 else 'are'} declared. {_STEPS}"
        )

    def _replays(self) -> Fit:
        control, training = Replay.of(self._view, self._shadow), self._training
        if control is None or (tolerance := 10 * control.miss(training) + _MISS) > _LOOSEST:
            return Fit()
        is_exact = control.whole or training.local_steps == 1
        for move, count in self._moves if is_exact else self._moves[:1]:
            replay = Replay.of(self._view, move) if count == training.local_steps else None
            if replay is None or replay.whole != control.whole:
                continue
            miss, other = replay.miss(training), replay.in_the_other_order()
            if other and 10 * other.miss(training) + (1e-4 if is_exact else tolerance) < miss:
                return fault(SENDS_FIRST if self._trained_first else TRAINS_FIRST)
            if miss > tolerance:
                return self._explain_replay(replay, tolerance)
            if replay.leaves_the_pixel_range:
                return fault(
                    "the images are normalized, and attacks seek pixels in [0, 1]. Normalize in the model"
                )
            self._replayed.append(replay)
        return Fit()

    def _explain_replay(self, replay: Replay, tolerance: float) -> Fit:
        if self._replayed:
            earlier = replay.part(self._replayed[-1].move.step)
            (momentum,), share = invariants.regress(replay.unexplained(self._training), [earlier])
            if share > 0.999:
                return self._momentum(float(momentum))
        miss, steps, eta = self._nearest_training(replay)
        if miss > tolerance and dropout.is_possible(self._view, replay.move):
            return fault(DROPOUT)
        if miss <= tolerance and steps != self._training.local_steps:
            size = "" if eta == replay.move.eta else f" of size {eta:.2g}"
            return fault(f"a round is about {steps} local step(s){size}, unlike the declared. {_STEPS}")
        if self._replayed:
            return fault(
                "the first round fits and later ones do not, as with momentum, a schedule or another graph"
            )
        if miss <= tolerance:
            return _step_size(replay.move, eta)
        return fault("one image's step is not as declared. Check the loss, the model and the local steps")

    def _nearest_training(self, replay: Replay) -> tuple[float, int, float]:
        """The miss, the local steps and the step size. Both change only if that explains far more."""

        def tried(steps: int, eta: float | None = None) -> tuple[float, int, float]:
            training = self._training.model_copy(update={"local_steps": steps})
            eta = eta or replay.best_step_size(training)
            return replay.miss(training, eta), steps, eta

        other_counts = [tried(steps, replay.move.eta) for steps in range(1, _MOST_STEPS + 1)]
        one_change = min(tried(self._training.local_steps), *other_counts)
        if one_change[0] < _MISS / 30:
            return one_change
        two_changes = min(map(tried, (1, 2, 3, 5)))
        return two_changes if 5 * two_changes[0] < one_change[0] else one_change

    def _momentum(self, excess: float) -> Fit:
        total = max(self._training.momentum + excess, 0)
        return fault(f"the momentum is about {round(total, 2):g}. Record with the run's momentum")

    def _dropout(self) -> Fit:
        move = self._moves[0][0]
        if any(replay.whole for replay in self._replayed) or not dropout.is_possible(self._view, move):
            return Fit()
        was_on = dropout.was_on(self._view, move, self._layers)
        if was_on is None:
            return untested("whether dropout was on")
        return fault(DROPOUT) if was_on else Fit()

    def _size(self) -> Fit:
        if self._replayed:
            return Fit()
        move, shadow = self._moves[0][0], self._shadow
        ratio = float(move.step.norm() / move.eta / (shadow.step.norm() / shadow.eta + 1e-300))
        if self._is_too_long(move):
            return fault(
                f"the steps are longer than a step size of {move.eta:.3g} allows. Record with the run's own "
                "step size and local_steps, and mind that the loss is taken to be a mean, not a sum"
            )
        if shadow.eta and move.round == 0 and ratio < 1 / _SLACK and self._is_untrained(move):
            return _step_size(move, move.eta * ratio)
        return untested("the step size, beyond its order of magnitude")

    def _is_too_long(self, move: Move) -> bool:
        """Predictions and labels each sum to 1, so the last bias's gradient has an L1 norm of 2 at most."""
        last, training = self._view.model.last, self._training
        if last is None or last.bias is None or not invariants.sums_to_zero(last, self._shadow):
            return False
        reach = training.local_steps / (1 - training.momentum if training.local_steps > 1 else 1)
        longest = 2 * move.eta * abs(last.gain) * reach
        return bool(move.step[last.bias].abs().sum() > longest + 10 * move.blur[last.bias].sum())

    def _is_untrained(self, move: Move) -> bool:
        """A trained model's gradient may be very small, and so may a balanced batch's in few classes."""
        model = self._view.model
        images = torch.rand(1, 8, *model.shape, device=model.device)
        chances = model.logits(move.weights[None].float().to(model.device), images).softmax(2)
        return model.classes > 4 and bool(chances.max() < 3 / model.classes)

    def _order(self) -> Fit:
        told = self._view.start is not None and self._moves[0][0].round == 0
        return (
            Fit() if told or self._replayed else untested("whether agents train before they send, or after")
        )


def adam(view: View, move: Move) -> Fit:
    """Adam's first step moves each weight by the step size, and its next few by about that at most."""
    steps, last = view.training.local_steps, view.model.last
    if last is not None and last.outputs > 2 and move.step.any() and invariants.sums_to_zero(last, move):
        return fault('the optimizer is SGD, not Adam. Record with optimizer="sgd"')
    if move.round:
        return untested("Adam's steps, which takes round 0")
    longest = float(move.step.abs().max()) / move.eta
    if not 0.9 < longest < 1.1 * steps * (1 if steps < 10 else 3):
        return fault(
            f"Adam's first round moves weights by up to {longest * move.eta:.2g}, so the step size or the "
            "local steps are not as declared. Record with the run's own"
        )
    return untested("the rounds after Adam's first")


def noisy(view: View, move: Move) -> Fit:
    """Gradients sum to zero over the classes, so what remains in those sums is the noise alone."""
    rule, last = view.defense.stacked or view.defense, view.model.last
    rest = untested("the steps behind the defense")
    if not rule.defends_gradients or rule.has_target() or last is None or move.round:
        return rest
    real, due = (invariants.class_sums(last, one.step) for one in (move, moves.rehearse(view, move)))
    ratio = float(real.norm() / (due.norm() + 1e-300))
    if len(real) < 16 or abs(math.log(ratio + 1e-300)) < 0.1 + 5 / len(real) ** 0.5:
        return rest
    return fault(
        f"the noise in the steps is {ratio:.2g} times as large as declared. Record with the run's noise, "
        "clip, batch_size and step size"
    )
