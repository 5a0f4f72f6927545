from itertools import pairwise

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from skimage.metrics import structural_similarity

import gossipleak
from gossipleak.benchmark.inputs.data.roles import Roles
from gossipleak.benchmark.judging import intervals, scoring, verdicts


@pytest.fixture
def judge(world):
    scene = world({})
    roles = Roles(scene.data, scene.setup)
    return lambda trial: scoring.Judge(
        scene.data, roles.pool, roles.deal(trial).shards[0], np.random.default_rng(trial)
    )


def test_the_table_agrees_with_the_stored_images(run):
    results = run({"victim.images": 2})
    for row in results.trials.itertuples():
        with np.load(results.folder / row.images) as file:
            truth, guess = file["truth"], file["guess"]
        assert truth.shape == guess.shape == (2, 1, 28, 28)
        assert 0 <= guess.min() <= guess.max() <= 1
        assert row.mse == pytest.approx(((truth - guess) ** 2).mean(), rel=1e-4)
        assert row.ssim == pytest.approx(
            np.mean([structural_similarity(a[0], b[0], data_range=1) for a, b in zip(truth, guess)]), abs=1e-5
        )
    assert results.summary["ssim"].tolist() == pytest.approx(
        results.trials.groupby("defense")["ssim"].mean().tolist()
    )
    assert (
        results.trials.groupby("trial")["floor_ssim"].nunique().eq(1).all()
    )  # the same victims in every cell


@given(st.permutations(range(5)))
def test_a_batch_is_clamped_and_matched_whatever_its_order(order):
    truth = np.random.default_rng(0).random((5, 1, 8, 8)).round()
    assert gossipleak.score(truth, 3 * truth[order] - 1)["mse"] == 0


def test_the_truth_is_reidentified_and_a_tie_is_a_miss(judge):
    one = judge(0)
    assert (one.candidates, one.chance) == (100, 0.01)
    assert one.score(one.truth).reidentified == 1
    assert one.score(np.zeros_like(one.truth)).reidentified == 0
    assert not scoring.picks_first(one.truth, np.concatenate([one.truth, one.truth]))
    assert not scoring.picks_first(one.truth * np.nan, np.concatenate([one.truth, 1 - one.truth]))


def test_a_guess_that_saw_nothing_is_at_chance_and_the_floor_is_the_class_mean(judge):
    judges = [judge(trial) for trial in range(200)]
    assert sum(a.score(b.truth).reidentified for a, b in pairwise(judges)) <= 7
    assert np.mean([one.floor_ssim for one in judges]) == pytest.approx(0.39, abs=0.04)
    assert np.mean([one.floor_mse for one in judges]) == pytest.approx(0.052, abs=0.008)


@given(st.lists(st.integers(0, 9), min_size=1), st.lists(st.integers(0, 9), min_size=1))
def test_auc_is_the_mann_whitney_statistic(members, others):
    expected = np.mean([(a > b) + (a == b) / 2 for a in members for b in others])
    assert scoring.auc(np.array(members), np.array(others)) == pytest.approx(expected)


def test_the_true_positive_rate_allows_one_false_positive_in_a_hundred():
    assert scoring.true_positives(np.array([197, 197.5, 500, 0]), np.arange(200)) == 0.5


def test_intervals_equal_scipys():
    x = [0.2, 0.5, 0.4, 0.45]
    assert intervals.mean_interval(x, 0, 1) == pytest.approx(
        tuple(stats.ttest_1samp(x, 0).confidence_interval())
    )
    for hits in (0, 7, 20):
        assert intervals.rate_interval(hits, 20) == pytest.approx(
            tuple(stats.binomtest(hits, 20).proportion_ci())
        )


def evidence(hits, count=100, **columns):
    usual = {
        "status": "ok",
        "victim_images": 1,
        "ssim": 0.3,
        "floor_ssim": 0.4,
        "chance": 0.01,
        "candidates": 100,
        "residual": 0.0,
        "gradient_norm": 1.0,
    }
    return verdicts.of_reconstruction(
        pd.DataFrame({"reidentified": np.arange(count) < hits} | usual | columns)
    )


def test_verdicts_follow_the_rules_of_scoring():
    leak, none, lacking = evidence(30), evidence(3), evidence(0, status="needs messages")
    assert verdicts.judge(leak, none, "", "")[0] == "leaks"
    assert verdicts.judge(none, leak, "", "") == ("no leak found", "")
    assert verdicts.judge(none, none, "", "")[0] == "control failed"
    assert verdicts.judge(none, leak, "it diverged", "")[0] == "does not learn"
    assert verdicts.judge(lacking, leak, "", "") == ("no verdict", "needs messages (100 of 100)")
    assert verdicts.judge(none, leak, "", "error: boom")[0] == "no verdict"


@pytest.mark.parametrize(
    ("columns", "reason"),
    [
        ({"gradient_norm": 1e-6}, "vanished"),
        ({"victim_images": 64}, "too large"),
        ({"residual": 0.9}, "diverged"),
    ],
)
def test_a_failed_control_is_diagnosed(columns, reason):
    failed = evidence(0, **columns)
    assert reason in verdicts.judge(failed, failed, "", "")[1]


def test_the_papers_literal_constants_do_not_learn(run):
    suite = {
        "model": "mlp",
        "training.rounds": 100,
        "defenses": [{"name": "ternary", "r": 10, "a1": 1, "a2": 1}],
    }
    assert run(suite).summary["verdict"].tolist() == ["leaks", "does not learn"]


def test_a_defense_is_rated_by_its_strongest_attack(run):
    results = run({"model": "mlp", "training.rounds": 150, "attacks": ["analytic", "tracking"]})
    assert results.summary["verdict"].tolist()[2:] == ["no leak found", "leaks"]
    best = results.tables["leaderboard"].set_index("defense").loc["ternary"]
    assert (best["attack"], best["verdict"]) == ("tracking", "leaks")
