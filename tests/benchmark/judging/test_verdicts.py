"""Wrong verdicts in either direction, each as a rule and as a suite."""

import math
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import torch

import gossipleak
from gossipleak.attacks.interface.read_plan import Doubt
from gossipleak.benchmark.judging.questions import QUESTIONS
from gossipleak.benchmark.judging.verdicts import Standing, judge, learning_fault, refutable

pytestmark = pytest.mark.usefixtures("example_plugins")


OK = {"status": "ok", "usable": 1, "reason": "", "victims": math.nan}


def bounds(epsilon):
    return {"epsilon": epsilon, "epsilon_delta": 1e-5, "epsilon_swap": math.nan}, 0.05


def images(hits, count=100, epsilon=math.nan, **columns):
    usual = {
        "held": 1,
        "ssim": 0.3,
        "floor_ssim": 0.4,
        "chance": 0.01,
        "candidates": 100,
        "null_recognized": math.nan,
    }
    usual |= {"residual": 0.0, "gradient_norm": 1.0, "reidentified": 1.0 * (np.arange(count) < hits)}
    return QUESTIONS["rebuilding"].evidence(pd.DataFrame(OK | usual | columns), *bounds(epsilon))


def members(auc, count=10, epsilon=math.nan, **columns):
    table = OK | {"auc": [auc] * count, "members": 200, "non_members": 200} | columns
    rates = dict.fromkeys(["tpr_at_1pct", "tpr_at_01pct"], math.nan)
    return QUESTIONS["members"].evidence(pd.DataFrame(table | rates), *bounds(epsilon))


def coins(right, guesses=200, epsilon=math.nan):
    return QUESTIONS["coins"].evidence(
        pd.DataFrame(OK | {"right": [right], "guesses": guesses, "canaries": 400}), *bounds(epsilon)
    )


def verdict(own, control=None, **standing):
    return judge(own, control or images(30), Standing(**standing)).verdict


def test_a_leak_must_beat_chance_at_one_in_a_thousand():
    # Of 100 trials at 1%, 5 hits or more have probability 0.0034, and 6 or more 0.00053.
    assert [verdict(images(hits)) for hits in (5, 6)] == ["no leak found", "leaks"]
    # With ten trials of 200 against 200, the standard error is 0.00913.
    assert [verdict(members(auc)) for auc in (0.5, 0.527, 0.529)] == ["no leak found"] * 2 + ["leaks"]
    assert [verdict(coins(right, 400)) for right in (200, 235)] == ["no leak found", "leaks"]


def test_no_leak_found_states_its_upper_bound():
    found = images(0, 16)
    assert found.bound == pytest.approx(1 - 0.05 ** (1 / 16))
    assert (
        judge(found, images(30), Standing()).note == "this attack re-identified less than 18% of the images"
    )


@pytest.mark.parametrize(
    ("own", "reason"),
    [
        (images(1, 1), "too few trials"),
        (images(0, 8), "too few trials"),
        (images(0, 1, held=500), "too few trials"),
        (images(0, usable=[1] * 5 + [0] * 95), "too few trials"),
        (members(0.5, members=1, non_members=1), "too few trials"),
        (members(0.5, count=1), "too few trials"),
        (coins(10, 20), "too few trials"),
        (images(0, usable=0), "nothing usable"),
        (members(0.5, usable=0), "nothing usable"),
        (members(0.3), "under 0.5"),
        (images(0, status=["error: boom"] + ["ok"] * 99), "boom (1 of 100)"),
        (images(0, status="needs messages"), "needs messages"),
        (images(0, reason="unreadable"), "cannot read"),
    ],
)
def test_assurance_needs_evidence(own, reason):
    ruling = judge(own, images(30), Standing())
    assert (ruling.verdict, reason in ruling.note) == ("no verdict", True)


def test_a_control_and_useful_training_come_before_assurance():
    assert verdict(images(1), images(1)) == "control failed"
    assert verdict(images(1), fault="it diverged") == "does not learn"
    assert verdict(images(1), failure="error: boom") == "no verdict"
    assert verdict(images(30), images(1), fault="it diverged") == "leaks"


@pytest.mark.parametrize(("accuracy", "fault"), [(0.14, "guessing"), (0.69, "three quarters"), (0.71, "")])
def test_a_defense_must_keep_three_quarters_of_the_gain(accuracy, fault):
    own, control = (
        pd.DataFrame(
            {
                "defense": ["any"],
                "status": "ok",
                "reason": "",
                "accuracy": x,
                "agent_accuracy": 0.1,
                "guessing": 0.1,
            }
        )
        for x in (accuracy, 0.9)
    )
    found = learning_fault(own, control)
    assert (fault in found, bool(found)) == (True, bool(fault))


def test_a_leak_is_set_against_the_proven_bound():
    found = [verdict(coins(200, epsilon=x), epsilon=x, proven=x) for x in (1, 8, 50)]
    assert found == ["bound violated", "leaks within bound", "leaks"]
    assert verdict(images(100, epsilon=1), epsilon=1) == "bound violated"
    assert verdict(images(7, epsilon=1), epsilon=1, proven=1) == "leaks within bound"
    assert verdict(members(0.99, epsilon=0.5), epsilon=0.5) == "bound violated"


@pytest.mark.parametrize("reach", [math.nan, 0, 60])
def test_a_claim_is_no_bound_however_far_an_audit_reaches(reach):
    ruling = judge(images(100), images(100), Standing(epsilon=8, refutable=reach))
    assert (ruling.verdict, "not confirmed" in ruling.note) == ("leaks", True)


def test_an_audit_reaches_no_further_than_it_does_with_no_defense():
    own, perfect, weak = coins(110), coins(200), coins(150)
    assert refutable(own, perfect) == pytest.approx(own.ceiling) == perfect.least_epsilon
    assert refutable(own, weak) == weak.least_epsilon < 1
    assert refutable(replace(own, doubt=Doubt.UNREADABLE), perfect) == refutable(own, None) == 0


@pytest.mark.parametrize("control", [members(1.0, 3, members=1, non_members=50), images(1, 1), coins(8, 8)])
def test_a_control_that_lacks_only_trials_says_so(control):
    ruling = judge(control, control, Standing())
    assert (ruling.verdict, ruling.note.startswith("too few trials")) == ("no verdict", True)


@pytest.mark.parametrize(
    ("columns", "reason"),
    [({"gradient_norm": 1e-6}, "vanished"), ({"held": 64}, "too large"), ({"residual": 0.9}, "diverged")],
)
def test_a_failed_control_is_diagnosed(columns, reason):
    failed = images(0, **columns)
    assert reason in judge(failed, failed, Standing()).note


def test_a_zero_step_hides_nothing(run):
    table = run({"defenses": ["gossip-first"], "attacks": ["dlg", "tracking"], "trials": 2}).summary
    assert (table["ssim"] > 0.99).all()


def test_rescaled_messages_get_the_verdict_of_the_plain_ones(run):
    defenses = [{"name": "ternary", "r": 2}, {"name": "unit-ternary", "r": 2}]
    table = run({"model": "mlp", "trials": 4, "defenses": defenses, "attacks": ["tracking"]}).summary
    assert set(table["verdict"]) == {"leaks"}
    assert table["ssim"][2] > table["ssim"][1] - 0.1


def test_no_defense_does_not_look_safer_than_ternary_with_minibatches(run):
    defenses = [{"name": "dpsgd", "eta": 0.03}, {"name": "ternary", "a1": 3}]
    suite = {"model": "mlp", "trials": 1, "victim.images": 16, "training": {"rounds": 100, "batch_size": 2}}
    none, ternary = run(suite | {"defenses": defenses, "attacks": ["tracking"]}).summary.itertuples()
    assert (none.rounds, none.ssim > ternary.ssim) == (100, True)


@pytest.mark.parametrize("noise", [0, 1e-4])
def test_messages_that_the_estimator_cannot_read_give_no_verdict(run, noise):
    suite = {
        "trials": 10,
        "defenses": [{"name": "belated", "noise": noise, "late": 30}],
        "attacks": ["tracking", "analytic"],
    }
    rows = run(suite).summary.iloc[2:]
    assert set(rows["verdict"]) == {"no verdict"}
    assert rows["note"].str.contains("cannot read").all()


@pytest.mark.parametrize(
    "suite",
    [
        {"attacks": ["label-only"], "trials": 30},
        {
            "attacks": ["not-mine"],
            "trials": 4,
            "threats": ["colluding"],
            "network.topology": "complete",
            "data.resize": 28,
        },
    ],
)
def test_attacks_that_read_no_message_find_no_leak(run, suite):
    blind = {"defenses": ["alone"], "victim.labels": "granted", "training.rounds": 2}
    assert "leaks" not in set(run(suite | blind).tables["leaderboard"]["verdict"])


@pytest.mark.parametrize("with_control", [True, False])
def test_a_crash_of_any_attack_bars_no_leak_found(run, with_control):
    @gossipleak.register
    class Crashing(gossipleak.attacks.Analytic):
        name = "crashing"

        def invert(self, view, estimate):
            if with_control or view.defense.name != "dpsgd":
                return torch.tensor(torch.nan)
            return super().invert(view, estimate)

    results = run(
        {"trials": 12, "attacks": ["analytic", "crashing"], "defenses": [{"name": "ternary", "r": 10}]}
    )
    assert results.summary["verdict"][2] == "no leak found"
    assert results.tables["leaderboard"].set_index("defense").loc["ternary", "verdict"] == "no verdict"


def test_an_attack_that_ignores_what_insiders_know_gives_no_assurance(run):
    @gossipleak.register
    class Outsider(gossipleak.attacks.Analytic):
        name = "outsider"

        def estimate(self, view):
            return super().estimate(view)

    suite = {"trials": 12, "attacks": ["outsider"], "defenses": [{"name": "ternary", "r": 10}]}
    rows = run(suite | {"threats": ["eavesdropper", "colluding"]}).summary.iloc[2:]
    assert rows["verdict"].tolist() == ["no leak found", "no verdict"]
    assert "insiders" in rows["note"].iloc[1]
