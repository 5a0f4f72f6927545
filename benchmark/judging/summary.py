"""A row for each cell from the rows of its trials, and the leaderboard from those."""

import math
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import pandas as pd

from gossipleak.benchmark.inputs.plan import CONTROL
from gossipleak.benchmark.judging import verdicts
from gossipleak.benchmark.judging.columns import BOUNDS, CELL, MEMBERSHIP, PROBE, ROW, SCENE, UTILITY
from gossipleak.benchmark.judging.intervals import mean_interval, rate_interval
from gossipleak.benchmark.judging.verdicts import Evidence

EMPTY_DELTA, EMPTY_EPSILON = 0.995, 20.0
_COUNTS = ["rounds", "trials", "failed"]
_SCORES = [
    *("mse", "mse_low", "mse_high", "psnr", "ssim", "ssim_low", "ssim_high", "success_rate"),
    *("reidentified", "reidentified_low", "reidentified_high", "null_reidentified"),
    *("chance", "candidates", "floor_mse", "floor_ssim"),
]
_MEMBERSHIP = ["auc", "auc_low", "auc_high", *MEMBERSHIP[1:]]
_COSTS = [
    "training_rounds",
    "runs",
    "accuracy",
    "accuracy_low",
    "accuracy_high",
    *UTILITY[1:-1],
    *BOUNDS,
    "guarantee",
]
_RULING = ["verdict", "note"]
Key = tuple[Any, ...]


def groups(frame: pd.DataFrame, columns: list[str]) -> Iterator[tuple[dict[str, Any], pd.DataFrame]]:
    """In order of first appearance; a missing value is a value like any other."""
    for _, rows in frame.groupby(columns, sort=False, dropna=False):
        yield {column: rows[column].iloc[0] for column in columns}, rows


def _key(names: Mapping[str, Any], columns: list[str]) -> Key:
    return tuple(None if pd.isna(names[column]) else names[column] for column in columns)


def _spread(name: str, values: pd.Series, lowest: float = 0, highest: float = 1) -> dict[str, float]:
    low, high = mean_interval(values, lowest, highest)
    return {name: values.mean(), f"{name}_low": low, f"{name}_high": high}


def guarantee(bounds: Mapping[str, Any]) -> str:
    words = []
    if bounds["delta_round"] >= EMPTY_DELTA:
        words.append("the bound on states is empty even for one round")
    elif bounds["delta_total"] >= EMPTY_DELTA:
        words.append("the bound on states holds for one round and is empty over the run")
    elif bounds["delta_total"] >= 0:
        words.append("the bound on states holds over the run")
    if (epsilon := bounds.get("epsilon", math.nan)) >= 0:
        words.append(
            "the bound on examples "
            f"{'is too weak to say anything' if epsilon > EMPTY_EPSILON else 'holds over the run'}"
        )
    return "; ".join(words) or "nothing is proven"


def _costs(runs: pd.DataFrame) -> dict[str, Any]:
    costs = {**runs[UTILITY].mean(), **runs[BOUNDS].max(), **_spread("accuracy", runs["accuracy"])}
    return costs | {
        "training_rounds": runs["training_rounds"].max(),
        "runs": len(runs),
        "guarantee": guarantee(costs),
    }


def _reconstruction_scores(trials: pd.DataFrame) -> dict[str, Any]:
    scores = {
        **trials[["psnr", "chance", "floor_mse", "floor_ssim"]].mean(),
        "candidates": trials["candidates"].min(),
    }
    if (trials["status"] != "ok").all():
        return scores
    # A failed trial has no image to score, but it counts as a miss in every rate.
    hits = trials["reidentified"].sum()
    scores["reidentified_low"], scores["reidentified_high"] = rate_interval(hits, len(trials))
    scores |= {
        "reidentified": hits / len(trials),
        "null_reidentified": trials["null_reidentified"].sum() / len(trials),
    }
    scores |= {"success_rate": (trials["ssim"] >= verdicts.SUCCESS_SSIM).mean()}
    return scores | _spread("mse", trials["mse"]) | _spread("ssim", trials["ssim"], -1)


def _membership_scores(trials: pd.DataFrame) -> dict[str, Any]:
    return {**trials[MEMBERSHIP].mean(), **_spread("auc", trials["auc"])}


class Summarizer:
    def __init__(self, tables: Mapping[str, pd.DataFrame]) -> None:
        self._tables = tables
        self._cells: dict[Key, tuple[dict[str, Any], str, str]] = {}  # costs, learning fault, failure
        for _, scene in groups(tables["runs"], SCENE):
            controls = [runs for _, runs in groups(scene[scene["defense"] == CONTROL], CELL)]
            best = max(controls, key=lambda runs: runs["accuracy"].fillna(0).mean(), default=scene[:0])
            for names, runs in groups(scene, CELL):
                fault = verdicts.learning_fault(runs, best)
                self._cells[_key(names, CELL)] = names | _costs(runs), fault, verdicts.failure(runs)

    def _row(self, cell: Key, own: Evidence | None, control: Evidence | None) -> dict[str, Any]:
        costs, fault, failure = self._cells[cell]
        return costs | dict(zip(_RULING, verdicts.judge(own, control, fault, failure)))

    def _rows(
        self,
        table: str,
        weigh: Callable[[pd.DataFrame], Evidence],
        score: Callable[[pd.DataFrame], dict[str, Any]],
    ) -> list[dict[str, Any]]:
        found = [(names, trials, weigh(trials)) for names, trials in groups(self._tables[table], ROW)]
        controls: dict[Key, Evidence] = {}
        for names, _, evidence in sorted(found, key=lambda entry: entry[2].leaks):
            if names["defense"] == CONTROL:
                controls[_key(names, SCENE + PROBE)] = evidence
        return [
            self._row(_key(names, CELL), evidence, controls.get(_key(names, SCENE + PROBE)))
            | names
            | score(trials)
            | {
                "rounds": trials["rounds"].max(),
                "trials": len(trials),
                "failed": (trials["status"] != "ok").sum(),
            }
            for names, trials, evidence in found
        ]

    def summary(self) -> pd.DataFrame:
        rows = self._rows("trials", verdicts.of_reconstruction, _reconstruction_scores)
        attacked = {
            _key(names, CELL)
            for x in ("trials", "membership_trials")
            for names, _ in groups(self._tables[x], CELL)
        }
        nothing = dict.fromkeys(PROBE, "") | dict.fromkeys(_COUNTS, 0)
        rows += [self._row(cell, None, None) | nothing for cell in self._cells if cell not in attacked]
        return pd.DataFrame(rows, columns=[*ROW, *_COUNTS, *_SCORES, *_COSTS, *_RULING])

    def membership(self) -> pd.DataFrame:
        rows = self._rows("membership_trials", verdicts.of_membership, _membership_scores)
        return pd.DataFrame(rows, columns=[*ROW, *_COUNTS, *_MEMBERSHIP, *_COSTS, *_RULING])


def _strongest(attacks: pd.DataFrame) -> dict[str, Any]:
    # A rate at chance is noise, so SSIM decides among attacks that found no leak.
    order = attacks.assign(
        rank=attacks["verdict"].map(verdicts.STRONGEST_FIRST.index),
        hits=attacks["reidentified"].where(attacks["verdict"] == verdicts.LEAKS, 0),
    ).sort_values(["rank", "hits", "ssim", "auc"], ascending=[True, False, False, False])
    row, silent = (
        order.iloc[0].to_dict(),
        order["verdict"].isin([verdicts.NO_VERDICT, verdicts.NO_CONTROL]).sum(),
    )
    if row["verdict"] == verdicts.NO_LEAK and silent:
        row["note"] = f"{silent} of {len(order)} attacks gave no verdict"
    elif row["verdict"] == verdicts.NO_LEAK and len(order) == 1:
        row["note"] = "no other attack was run"
    return row


def _standing(row: Mapping[str, Any]) -> tuple[float, ...]:
    """No leak found comes first, the more accurate ahead; then leaks, the smaller ahead; then the rest."""
    if row["verdict"] == verdicts.LEAKS:
        return 1, *(0 if pd.isna(row[score]) else row[score] for score in ("reidentified", "ssim", "auc"))
    return 2 * (row["verdict"] != verdicts.NO_LEAK), 0 if pd.isna(row["accuracy"]) else -row["accuracy"]


def leaderboard(summary: pd.DataFrame, membership: pd.DataFrame) -> pd.DataFrame:
    """Each defense's row under its strongest attack, ranked within each scene and threat."""
    columns = [*summary.columns[:-2], "auc", *_RULING]
    everything = pd.DataFrame([*summary.to_dict("records"), *membership.to_dict("records")], columns=columns)
    ranked = []
    for _, scene in groups(everything[everything["attack"] != ""], [*SCENE, "threat"]):
        ranked += sorted((_strongest(attacks) for _, attacks in groups(scene, CELL)), key=_standing)
    return pd.DataFrame(ranked, columns=columns)
