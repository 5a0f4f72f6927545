"""Whether the closed-form estimators may be used on an algorithm. It is found by trying the algorithm's code."""

import torch
from torch import Tensor

from gossipleak.attacks.interface.view import Unsupported
from gossipleak.gossip.algorithm import Algorithm
from gossipleak.gossip.batches import KnownBatch
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.draws import Draws
from gossipleak.gossip.local_training import LocalTraining
from gossipleak.gossip.options import fresh

_ROWS, _CALLS = 64, 4  # of `send`, over which its mean is taken
_BIAS = 0.05  # of a message's size, that the closed forms can bear


def _probe(rows: int = 1) -> Tensor:
    return (torch.randn(1, 4096, generator=torch.Generator().manual_seed(0)) / 8).repeat(rows, 1)


def rule_of(algorithm: Algorithm) -> Defense:
    if not isinstance(algorithm, Defense):
        raise Unsupported("an algorithm of the form of `Defense`")
    return algorithm


def sends_exactly(defense: Defense) -> bool:
    message = fresh(defense).send(_probe(), Draws.seeded(1, "probe"))
    if message is None:
        raise Unsupported("messages, and this defense sends none")
    return not defense.incremental and torch.equal(message.values(), _probe())


def _steps(defense: Defense, turns: tuple[int, ...]) -> list[Tensor]:
    """The steps along one gradient, time after time. Equal turns get equal draws."""
    steps, rules = [], [fresh(rule) for rule in (defense.stacked, defense) if rule]
    for turn in turns:
        step = _probe()
        for rule in rules:
            step = rule.gradient(KnownBatch(step, torch.ones(1, 1)), Draws.seeded(1, "probe", turn))
        steps.append(step.clone())
    return steps


def steps_plainly(defense: Defense) -> bool:
    """Whether a step is a multiple of the gradient, with nothing added or left out."""
    (step,) = _steps(defense, (0,))
    return bool(torch.cosine_similarity(step, _probe()).abs() > 1 - 1e-6)


def drops_values(defense: Defense) -> bool:
    return any(rule.drops_values() for rule in (defense.stacked, defense) if rule)


def _reads_the_state(defense: Defense) -> bool:
    """Whether a message's mean is the state; or for corrections, whether they bring the copy nearer."""
    state, sender = _probe(_ROWS), fresh(defense)
    messages = [sender.send(state.clone(), Draws.seeded(_ROWS, "probe", call)) for call in range(_CALLS)]
    if all(message is None for message in messages):
        return True  # the estimators then say that they lack messages
    errors = torch.cat([message.values() - state for message in messages if message is not None])
    size = state[0].square().sum()
    if defense.incremental:
        return bool(errors.square().sum(1).mean() < size)
    gains = errors @ state[0] / size
    gain_is_one = gains.mean().abs() <= _BIAS + 4 * gains.std() / len(gains) ** 0.5
    one, other = errors[::2].mean(0), errors[1::2].mean(0)
    chance = 4 * (one * other).norm()  # of their inner product, if the errors have no mean
    return bool(gain_is_one and one @ other <= _BIAS * size + chance)


def follows_the_rule(algorithm: Algorithm, training: LocalTraining) -> bool:
    """Whether it is `Defense`'s one step, with messages that read the state and no memory of its own."""
    if not isinstance(algorithm, Defense) or type(algorithm).round is not Defense.round or not training.plain:
        return False
    try:
        return torch.equal(*_steps(algorithm, (0, 0))) and _reads_the_state(algorithm)
    except Exception:  # code that needs the real model's size, for one
        return False
