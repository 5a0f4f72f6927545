"""The README's figures, and the tuned suites, against the committed tables."""

import json
import re
from pathlib import Path

import pandas as pd
import pytest

ROOT = Path(__file__).parents[1]
THRESHOLDS = {"D-PSGD (no defense)": ("dpsgd", "")} | {
    f"ternary, r = {r}": ("ternary", r) for r in (2, 10, 50)
}


def table(suite, name="summary"):
    return pd.read_csv(ROOT / "results" / suite / f"{name}.csv").astype(object).fillna("")


def one(suite, name="summary", **wanted):
    rows = table(suite, name)
    (row,) = rows[(rows[list(wanted)] == pd.Series(wanted)).all(axis=1)].itertuples()
    return row


def line(*cells):
    return f"| {' | '.join(cells)} |"


def small_victim_lines():
    for label, (defense, r) in THRESHOLDS.items():
        who = {"defense": defense, "r": r, "threat": "eavesdropper", "attack_options": ""}
        dlg = one("paper-dlg", model="lenet", attack="dlg", **who)
        tracking = one("adaptive", model="mlp", setting="", victim_images=1, attack="tracking", **who)
        cells = [(f"{x.mse:.3f}", f"{x.ssim:z.2f}", f"{x.reidentified:.0%}") for x in (dlg, tracking)]
        yield line(label, *cells[0], *cells[1])


def ordinary_lines():
    for label, (defense, r) in (THRESHOLDS | {"DP-SGD, proven ε = 3": ("gaussian", "")}).items():
        span, membership, canary = (
            one("ordinary", name, model="mlp", setting="", defense=defense, r=r)
            for name in ("summary", "membership", "canaries")
        )
        figures = membership.auc, canary.epsilon_lower, span.accuracy
        yield line(label, f"{span.recovered:.1%}", *(f"{figure:.2f}" for figure in figures))


def test_the_readmes_tables_are_those_of_the_reference_results():
    text = (ROOT / "README.md").read_text("utf-8")
    with_figures = re.findall(r"^\|.*\| \d[\d.]*%? \|$", text, re.MULTILINE)
    assert with_figures == [*small_victim_lines(), *ordinary_lines()]


def test_the_readmes_sentences_quote_them_too():
    text = " ".join((ROOT / "README.md").read_text("utf-8").split())
    ternary = {"model": "mlp", "defense": "ternary", "r": 2}
    mlp, lenet = (one("adaptive", "membership", **ternary | {"model": x}).auc for x in ("mlp", "lenet"))
    assert f"AUC {mlp:.2f} on the MLP and {lenet:.2f} on LeNet" in text
    even, uneven = (one("private", defense="private-choco", setting=x) for x in ("", "split=by-label"))
    assert f"accuracy {even.accuracy:.2f} on even data and {uneven.accuracy:.2f}" in text
    assert f"{one('ordinary', 'canaries', **ternary).epsilon_ceiling:.2f} is the most" in text


def kinds(rows):
    """Each row's kind, which is all but its step size, and its options."""
    stacked = "choco-sign", "local=gaussian(epsilon=3), eta=2, gamma=0.8"
    for row in rows.itertuples():
        defense, options = stacked if row.defense == "private-choco" else (row.defense, row.options)
        options = frozenset(filter(None, options.split(", ")))
        others = frozenset(option for option in options if not option.startswith(("eta=", "a1=")))
        uneven = "by-label" in row.setting or row.victim_images == ""  # ordinary agents are tuned there
        yield (row.victim_images, uneven, defense, row.r, others), options


@pytest.mark.parametrize("suite", ["defenses", "private"])
def test_each_defense_runs_at_the_best_step_of_the_same_search(suite):
    best = dict(kinds(table("tuning").sort_values("accuracy")))
    for kind, options in kinds(table(suite)):
        assert options == best[kind], kind


@pytest.mark.parametrize(
    "manifest", sorted(ROOT.glob("results/*/manifest.json")), ids=lambda x: x.parent.name
)
def test_each_result_names_a_clean_commit_and_overrides_nothing(manifest):
    about = json.loads(manifest.read_text("utf-8"))
    assert re.fullmatch("[0-9a-f]{40}", about["commit"])
    assert about["command"].startswith("gossipleak audit") or "--" not in about["command"]
