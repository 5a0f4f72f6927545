"""Calling attacks so that a faulty one fails its own trials and nothing else."""

import errno
import random
import traceback
from bdb import BdbQuit
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from functools import partial
from typing import Any, TypeVar

import numpy as np
import torch

from gossipleak.attacks.interface.attack import Attack
from gossipleak.attacks.interface.preparing import prepared
from gossipleak.attacks.interface.view import Unsupported, View
from gossipleak.benchmark.judging import questions
from gossipleak.benchmark.judging.questions.question import InvalidAnswer
from gossipleak.benchmark.judging.reasons import Fault
from gossipleak.benchmark.training.simulator import Truth

T = TypeVar("T")


@dataclass(frozen=True)
class Failure:
    fault: Fault
    detail: str
    log: str = ""
    error: BaseException | None = field(default=None, compare=False)  # for a debugger, in this process alone

    def __reduce__(self) -> tuple[Any, ...]:
        return Failure, (self.fault, self.detail, self.log)

    @property
    def status(self) -> str:
        return self.fault.status(self.detail)


def attempt(action: Callable[[], T]) -> T | Failure:
    try:
        return action()
    except Unsupported as error:
        return Failure(Fault.LACKING, str(error), error=error)
    except BdbQuit:
        raise KeyboardInterrupt from None  # whoever quits the debugger wants the run to end
    except (Exception, SystemExit) as error:
        if isinstance(error, OSError) and error.errno in (errno.ENOSPC, errno.EDQUOT, errno.EFBIG):
            raise  # the machine's fault, and the run can resume
        kind = "" if isinstance(error, InvalidAnswer) else f"{type(error).__name__}: "
        return Failure(Fault.CRASHED, " ".join(f"{kind}{error}".split())[:160], traceback.format_exc(), error)


@contextmanager
def seeded(seed: int) -> Iterator[None]:
    """A plug-in may draw from the global generators, and must still repeat."""
    states = random.getstate(), np.random.get_state()
    gpus = range(torch.cuda.device_count()) if torch.cuda.is_initialized() else ()
    with torch.random.fork_rng(devices=gpus):
        torch.default_generator.manual_seed(seed)
        torch.cuda.manual_seed_all(seed)  # which waits for the first use of a GPU, and starts none
        random.seed(seed)
        np.random.seed(seed % 2**32)
        try:
            yield
        finally:
            random.setstate(states[0])
            np.random.set_state(states[1])


def prepare(attack: Attack, view: View) -> View:
    if type(attack).prepare is Attack.prepare:  # seeding and unpacking nothing would add 3% to DLG's time
        return view
    with seeded(view.generator("prepare").initial_seed()):
        return prepared(attack, view)


def answers(attack: Attack, views: Sequence[View], truths: Sequence[Truth] = ()) -> list[Any | Failure]:
    """All trials at once if the attack can; one by one if it cannot, or to find which of them fail.

    `truths` are those of the views' trials, from which the question makes its handouts. A recording has none.
    """
    question = questions.put_to(attack)

    def ask(rows: slice) -> list[Any]:
        handouts = [question.handout(truth) for truth in truths[rows]]
        ready = list(map(partial(prepare, attack), views[rows]))
        with seeded(views[rows][0].generator("global").initial_seed()):
            return list(question.ask(attack, ready, handouts))

    if len(views) > 1 and question.takes_many(attack):
        together = attempt(partial(ask, slice(None)))
        if not isinstance(together, Failure):
            return together
    alone = [attempt(partial(ask, slice(row, row + 1))) for row in range(len(views))]
    return [answer if isinstance(answer, Failure) else answer[0] for answer in alone]
