"""Finding a suite and parsing its text. It imports nothing heavy, so that a slip is refused at once."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

from gossipleak.benchmark.inputs.decoding import read_text
from gossipleak.benchmark.inputs.suite.syntax import parse_toml
from gossipleak.gossip.errors import InputError, unknown

BUILTIN = Path(__file__).with_name("builtin")


def builtin_names() -> list[str]:
    return sorted(path.stem for path in BUILTIN.glob("*.toml"))


def read(source: str | Path | Mapping[str, Any]) -> tuple[str, Mapping[str, Any], Path]:
    """The suite's name, its table, and the folder that its paths are relative to."""
    if isinstance(source, Mapping):
        return "suite", source, Path.cwd()
    path = Path(source).expanduser()
    if isinstance(source, str) and source.lower() in builtin_names():
        path = BUILTIN / f"{source.lower()}.toml"
    elif not path.exists() and path.stem == str(source):
        raise unknown("suite, and no such file:", str(source), builtin_names())
    if not (text := read_text(path, 8 * 2**20)).strip():
        raise InputError(f"{path} is empty. Write at least one key, such as trials = 16.")
    return path.stem, parse_toml(text, str(path)), path.absolute().parent
