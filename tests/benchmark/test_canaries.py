"""The arithmetic of the one-run audit, and of the ROC."""

import math

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import special, stats

from gossipleak.benchmark.judging import canaries, roc
from gossipleak.benchmark.training import planting
from gossipleak.gossip.errors import InputError


@pytest.mark.parametrize(("right", "guesses"), [(75, 100), (290, 300), (300, 300)])
def test_without_delta_the_bound_is_the_log_odds_of_clopper_and_pearson(right, guesses):
    accuracy = stats.beta.ppf(0.05, right, guesses - right + 1)
    assert canaries.epsilon_lower(right, guesses, 1000, 0) == pytest.approx(special.logit(accuracy))


def test_delta_adds_its_term_for_every_canary():
    chance = special.expit(canaries.epsilon_lower(75, 100, 1000, 1e-4))
    exactly = [math.comb(100, w) * chance**w * (1 - chance) ** (100 - w) for w in range(101)]
    slope = max(sum(exactly[75 - i : 75]) / i for i in range(1, 76))
    assert sum(exactly[75:]) + 2 * 1000 * 1e-4 * slope == pytest.approx(0.05)
    assert canaries.ceiling(300, 1000, 1e-5) < canaries.ceiling(300, 1000, 0)
    assert canaries.ceiling(300, 1000, 1) == canaries.epsilon_lower(50, 100, 100, 0) == 0


def test_randomized_response_is_overrated_no_more_often_than_the_confidence_allows():
    counts = np.arange(101)
    bounds = np.array([canaries.epsilon_lower(int(right), 100, 100, 1e-5) for right in counts])
    assert 0.02 < stats.binom.pmf(counts, 100, special.expit(1))[bounds > 1].sum() <= 0.05


@given(st.lists(st.tuples(st.integers(0, 3), st.booleans()), min_size=1), st.randoms())
def test_ties_never_beat_any_way_of_breaking_them(pairs, random):
    scores, coins = (np.array(column) for column in zip(*pairs))
    guesses = random.randint(0, len(pairs))
    broken = scores + np.array([random.random() / 2 for _ in pairs])
    assert canaries.right_guesses(scores, coins, guesses) <= coins[np.argsort(-broken)[:guesses]].sum()


def test_the_highest_scores_are_the_guesses_and_a_nan_is_never_right():
    coins = np.array([True, False, True, False])
    assert canaries.right_guesses(np.array([4.0, 1, 3, 2]), coins, 2) == 2
    assert canaries.right_guesses(np.array([np.nan, 1, 3, 2]), coins, 2) == 1
    assert canaries.right_guesses(np.zeros(4), coins, 2) == 0


def test_impossible_counts_are_refused():
    with pytest.raises(InputError, match="right <= guesses"):
        canaries.epsilon_lower(11, 10, 100, 0)
    with pytest.raises(InputError, match="5 guesses"):
        canaries.right_guesses(np.zeros(4), np.zeros(4), 5)


def test_worst_case_canaries_are_distinct_images_of_every_class():
    images, labels = planting.worst_case(200, (3, 7, 9), 4, np.random.default_rng(0))
    assert (images.shape, images.dtype, images.min(), images.max()) == ((200, 3, 7, 9), np.float32, 0, 1)
    assert len(np.unique(images, axis=0)) == 200
    assert set(labels) == {0, 1, 2, 3}


def test_the_roc_of_two_normals_is_the_textbook_one():
    others = stats.norm.ppf((np.arange(100_000) + 0.5) / 100_000)
    expected = stats.norm.sf(stats.norm.isf(roc.FALSE_RATES) - 2)
    assert roc.curve(others + 2, others) == pytest.approx(expected, abs=2e-3)
    assert roc.auc(others + 2, others) == pytest.approx(stats.norm.cdf(2 / math.sqrt(2)), abs=1e-4)
    assert (roc.auc(np.zeros(5), np.zeros(5)), roc.true_positives(np.zeros(5), np.zeros(5))) == (0.5, 0)
