"""The command `prove`: each defense's claim against the bound that is derived from its code."""

import math
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import pandas as pd

from gossipleak.benchmark.inputs import planning
from gossipleak.benchmark.inputs.attack_plan import Cell, Plan, settings
from gossipleak.benchmark.inputs.suite import reader
from gossipleak.benchmark.inputs.suite.schema import Setup
from gossipleak.benchmark.judging import proofs
from gossipleak.benchmark.judging.columns import Row
from gossipleak.benchmark.judging.evidence import joined
from gossipleak.benchmark.reporting.parts import Column, Sheet
from gossipleak.benchmark.running import guard, naming
from gossipleak.benchmark.running.jobs import one_thread
from gossipleak.benchmark.running.output import csvfile
from gossipleak.benchmark.running.output.atomic import slug, write_atomically
from gossipleak.defenses.derivation.derive import Derivation
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.network.threats import Eavesdropper, Threat
from gossipleak.gossip.rules.bounds import ExampleBound

FILE = "proofs.csv"
_COLUMNS = [
    "model",
    "setting",
    "victim_agent",
    "defense",
    "options",
    "threat",
    "epsilon",
    "delta",
    "epsilon_derived",
    "confirmed",
    "note",
]
_ASSUMED = (
    "A derived epsilon is an upper bound for adding or removing one of the victim's examples, against that "
    f"threat, at the claim's delta or else at {proofs.DELTA:g}. It assumes exact arithmetic and ideal random "
    "numbers, and that the agents' sizes are public. A claim that is not confirmed may still be true."
)


def _row(cell: Cell, derivation: Derivation, threat: Threat) -> Row:
    exposure = cell.facts.exposure(threat, derivation.batches)
    claim = guard.attempt(lambda: cell.calibrated.bound_against(exposure))
    if isinstance(claim, guard.Failure):
        raise InputError(
            f"{cell.defense.name} cannot state its bound: {claim.status}. Fix its example_bound."
        )
    target = getattr(cell.defense.local or cell.defense, "epsilon", None)
    if claim is None and cell.defense.has_target() and threat == Eavesdropper():
        claim = ExampleBound(target or 0, proofs.DELTA)
    proof = proofs.check(derivation, threat, claim)
    unchecked = "its trade-off curve is not checked" if proof.confirmed and claim and claim.curve else ""
    return {
        "victim_agent": cell.facts.victim,
        "threat": naming.threat_name(threat),
        "epsilon": claim.epsilon if claim else math.nan,
        "delta": claim.delta if claim else proofs.DELTA,
        "epsilon_derived": proof.derived,
        "confirmed": proof.confirmed,
        "note": joined(proof.obstacle, unchecked),
    }


def _rows(plan: Plan) -> Iterator[Row]:
    _, scenes = naming.scenes([settings(cell.world.setup) for cell in plan.cells], settings(Setup()))
    for cell, scene in zip(plan.cells, scenes):
        derivation = Derivation(cell.calibrated, cell.facts)
        names = scene | naming.defense_columns(cell.defense)
        if pd.notna(names["r"]):
            names["options"] = ", ".join(filter(None, [f"r={names['r']:g}", names["options"]]))
        yield from (names | _row(cell, derivation, threat) for threat in cell.threats or [Eavesdropper()])


def prove(
    suite: str | Path | Mapping[str, Any],
    overrides: Mapping[str, Any],
    plugins: Sequence[str | Path],
    out: str | Path | None,
) -> tuple[pd.DataFrame, Path]:
    """The table, and its file."""
    plan = planning.of(reader.load(suite, overrides), plugins)
    if not isinstance(plan, Plan):
        raise InputError("A convex suite has no examples to prove a bound for. Give an attack suite.")
    folder = Path("runs", f"{slug(plan.suite.name)}-proofs") if out is None else Path(out).expanduser()
    folder.mkdir(parents=True, exist_ok=True)
    with one_thread():
        table = csvfile.of_rows(list(_rows(plan)), _COLUMNS)
    write_atomically(
        folder, FILE, csvfile.dumps(table.assign(confirmed=table["confirmed"].astype(str).str.lower()))
    )
    return table, folder / FILE


def has_unconfirmed(table: pd.DataFrame) -> bool:
    return bool((table["epsilon"].notna() & ~table["confirmed"]).any())


def sheet(table: pd.DataFrame) -> Sheet:
    def figures(name: str, heading: str) -> Column:
        return Column(
            name, heading, "", True, ["none" if pd.isna(one) else f"{one:.4g}" for one in table[name]]
        )

    named = [name for name in _COLUMNS[:6] if name in ("defense", "threat") or table[name].nunique() > 1]
    verdicts = ["yes" if row.confirmed else "no" if row.epsilon >= 0 else "" for row in table.itertuples()]  # type: ignore[operator]
    columns = [Column(name, name.replace("_", " "), "", False, list(map(str, table[name]))) for name in named]
    columns += [
        figures("epsilon", "claimed"),
        figures("epsilon_derived", "derived"),
        Column("confirmed", "confirmed", "", False, verdicts),
    ]
    notes = [
        f"{row.defense}{f' ({row.options})' if row.options else ''}: {row.note}."
        for row in table.itertuples()
        if row.note
    ]
    if (table["defense"] == "dpsgd").any():
        notes.append("dpsgd is decentralized SGD (D-PSGD), which adds no noise. DP-SGD is named gaussian.")
    return Sheet("Claimed and derived epsilon", columns, [*dict.fromkeys(notes), _ASSUMED])
