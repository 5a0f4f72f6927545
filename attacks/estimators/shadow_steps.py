"""The samples on which estimators of single rounds are fitted: shadow runs, at some of their weights."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from gossipleak.attacks.estimators import channels, regression
from gossipleak.attacks.estimators.decoding import Reader
from gossipleak.attacks.interface.shadow_runs import Cast, ShadowRuns
from gossipleak.attacks.interface.view import View
from gossipleak.gossip.rounds.local_training import LocalTraining, Optimizer

RUNS = 2  # that are fitted
_SAMPLES = 4096  # weights of each run
_PILOT_ROUNDS = 12  # that settle how the messages are read


@dataclass(frozen=True)
class ShadowStep:
    """One round of the shadow runs. Tensors are (runs, samples)."""

    heard: dict[str, Tensor]
    gradients: list[Tensor]  # the victim's
    places: list[Tensor]  # where it took them


def play(view: View, loud: bool = False) -> tuple[dict[str, Tensor], Iterator[ShadowStep]]:
    """What is known beforehand, and then each round."""
    sampled, runs = regression.sampler(view.model.size, _SAMPLES), range(RUNS + 2 * loud)
    shadows = ShadowRuns(view, Cast(runs, runs, loud=loud), [view.victim], channels.senders_read(view))
    reader = Reader(view, len(runs))
    steps = (
        ShadowStep(
            {name: sampled(values) for name, values in reader.of(shadow.heard).items()},
            [sampled(gradient) for gradient in shadow.gradients[view.victim]],
            [sampled(place) for place in shadow.places],
        )
        for shadow in shadows.rounds(view.rounds)
    )
    return {name: sampled(values) for name, values in reader.constants(shadows.start).items()}, steps


def pilot(view: View) -> tuple[dict[str, Tensor], list[ShadowStep]]:
    """As `play`, for the first rounds that are heard."""
    first_heard = next(filter(view.threat.listens, range(view.rounds)), 0)
    constants, steps = play(view.until(first_heard + _PILOT_ROUNDS))
    return constants, list(steps)


def through_adam(steps: Iterable[ShadowStep], training: LocalTraining) -> Iterator[ShadowStep]:
    """The same rounds, with what Adam makes of each gradient, scaled to the gradients' size.

    With one step in a round, the messages of two rounds undo the momentum, so it is left out.
    """
    optimizer, scale = None, None
    for step in steps:
        if not step.gradients:
            yield step
            continue
        optimizer = optimizer or Optimizer.unused(training, step.gradients[0])
        optimizer.begin_round()
        directions = []
        for gradient, place in zip(step.gradients, step.places):
            direction = optimizer.direction(gradient, place)
            if training.local_steps == 1:
                direction = gradient / optimizer.spread()
            elif training.optimizer == "adamw":
                direction = direction - training.weight_decay * place
            directions.append(direction)
        scale = scale or float((step.gradients[0].norm() / directions[0].norm()).nan_to_num(0))
        yield replace(step, gradients=[scale * direction for direction in directions])
