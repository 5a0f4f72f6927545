"""Tables and forecasts, on standard output."""

import sys
import textwrap

import rich.console
import rich.progress
import rich.table
from rich import box
from rich.text import Text

from gossipleak.benchmark.reporting.cells import Column, grid
from gossipleak.benchmark.reporting.parts import Table
from gossipleak.benchmark.reporting.publish import Presentation
from gossipleak.benchmark.running.runner import Forecast

_STYLES = {"leaks": "bold red", "bound violated": "bold red", "no leak found": "blue"}
_SPARED = (
    "success_rate",
    "ssim_low",
    "ssim_high",
    "trials",
    "bits_per_value",
    "delta_total",
    "delta_round",
    "agent_accuracy",
)
_SHORT = {
    "reidentified": "re-id",
    "floor_ssim": "floor",
    "accuracy": "acc.",
    "agent_accuracy": "agents' acc.",
}


def _heading(column: Column) -> list[str]:
    return _SHORT.get(column.name, column.heading).split(" ", 1)


def _width(columns: list[Column]) -> int:
    return sum(max(map(len, [*column.texts, *_heading(column)])) + 1 for column in columns)


def _print_table(table: Table, terminal: rich.console.Console) -> None:
    columns = grid(table)
    notes = next((column.texts for column in columns if column.name == "note"), [""] * len(table.frame))
    marks = {note: f"[{number}]" for number, note in enumerate(dict.fromkeys(filter(None, notes)), 1)}
    threats = next((set(column.texts) - {""} for column in columns if column.name == "threat"), set())
    columns = [x for x in columns if x.name != "note" and (x.name != "threat" or len(threats) > 1)]
    columns += [Column("note", "", False, [marks.get(note, "") for note in notes])] if marks else []
    for name in _SPARED:  # the files have every column; a narrow window gets the main ones
        if terminal.is_terminal and _width(columns) > terminal.width:
            columns = [column for column in columns if column.name != name]
    drawn = rich.table.Table(box=box.SIMPLE_HEAD, padding=0, show_edge=False)
    for column in columns:
        drawn.add_column(
            "\n".join(_heading(column)), justify="right" if column.numeric else "left", no_wrap=True
        )
    for texts in zip(*(column.texts for column in columns)):
        drawn.add_row(*(Text(text, _STYLES.get(text, "")) for text in texts))
    terminal.print(
        Text(f"\n{table.title}" + (f" (threat: {min(threats)})" if len(threats) == 1 else ""), "bold")
    )
    rich.console.Console(width=2 * _width(columns) + 10).print(drawn)
    for note in [*(f"{mark} {note}" for note, mark in marks.items()), *table.notes]:
        terminal.print(
            Text(textwrap.fill(note, terminal.width if terminal.is_terminal else 10**4), "dim"),
            soft_wrap=True,
        )


def print_report(presentation: Presentation) -> None:
    if hasattr(sys.stdout, "reconfigure"):
        sys.stdout.reconfigure(errors="replace")  # a name must not fail on a legacy code page
    report, folder, terminal = presentation.report, presentation.folder, rich.console.Console()
    for table in report.tables:
        if len(table.frame) and table.name != "leaderboard":
            _print_table(table, terminal)
    if report.failed:
        logs = f" Tracebacks are in {folder / 'logs'}." if (folder / "logs").is_dir() else ""
        print(f"\n{report.failed:,} failed: the rows above say which.{logs}")
    print(f"\nTables and figures are in {folder}. Start with {folder / 'report.html'}.")


def _duration(seconds: float) -> str:
    return (
        f"{seconds:.0f} s"
        if seconds < 120
        else f"{seconds / 60:.0f} min"
        if seconds < 7200
        else f"{seconds / 3600:,.1f} h"
    )


def print_forecast(forecast: Forecast) -> None:
    print(f"cells   {forecast.size.cells:,}")
    print(f"trials  {forecast.size.trials:,} ({forecast.trials_left:,} still to run)")
    print(f"runs    {forecast.size.runs:,} for accuracy ({forecast.runs_left:,} still to run)")
    print(f"time    about {_duration(forecast.seconds)} with {forecast.workers} process(es) like this one")
    print(f"memory  about {forecast.size.memory / 1e9:.1f} GB a process")
    print(f"disk    about {max(1, forecast.disk / 1e6):,.0f} MB at the peak")
