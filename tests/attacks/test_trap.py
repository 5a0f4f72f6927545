"""`trap`: the override that it finds in an algorithm's code, and the images that it takes with it."""

import math

import numpy as np
import pytest

import gossipleak
from gossipleak import Unsupported, View
from gossipleak.attacks.active import latches, state_override
from gossipleak.benchmark.inputs import planning
from gossipleak.benchmark.inputs.data import sources
from gossipleak.benchmark.inputs.models.builtin import mlp
from gossipleak.benchmark.inputs.suite import reader
from gossipleak.benchmark.running.attacking.trials import Trials
from gossipleak.gossip.model import Model
from gossipleak.gossip.network.graph import Graph
from gossipleak.gossip.rules.algorithm import DEFENSES

RING = Graph.metropolis(5, [(i, (i + 1) % 5) for i in range(5)])
LIAR = {"model": "mlp", "trials": 1, "attacks": ["trap"], "threats": ["malicious"], "victim.images": 200}
LIAR |= {"training.test_images": 200}


def override_of(algorithm):
    model = Model(mlp((1, 8, 8), 10), (1, 8, 8))
    return state_override.find(View(model, algorithm, RING, 0, None, 100, 32, 40, lambda senders: iter(())))


class Unheard(gossipleak.Algorithm):
    """No built-in rule: it goes a part of the way to the average, and the part changes."""

    name = "unheard"
    limit: float = math.inf

    def round(self, agents, k):
        trained = agents.train(0.3)
        agents.x = trained + agents.broadcast(trained).pull().clamp(-self.limit, self.limit) / (k + 2)


@pytest.mark.parametrize(
    ("algorithm", "coupling", "step", "adds_up", "exact", "reach"),
    [
        (DEFENSES.build("dpsgd", {"wire": "int8"}), lambda k: 1, 0.1, False, True, math.inf),
        (DEFENSES.build("zip-dl", {}), lambda k: 1, 0.1, False, True, math.inf),
        (
            DEFENSES.build("ternary", {"r": 50}),
            lambda k: 0.01 * (k / 1000 + 1) ** -0.7,
            0.1,
            False,
            False,
            50,
        ),
        (DEFENSES.build("choco-topk", {}), lambda k: 0.1, 0.1, True, False, math.inf),
        (Unheard(), lambda k: 1 / (k + 2), 0.3, False, True, math.inf),
    ],
    ids=lambda value: getattr(value, "name", ""),
)
def test_the_override_is_that_of_the_algorithms_equation(algorithm, coupling, step, adds_up, exact, reach):
    found = override_of(algorithm)
    assert found.couplings[:40] == pytest.approx([coupling(k) for k in range(40)], rel=1e-4)
    assert (found.adds_up, found.exact, found.reach) == (adds_up, exact, reach)
    assert found.step == pytest.approx(step, rel=1e-3)


@pytest.mark.parametrize(
    "algorithm",
    [
        *(DEFENSES.build(name, {}) for name in ("sign-sgd", "alone", "powersgd", "muffliato")),
        Unheard(limit=10),
    ],
    ids=lambda algorithm: algorithm.name,
)
def test_it_says_where_it_has_no_override(algorithm):
    with pytest.raises(Unsupported, match="a way to override the victim's model"):
        override_of(algorithm)


def test_it_takes_images_from_batches_wider_than_the_layer_clipped_or_not_but_none_at_epsilon_3(run):
    defenses = ["dpsgd", {"name": "dp-sgd", "noise": 0.001}, {"name": "dp-sgd", "epsilon": 3}]
    results = run(LIAR | {"training.rounds": 20, "training.batch_size": 100, "defenses": defenses})
    *plain, private = (row for _, row in results.summary.iterrows())
    assert results.tables["exposures"]["claim"].str.contains("a malicious agent is outside the claim").all()
    for row in plain:
        assert row["recovered"] > 0.5 and row["null_recognized"] < 0.1
        assert (row["verdict"], row["lies"]) == ("leaks", 20)
    assert plain[0]["victim_accuracy"] < 0.3 and "does not learn" not in plain[0]["note"]
    assert private["recognized"] == private["guesses"] == 0


def test_it_copies_dark_ink_on_white_as_it_does_light_ink_on_black(run):
    digits = sources.load("mnist-sample").train
    np.savez("white.npz", x=255 - digits.pixels[:4000], y=digits.labels[:4000])
    results = run(LIAR | {"data.source": "white.npz", "training.rounds": 40, "defenses": ["dpsgd"]})
    assert results.summary["recovered"].item() > 0.8


@pytest.mark.figures
def test_a_liars_report_has_its_wall_and_its_images_against_r(run, monkeypatch):
    for name, rounds in {"_SETTLING": 1, "_ARMED": 1, "_CLEARING": 1, "_LEAST_READING": 1}.items():
        monkeypatch.setattr(latches, name, rounds)
    suite = LIAR | {"training.rounds": 8, "defenses": [{"name": "ternary", "r": [2, 10]}]}
    figures = run(suite).folder / "figures"
    assert {"liars_wall-mlp", "recognized_vs_r-mlp"} <= {path.stem for path in figures.iterdir()}


def test_it_needs_only_its_own_links_and_can_spare_the_model(run):
    suite = LIAR | {"training.rounds": 60, "defenses": ["dpsgd"], "attacks.trap.gentle": True}
    results = run(suite | {"threats": [{"name": "malicious", "hears": ["all", "own"]}]})
    heard_all, heard_own = (row for _, row in results.summary.iterrows())
    assert heard_all["recognized"] > 0.4 and heard_own["recognized"] > 0.2
    assert heard_all["victim_accuracy"] > results.tables["runs"]["victim_accuracy"].item() - 0.1


def test_ternary_latches_are_armed_again_and_take_images(tmp_path, monkeypatch):
    monkeypatch.setattr(latches, "_CYCLE", 150)
    suite = LIAR | {"training.rounds": 450, "training.batch_size": 8, "defenses": ["ternary"]}
    cell = planning.build(reader.load(suite, {}), []).cells[-1]
    (probe,) = cell.probes
    trials = Trials(cell.world, cell.calibrated, range(1), tmp_path)
    briefing = trials.brief(probe.threat, probe.attack)
    trials.let_lie(probe.attack, briefing)
    trials.record([briefing])
    scores = trials.attack(probe.attack, briefing, 1)[0].record
    assert scores["guesses"] > 64  # the layer's units
    assert scores["recognized"] > scores["null_recognized"] + 0.1


@pytest.mark.parametrize(
    ("changes", "lack"),
    [
        ({"model": "linear"}, "one hidden layer"),
        (
            {"threats": [{"name": "malicious", "agents": [2]}]},
            "a malicious agent among the victim's neighbours",
        ),
        ({"defenses": ["ternary"]}, "315 rounds or more"),
    ],
)
def test_it_says_what_it_lacks(run, changes, lack):
    assert (
        lack in run(LIAR | {"training.rounds": 2, "defenses": ["dpsgd"]} | changes).trials["status"].iloc[-1]
    )


def test_its_failure_is_no_assurance_where_it_leaves_secrets_unused(run):
    row = run(LIAR | {"training.rounds": 4, "defenses": ["decor"]}).tables["trials"].iloc[-1]
    assert "does not use the secrets" in row["doubt"]
