import math

import pandas as pd
import pytest

from gossipleak.benchmark.judging.ranking import Entrant, ranked
from gossipleak.benchmark.reporting.figures.series import pareto_front


def entrant(name, reidentified, attack="tracking", **changes):
    """`reidentified` is an interval."""
    row = {
        "defense": name,
        "control": name == "dpsgd",
        "verdict": "leaks",
        "victim_images": 1,
        "accuracy": 0.9,
    }
    row |= {"saturated": 0, "useful": 1, "learns": 1, "accuracy_low": math.nan, "accuracy_high": math.nan}
    leak = {"question": "rebuilding", "attack": attack, "reidentified": sum(reidentified) / 2}
    leak |= dict(zip(["reidentified_low", "reidentified_high"], reidentified))
    blank = ["recognized", "auc", "recognized_low", "recognized_high", "auc_low", "auc_high"]
    return Entrant(row | changes, pd.DataFrame([row | leak | dict.fromkeys(blank, math.nan) | changes]))


def ranks(*entrants):
    rows = ranked([*entrants, entrant("dpsgd", (0.8, 1))])
    return [(row["defense"], row["unranked"] or row["rank"]) for row in rows]


def test_a_difference_that_may_be_luck_ranks_nothing_above_no_defense():
    lucky = entrant("lucky", (0.6, 0.9), accuracy=0.95, ssim=0.3, epsilon_lower=0.1)
    assert ranks(lucky, entrant("better", (0.1, 0.4))) == [("better", 1), ("dpsgd", 2), ("lucky", 2)]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"attack": "dlg"}, "not attacked by tracking"),
        ({"useful": 0}, "of no use here"),
        ({"verdict": "no verdict"}, "no verdict"),
        ({"saturated": 1}, "saturated"),
    ],
)
def test_what_gets_no_rank_stands_last_with_its_reason(changes, reason):
    assert ranks(entrant("mine", (0, 0.1), **changes)) == [("dpsgd", 1), ("mine", reason)]


def test_proofs_rank_by_epsilon_then_by_accuracy_and_a_false_claim_last():
    def proven(name, epsilon, accuracy):
        return entrant(
            name, (0, 0.1), verdict="leaks within bound", epsilon_proven=epsilon, accuracy=accuracy
        )

    others = proven("a", 3, 0.8), proven("b", 2.999, 0.81), proven("c", 3, 0.9), proven("d", 1, 0.7)
    found = ranks(entrant("false", (0, 0.1), verdict="bound violated"), *others)
    assert found == [("d", 1), ("c", 2), ("b", 3), ("a", 3), ("dpsgd", 5), ("false", 6)]


def test_a_front_takes_only_sure_gains():
    points = [(0.9, 0.9, 0.8, 1.0), (0.85, 0.75, 0.6, 0.85), (0.8, 0.2, 0.1, 0.3), (0.7, 0.5, 0.4, 0.6)]
    assert pareto_front(pd.DataFrame(points, columns=["x", "y", "low", "high"]))["x"].tolist() == [0.8, 0.9]


def test_training_alone_stands_beside_every_defense_and_marks_those_below_it(run):
    suite = {
        "victim.images": 200,
        "attacks": [{"name": "membership", "reference_steps": 0}],
        "trials": 1,
        "training.rounds": 60,
    }
    results = run(suite | {"defenses": [{"name": "dp-sgd", "noise": 30}]})
    alone = run(suite | {"defenses": ["alone"]}, out="alone").tables["runs"].query("defense == 'alone'")
    assert set(results.tables["membership"]["alone_accuracy"]) == {alone["agent_accuracy"].item()}
    assert results.tables["membership"]["useful"].tolist() == [1, 0]
    assert results.tables["leaderboard"]["unranked"].tolist() == ["", "of no use here"]
    for file in ("leaderboard.md", "membership.tex", "report.html"):
        text = (results.folder / file).read_text()
        assert ("of no use here" in text, "train alone, and so send nothing" in text) == (True, True)
