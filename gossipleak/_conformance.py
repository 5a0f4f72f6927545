"""Checks that plug-in authors call from their own tests. Each raises AssertionError with what is wrong."""

import math
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import TypeVar

import torch

from gossipleak.attacks.estimators.readings import KnownBatch
from gossipleak.attacks.interface.attack import Attack
from gossipleak.benchmark.inputs import plan
from gossipleak.benchmark.inputs.suite import reader
from gossipleak.benchmark.judging import audit
from gossipleak.benchmark.reporting import audit_report
from gossipleak.benchmark.running import guard
from gossipleak.benchmark.running.jobs import one_thread
from gossipleak.benchmark.running.output.manifest import Manifest
from gossipleak.benchmark.running.output.stored import Stored
from gossipleak.benchmark.running.trials import Trials
from gossipleak.benchmark.training import utility
from gossipleak.benchmark.training.simulator import World
from gossipleak.gossip.algorithm import DEFENSES
from gossipleak.gossip.defense import Defense
from gossipleak.gossip.draws import Draws
from gossipleak.gossip.threats import Eavesdropper

T = TypeVar("T")
_ROUNDS = 20


def _require(holds: object, message: str) -> None:
    if not holds:
        raise AssertionError(message)


def _tried(action: Callable[[], T]) -> T:
    result = guard.attempt(action)
    if isinstance(result, guard.Failure):
        raise AssertionError(f"{result.status}\n{result.log}")
    return result


def _world(model: str, images: int, rounds: int) -> World:
    suite = {
        "model": model,
        "victim": {"images": images, "pool": "tuning"},
        "training": {"rounds": rounds, "test_images": 100},
    }
    return plan.build(reader.load(suite | {"attacks": []}, {}), []).cells[0].world


def check_attack(attack: Attack | type[Attack], model: str = "mlp") -> None:
    """It runs with no defense, repeats, and gives finite results of the right shape or says what it lacks.

    It is tried with one and two images, under D-PSGD and the ternary algorithm. Its strength is not judged.
    """
    own, threat = attack() if isinstance(attack, type) else attack, Eavesdropper()
    rounds = max(_ROUNDS, getattr(own, "round", 0) + 2)
    for name, images in (("dpsgd", 1), ("dpsgd", 2), ("ternary", 1)):
        defense, where = DEFENSES.build(name, {}), f"Under {name} with {images} image(s)"
        needed = min(rounds, _tried(lambda: own.rounds_needed(defense, images, rounds)))  # noqa: B023
        with tempfile.TemporaryDirectory() as scratch, one_thread():
            trials = Trials(_world(model, images, rounds), defense, range(2), Path(scratch), "cpu")
            trials.record(needed, [(threat, own)], whole=False)
            first, again = (trials.attack(threat, own, needed, 2) for _ in range(2))
        for one, other in zip(first, again):
            status = one.record["status"]
            lacks = status.startswith(guard.LACKING) and (name, images) != ("dpsgd", 1)
            _require(status == "ok" or lacks, f"{where}: {status}\n{one.log}")
            scores = [{key: x for key, x in y.record.items() if key in ("mse", "auc")} for y in (one, other)]
            _require(
                scores[0] == scores[1],
                f"{where}, two calls gave different results. Draw from view.generator().",
            )


def _check_send(defense: Defense) -> None:
    state = torch.randn(4, 1000, generator=torch.Generator().manual_seed(0)) / 4
    draws, given = Draws.seeded(4, "conformance"), state.clone()
    message = _tried(lambda: defense.send(given, draws))
    _require(torch.equal(given, state), "send() changed the state that it was given. Work on a copy.")
    if message is None:
        return
    _tried(lambda: message.check(state.shape))
    _require(message.values().isfinite().all(), "send() gave NaN or infinity.")
    again, alone = defense.send(given, draws), defense.send(given[2:3], Draws(draws.keys[2:3]))
    _require(
        again and torch.equal(again.values(), message.values()),
        "send() does not repeat. Take all randomness from `draws`.",
    )
    _require(
        alone and torch.allclose(alone.values(), message.values()[2:3], atol=1e-6),
        "A message depends on other rows of the state. Each row is another agent's: reduce along dim=1.",
    )
    variance = _tried(lambda: defense.message_variance(state[0].clone()))
    _require(
        variance is None or variance.shape == state[0].shape,
        "message_variance() must keep its argument's shape.",
    )


def check_defense(defense: Defense | type[Defense]) -> None:
    """Its messages encode and repeat, agents stay apart, it trains, and its delta survives an audit."""
    own = defense() if isinstance(defense, type) else defense
    factors = _tried(lambda: [float(x) for k in (0, 1, 1000) for x in (own.step(k), own.coupling(k))])
    _require(
        all(0 <= x < math.inf for x in factors) and factors[0],
        "step() and coupling() must be finite, and step(0) positive.",
    )
    _check_send(own)
    batch, draws = (
        KnownBatch(torch.linspace(-1, 1, 400).view(4, -1), torch.ones(4, 1)),
        Draws.seeded(4, "conformance"),
    )
    steps = [_tried(lambda: own.gradient(batch, draws)) for _ in range(2)]
    _require(torch.equal(*steps), "gradient() does not repeat. Take all randomness from `draws`.")
    with one_thread():
        status = _tried(lambda: utility.measure(_world("linear", 1, _ROUNDS), own, 0)).status
    _require(status == "ok", f"Training a linear model {status}. Check the default options.")
    if own.delta_round() is not None:
        about = Manifest(kind="audit", name="", command="")
        games = Stored.of(about, {"trials": audit.play(own, audit.Game((1, 10), 5000))}).tables["trials"]
        for _, row in audit_report.summarize(games).iterrows():
            _require(
                row["verdict"] == audit_report.HOLDS,
                f"Over {row['rounds']} round(s) an audit shows delta >= {row['delta_lower']:.3f}, "
                f"against the {row['delta_proven']:.3f} that delta_round() implies: {row['verdict']}.",
            )
