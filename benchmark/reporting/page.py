"""report.html: one file, which loads nothing."""

import base64
import io
from collections.abc import Iterator, Sequence
from itertools import groupby
from typing import Any

import jinja2
import numpy as np
import pandas as pd
from PIL import Image

from gossipleak.benchmark.reporting import cells, names
from gossipleak.benchmark.reporting.figures.grids import strip
from gossipleak.benchmark.reporting.parts import Report
from gossipleak.benchmark.running.output.stored import Stored, row_key

_ORDER = ("leaderboard", "summary", "membership", "canaries")


def _uri(png: bytes) -> str:
    return "data:image/png;base64," + base64.b64encode(png).decode()


def _png(images: np.ndarray) -> bytes:
    pixels, buffer = np.vstack([strip(images[0]), strip(images[1])]), io.BytesIO()
    Image.fromarray(pixels).save(buffer, "png", optimize=True)
    return buffer.getvalue()


def _cards(stored: Stored, summary: pd.DataFrame) -> Iterator[dict[str, Any]]:
    rows: list[Any] = names.labelled(summary).to_dict("records") if stored.gallery else []
    for row in rows:
        if (images := stored.gallery.get(row_key(row))) is not None:
            yield row | {"r": "none" if pd.isna(row["r"]) else f"{row['r']:g}", "source": _uri(_png(images))}


def render(stored: Stored, report: Report, pictures: Sequence[tuple[str, bytes]]) -> str:
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("gossipleak.benchmark.reporting", "templates"),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    tables = [
        (table, cells.grid(table)) for table in sorted(report.tables, key=lambda x: _ORDER.index(x.name))
    ]
    return environment.get_template("report.html").render(
        about=stored.manifest,
        failed=report.failed,
        findings=[(heading, list(some)) for heading, some in groupby(report.findings, lambda x: x.heading)],
        tables=[(table, columns) for table, columns in tables if columns],
        pictures=[(caption, _uri(png)) for caption, png in pictures],
        cards=list(_cards(stored, report.tables[0].frame)),
    )
