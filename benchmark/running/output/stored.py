"""What an output folder keeps for good: a manifest, the measured tables and a few images of each row."""

import io
import json
import re
import zipfile
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import tomli_w

from gossipleak.benchmark.inputs.decoding import decode, read_bytes
from gossipleak.benchmark.judging import metrics
from gossipleak.benchmark.judging.columns import CELL, ROW, Spelt
from gossipleak.benchmark.judging.questions import QUESTIONS
from gossipleak.benchmark.judging.reasons import Fault
from gossipleak.benchmark.judging.tables import measured
from gossipleak.benchmark.running.output import csvfile, gate, manifest, upgrade
from gossipleak.benchmark.running.output.atomic import write_atomically
from gossipleak.benchmark.running.output.manifest import Manifest
from gossipleak.gossip.errors import InputError

_LIMIT = 2 * 2**30
_GALLERY, RESOLVED = "gallery.npz", "resolved.toml"
_NO_RUN = {"status": Fault.CRASHED.status("runs.csv has no row for it"), "reason": Fault.CRASHED}
_IMAGES = re.compile(r"store/\w+\.npz")
RowKey = tuple[str, ...]


def row_key(row: Any, columns: Sequence[str] = ROW) -> RowKey:
    return tuple(x if isinstance(x := row[column], str) else f"{x:.6g}" for column in columns)


def _read_gallery(raw: bytes) -> tuple[dict[RowKey, np.ndarray], bool]:
    """The rows' images that are whole, and whether all are."""
    gallery, keys = {}, None
    with suppress(Exception), np.load(io.BytesIO(raw)) as file:  # zipfile, zlib and NumPy raise many kinds
        keys = [tuple(map(str, key)) for key in json.loads(file["rows"].item())]
        for place, key in enumerate(keys):
            with suppress(Exception):
                images = file[f"arr_{place}"]
                pair, _, channels, _, _ = images.shape
                if (pair, images.dtype) == (2, np.uint8) and channels in (1, 3) and images.size:
                    gallery[key] = images
    return gallery, keys is not None and len(gallery) == len(keys)


def _without_runs(table: pd.DataFrame, runs: pd.DataFrame) -> pd.DataFrame:
    """The first row of each cell that `runs` lacks."""
    known = {row_key(row, CELL) for row in runs.to_dict("records")}
    cells = table.drop_duplicates(CELL)
    return cells.loc[[row_key(row, CELL) not in known for row in cells.to_dict("records")]]


def _columns(about: Manifest) -> dict[str, list[str]]:
    """Of each table. From here on, the users' metrics have their headings too."""
    for name, higher_leaks in about.metrics.items():
        metrics.define(name, higher_leaks, about.glossary.get("metrics", {}).get(name, "").rstrip("."))
    return measured(about.kind, about.metrics if about.kind == "attack" else ())


def _stored_trial(folder: Path, place: str) -> Path | None:
    """Backups share files through hard links, so such a file counts, but only if it is a trial's."""
    path = gate.find(folder, place)
    if path is None or not gate.is_shared(path):
        return path
    try:
        with zipfile.ZipFile(path) as archive:
            return path if "record.npy" in archive.namelist() else None
    except (OSError, ValueError, NotImplementedError, zipfile.BadZipFile):
        return None


@dataclass(frozen=True)
class Stored:
    manifest: Manifest
    tables: Mapping[str, pd.DataFrame]
    gallery: Mapping[RowKey, np.ndarray] = field(default_factory=dict)  # (truth and guess, n, C, H, W) uint8
    images: Mapping[str, Path] = field(default_factory=dict)  # where each trial's `images` file is now
    damage: tuple[str, ...] = ()  # what a report has to do without
    damaged_files: Mapping[str, bytes] = field(default_factory=dict)  # to be kept as they are

    @classmethod
    def of(
        cls,
        about: Manifest,
        rows: Mapping[str, Sequence[Mapping[str, Any]]],
        gallery: Mapping[RowKey, np.ndarray] | None = None,
    ) -> "Stored":
        """Rounded as the files round, so that a report made later is the same as one made now."""
        tables = {
            name: csvfile.loads(csvfile.dumps(csvfile.of_rows(rows.get(name, []), columns)), columns, name)
            for name, columns in _columns(about).items()
        }
        cells = (cell for table in rows.values() for row in table for cell in row.values())
        options = {str(cell): cell.values for cell in cells if isinstance(cell, Spelt)}
        return cls(about.model_copy(update={"options": options}), tables, gallery or {})

    @classmethod
    def load(cls, folder: Path) -> "Stored":
        gate.readable(folder, manifest.NAME)
        about, tables = manifest.read(folder), {}
        if not measured(about.kind):
            raise InputError(f"{folder} holds an attack on a recording, which has no truth and so no report.")
        for name, columns in _columns(about).items():
            path = gate.readable(folder, f"{name}.csv")
            count = about.counts.get(name, 0)
            text = decode(read_bytes(path, _LIMIT), str(path)) if count else ",".join(columns)
            tables[name] = csvfile.loads(text, columns, str(path))
            if len(tables[name]) != count or (count and text[-1] not in "\r\n"):
                raise InputError(f"{path} is cut short or was edited. Restore it, or run its suite again.")
        about, tables = upgrade.to_today(about, tables)
        for name, table in tables.items():
            if strange := set(table.get("question", [])) - QUESTIONS.keys():
                raise InputError(
                    f"{folder / name}.csv has the unknown question {min(strange)!r}. Restore the file, "
                    "or upgrade gossipleak."
                )
        places = filter(_IMAGES.fullmatch, tables["trials"].get("images", []))
        images = {place: file for place in places if (file := _stored_trial(folder, place))}
        stored = cls(about, tables, images=images)._with_gallery(gate.readable(folder, _GALLERY))
        return replace(stored, damage=tuple(stored._faults()))

    def _with_gallery(self, path: Path) -> "Stored":
        if not path.exists():
            return self
        raw = read_bytes(path, _LIMIT)
        gallery, whole = _read_gallery(raw)
        kept = b"" if gate.is_shared(path) else raw  # a hard link may lead to any file of the user's
        return replace(self, gallery=gallery, damaged_files={} if whole else {_GALLERY: kept})

    def _faults(self) -> Iterator[str]:
        for name in self.damaged_files:
            yield f"{name} is damaged, so pictures are missing. Restore it, or run its suite again."
        if self.manifest.kind != "attack":
            return
        for name, table in self.tables.items():
            for defense in _without_runs(table, self.tables["runs"])["defense"].unique():
                yield (
                    f"{name}.csv has rows of {defense!r} that match none in runs.csv, so they lack an "
                    "accuracy. If you renamed something, do so in every table."
                )
        rows = {row_key(row) for row in self.tables["trials"].drop_duplicates(ROW).to_dict("records")}
        if strays := self.gallery.keys() - rows:
            yield f"{len(strays)} row(s) of {_GALLERY} match none in trials.csv, so pictures are missing."

    def for_report(self) -> "Stored":
        """With its damage among the cautions, and a failed run for each attacked cell that has none."""
        if not self.damage:
            return self
        tables = dict(self.tables)
        for table in (table for table in self.tables.values() if "question" in table):
            lone = _without_runs(table, tables["runs"])
            failed = lone[CELL].assign(training_rounds=lone["rounds"], trial=0, **_NO_RUN)
            tables["runs"] = (
                pd.concat([tables["runs"], failed], ignore_index=True) if len(lone) else tables["runs"]
            )
        about = self.manifest.model_copy(update={"cautions": [*self.manifest.cautions, *self.damage]})
        return replace(self, manifest=about, tables=tables)

    def without_images(self) -> "Stored":
        trials = self.tables["trials"]
        trials = trials.assign(images="") if "images" in trials else trials
        return replace(self, tables={**self.tables, "trials": trials}, images={})

    def files(self) -> dict[str, bytes | str]:
        """By name; all but the manifest and the trials' own images."""
        kept = {name: frame for name, frame in self.tables.items() if len(frame) or name == "trials"}
        files: dict[str, bytes | str] = {f"{name}.csv": csvfile.dumps(frame) for name, frame in kept.items()}
        if "parts" in self.manifest.suite:
            files[RESOLVED] = tomli_w.dumps({k: x for k, x in self.manifest.suite.items() if k != "resolved"})
        if self.gallery:
            buffer = io.BytesIO()
            np.savez_compressed(buffer, *self.gallery.values(), rows=json.dumps(list(self.gallery)).encode())
            files[_GALLERY] = buffer.getvalue()
        return files | dict(self.damaged_files)

    def copy_images(self, folder: Path) -> None:
        for place, source in self.images.items():
            if not gate.find(folder, place):
                write_atomically(folder, place, source.read_bytes())


def merge(results: Mapping[str, Stored]) -> Stored:
    """One result whose `run` column says which of the named ones each row is from."""
    about = manifest.merge({name: one.manifest for name, one in results.items()})

    def label(name: str, inner: str) -> str:
        return f"{name}/{inner}" if inner else name

    tables = {}
    for table in measured(about.kind):
        frames = [
            one.tables[table].assign(run=[label(name, inner) for inner in one.tables[table]["run"]])
            for name, one in results.items()
        ]
        tables[table] = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
    gallery = {
        (label(name, k[0]), *k[1:]): x for name, one in results.items() for k, x in one.gallery.items()
    }
    images = {key: x for one in results.values() for key, x in one.images.items()}
    return Stored(
        about, tables, gallery, images, tuple(text for one in results.values() for text in one.damage)
    )
