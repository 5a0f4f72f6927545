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

ORDINARY = {
    "D-PSGD (no defense)": {"defense": "dpsgd", "options": "eta=0.3"},
    "sent in bfloat16": {"options": "wire=bfloat16, eta=0.3"},
    "pruning": {"defense": "pruning"},
    "Zip-DL": {"defense": "zip-dl"},
    "ternary, r = 2": {"defense": "ternary", "r": 2},
    "ternary, r = 50": {"defense": "ternary", "r": 50},
    "DP-SGD, proven ε = 3": {"defense": "gaussian"},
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
    for model, labels in (("LeNet", list(THRESHOLDS)), ("MLP", list(THRESHOLDS)[:3])):
        for label in labels:
            defense, r = THRESHOLDS[label]
            row = one("quick", "thresholds", model=model.lower(), defense=defense, r=r)
            pairs = (row.dlg_mse, row.dlg_ssim), (row.tracking_mse, row.tracking_ssim)
            cells = ["|" if mse == "" else f"{mse:.3f} | {ssim:z.2f}" for mse, ssim in pairs]
            yield line(model, label, *cells, f"{row.accuracy:.2f}")


def ordinary_lines():
    def share(row, column):
        return f"{getattr(row, column):.0%}" + "?" * (getattr(row, f"{column}_verdict") == "no verdict")

    for label, who in ORDINARY.items():
        row = one("leaderboard", "standings", **who)
        images = share(row, "recognized_listener"), share(row, "recognized_liar")
        figures = f"{row.auc:.2f}", f"{row.bits_per_value:.2g}"
        yield line(label, *images, *figures, f"{row.accuracy:.2f}")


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
    assert f"accuracy {even.accuracy:.2f} on IID data and {uneven.accuracy:.2f}" in text
    lied_to = [one("liar", defense="ternary", r=r, attack_options="") for r in (2, 10, 50)]
    taken = [round(2000 * (row.recognized - row.null_recognized)) for row in lied_to]
    assert f"recognizes {min(taken)} to {max(taken)} of 2,000 images" in text
    low, high = (one("whole-run", defense="ternary", r=r).recognized for r in (2, 10))
    assert f"recognizes {low:.0%} of them at r = 2 and {high:.0%} at r = 10" in text
    steps = table("local-steps")
    sgd, adamw = steps.loc[steps["setting"].str.contains("local_steps=24"), "recognized"]
    assert f"{sgd:.0%} of 200 images are recognized under SGD, and {adamw:.0%} under AdamW" in text
    photo = one("photos", setting="", victim_images=1, options="eta=0.01")
    assert f"ResNet-18 at SSIM {photo.ssim:.2f}" in text


def kinds(rows):
    """Each row's kind, which is all but its step size, and its options."""
    stacked = "choco-sign", "local=gaussian(epsilon=3), eta=2, gamma=0.8"
    for row in rows.itertuples():
        is_stack = row.defense == "private-choco" and row.victim_images == ""
        defense, options = stacked if is_stack else (row.defense, row.options)
        options = frozenset(filter(None, options.split(", ")))
        others = frozenset(option for option in options if not option.startswith(("eta=", "a1=")))
        yield (row.victim_images, defense, row.r, others), options


def test_each_private_defense_runs_at_the_best_step_of_the_same_search():
    search = table("tuning")
    tried = list(zip(kinds(search), search["accuracy"]))
    for kind, options in kinds(table("private")):
        own = {steps: accuracy for (other, steps), accuracy in tried if other == kind}
        assert own[options] == max(own.values()), kind


def test_each_ranked_defense_runs_at_the_smallest_step_within_two_points_of_its_best():
    search = table("tuning")  # a defense's steps stand in rising order
    tried = list(zip(kinds(search), search["accuracy"]))
    for kind, options in kinds(table("leaderboard")):
        own = {steps: accuracy for (other, steps), accuracy in tried if other == kind}
        assert len(own) == 3
        assert options == next(steps for steps in own if own[steps] >= max(own.values()) - 0.02), kind


@pytest.mark.parametrize(
    "manifest", sorted(ROOT.glob("results/*/manifest.json")), ids=lambda x: x.parent.name
)
def test_each_result_names_a_clean_commit_and_overrides_nothing(manifest):
    about = json.loads(manifest.read_text("utf-8"))
    assert re.fullmatch("[0-9a-f]{40}", about["commit"])
    assert about["command"].startswith("gossipleak audit") or "--" not in about["command"]
