"""The table with one row for each defense, and the card's first lines, against the tables behind them."""

from pathlib import Path

import pytest

import gossipleak
from gossipleak.benchmark import road
from gossipleak.benchmark.running.output.stored import Stored

LISTENERS = ["span", {"name": "membership", "reference_steps": 5}, {"name": "canary", "canaries": 100}]
SUITE = {
    "model": "mlp",
    "trials": 1,
    "card": True,
    "beside": ["dpsgd"],
    "data.resize": 10,
    "victim.images": 100,
    "training": {"rounds": 12, "test_images": 200, "batch_size": 8},
    "defenses": [{"name": "dpsgd", "wire": "float16"}, {"name": "gaussian", "epsilon": 3}],
    "parts": [{"attacks": LISTENERS}, {"attacks": ["hush"], "threats": ["malicious"], "training.rounds": 8}],
}


def test_each_defense_has_one_row_with_its_worst_leaks_and_its_honest_accuracy(root, cli):
    results = gossipleak.run(SUITE, plugins=[root / "examples/lying_attack.py"], out="out", jobs=1)
    tables = {name: frame.set_index(["defense", "options"]) for name, frame in results.tables.items()}
    standings, summary = tables["standings"], tables["summary"]
    assert len(standings) == len(set(standings.index)) == 3
    listened, lied = (summary[summary["attack"] == name] for name in ("span", "hush"))
    expected = {
        "recognized_listener": listened["recognized"],
        "recognized_liar": lied["recognized"],
        "auc": tables["membership"]["auc"],
        "epsilon_lower": tables["canaries"]["epsilon_lower"],
        "accuracy": listened["accuracy"],
        "bits_per_value": listened["bits_per_value"],
    }
    for column, values in expected.items():
        assert standings[column].to_dict() == pytest.approx(values.to_dict(), nan_ok=True), column
    assert lied["accuracy"].tolist() != listened["accuracy"].tolist()
    assert standings["recognized_listener_verdict"].to_dict() == listened["verdict"].to_dict()
    assert standings.loc[("gaussian", "epsilon=3"), "epsilon"] == pytest.approx(3, abs=0.01)

    assert results.table()["recognized_liar"].tolist() == standings["recognized_liar"].tolist()
    names = {text.get_text() for text in results.plot().axes[0].texts}
    assert names == {"D-PSGD (no defense)", "D-PSGD, sent in float16", "DP-SGD, epsilon 3"}
    latex = Path("out/standings.tex").read_text()
    assert all(f" {cell} " in latex for cell in ("bits", "acc.", "AUC", "16", "3"))
    assert all("active" in Path("out", name).read_text() for name in ("standings.tex", "report.html"))

    first = " ".join(cli("report", "out").stdout.splitlines()[:8])
    own = summary.loc[[("dpsgd", "wire=float16")]].query("verdict == 'leaks'")
    assert "D-PSGD, sent in float16: leaks." in first
    assert f"A large victim's images: {own['recognized'].max():.0%} recognized at worst; leaks to " in first
    assert ("malicious neighbour" in first) == ("hush" in set(own["attack"]))
    accuracy = standings["accuracy"]
    assert (
        f"accuracy {accuracy['dpsgd', 'wire=float16']:.1%} (no defense: {accuracy['dpsgd', '']:.1%})" in first
    )
    assert "16 bits for each weight (no defense: 32)" in first


def test_a_defense_that_was_not_asked_everything_is_not_ranked(root):
    stored = Stored.load(root / "tests/fixtures/v3-attack")
    audits = stored.tables["canary_trials"]
    stored.tables["canary_trials"] = audits[audits["defense"] != "gaussian"]
    tables = {table.name: table.frame for table in road.presented(stored, Path()).report.tables}
    assert sorted(tables["standings"]["options"]) == ["", "wire=bfloat16"]


def test_a_miss_on_messages_that_nothing_hides_is_marked_as_no_assurance(root):
    stored = Stored.load(root / "results/leaderboard")
    trials = stored.tables["trials"]
    trials.loc[trials["defense"] == "powersgd", "reason"] = ""  # as if the attack had trusted its miss
    tables = {table.name: table.frame for table in road.presented(stored, Path()).report.tables}
    own = tables["summary"].query("defense == 'powersgd' and attack == 'unmix'")
    assert (own["verdict"].item(), own["hides"].item()) == ("no leak found", 0)
    marks = tables["standings"].set_index("defense")["recognized_listener_verdict"]
    assert (marks["powersgd"], marks["gaussian"]) == ("no verdict", "no leak found")
