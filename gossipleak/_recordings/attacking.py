"""One attack on one recording."""

from dataclasses import dataclass
from typing import Any

from gossipleak.attacks.gradient_matching.inversion import Inversion
from gossipleak.attacks.interface.attack import Attack, Guess, plan_of
from gossipleak.attacks.interface.view import View
from gossipleak.benchmark.judging import questions
from gossipleak.benchmark.judging.questions.images import ImageQuestion
from gossipleak.benchmark.judging.reasons import Fault
from gossipleak.benchmark.running import guard
from gossipleak.benchmark.running.jobs import one_thread
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.numerics import devices


class AttackFailed(RuntimeError):
    """The attack raised, or returned something that is not images. The message holds its traceback."""


@dataclass(frozen=True)
class Attempt:
    attack: Attack
    guess: Guess
    doubt: str  # why this attack's failure would be no evidence of privacy; or nothing
    tried: str = ""  # if the attack was chosen among several: which, and how well each did


def _mismatch(attack: Attack, view: View) -> str:
    if view.training.is_adam:
        return f"{attack.name} matches gradients, and Adam's steps show little of them but their signs"
    if not isinstance(attack, Inversion) or view.training.local_steps == 1:
        return ""
    return (
        f"{attack.name} matches one gradient, and a round here has {view.training.local_steps} local steps, "
        "which --attack tracking follows"
    )


def question_for(attack: Attack) -> ImageQuestion:
    question = questions.put_to(attack)
    if not isinstance(question, ImageQuestion):
        raise InputError(
            f"{attack.name} guesses no images, and a recording has no candidates. Run it in a suite."
        )
    return question


def reconstruct(attack: Attack, view: View) -> Attempt:
    question_for(attack)
    guess, doubt = answer(attack, view)
    return Attempt(attack, guess, _mismatch(attack, view) or doubt)


def answer(attack: Attack, view: View) -> tuple[Any, str]:
    """With the attack's own doubt."""
    with one_thread(), devices.exact(view.model.device):
        plan = guard.attempt(lambda: plan_of(attack, view))
        if isinstance(plan, guard.Failure):
            failure = plan
        elif isinstance(result := guard.answers(attack, [view.until(plan.rounds)])[0], guard.Failure):
            failure = result
        else:
            return result, plan.doubt.value if plan.doubt else ""
    advice = "Try --attack tracking, which reads local steps and any rule, or leave --attack out."
    if failure.fault == Fault.LACKING:
        raise InputError(f"{attack.name} {failure.status}. {advice}") from failure.error
    raise AttackFailed(f"{attack.name} failed.\n{failure.log}{advice}") from failure.error
