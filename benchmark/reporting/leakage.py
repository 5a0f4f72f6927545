"""The words and marks that go with a measured leak."""

from collections.abc import Iterable

from gossipleak.benchmark.judging import metrics, verdicts
from gossipleak.benchmark.judging.columns import Row
from gossipleak.benchmark.judging.questions.one_run_audit import CEILING, UNREAD
from gossipleak.benchmark.reporting import phrases

OF_MANY = ("recognized", "recovered")  # the measures of attacks that pick images out of a large set
CLAIMED = " (claimed)"
_MARK_NOTES = {
    "?": "?: the attack reached no verdict, or also fails with no defense. The number does not show privacy.",
    "*": "*: the defense does not learn.",
    "!": "!: of no use here, since agents that train alone are more accurate.",
    "^": "^: near the most that this audit can measure, so the true epsilon may be much larger.",
    "~": "~: the audit could not read the messages, so the number says nothing about the defense.",
    CLAIMED: "(claimed): a plug-in's own word, which is not confirmed.",
}


def mark(verdict: str, learns: float = 1) -> str:
    """What follows a figure that is no assurance. A small leak is none if the defense does not learn."""
    if verdict == verdicts.NO_LEARNING or (verdict in verdicts.LEAKING and learns == 0):
        return "*"
    return "?" if verdict in verdicts.UNDECIDED else ""


def qualifier(column: str, row: Row) -> str:
    """What follows a figure that must not be taken at its face value."""
    if column == "epsilon_lower":
        return {CEILING: "^", UNREAD: "~"}.get(row.get("audit_limit", ""), "")
    if column in ("epsilon", "epsilon_swap"):
        is_claim = verdicts.unconfirmed(row[column], row["epsilon_proven"])
        return CLAIMED if is_claim else ""
    return "!" if column == "accuracy" and row.get("useful") == 0 else ""


def mark_notes(figures: Iterable[str]) -> list[str]:
    """What the marks on these figures mean."""
    used = "".join(figures)
    return [note for sign, note in _MARK_NOTES.items() if sign in used]


def _value(row: Row) -> str:
    value = row[row["measure"]]
    return phrases.percent(value) if metrics.of(row["measure"]).is_share else f"{value:.2f}"


def in_short(row: Row) -> str:
    """The row's own measure for a grid's cell, or nothing if it has none."""
    return row["measure"] and metrics.of(row["measure"]).cell.format(_value(row))


def feat(row: Row) -> str:
    """What its attack did, to follow the attack's name."""
    return metrics.of(row["measure"]).feat.format(_value(row)) if row["measure"] else "gave no result"
