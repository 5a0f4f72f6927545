"""The one way from a name to a file of an output folder.

A folder of results may come from a stranger, so nothing in it is trusted: neither the names that its manifest
and tables list, nor what lies under those names. The folder itself may be a link, which is its user's choice.
"""

import os
import re
import shutil
import stat
from pathlib import Path

from gossipleak.gossip.errors import InputError

# What leaves a folder on some system: a root, a drive, a parent (Windows drops trailing dots and spaces).
_NO_PLAIN_NAME = re.compile(r"[. ]*|.*[\\:\x00-\x1f\ud800-\udfff].*", re.DOTALL)
_JUNCTION = 0xA0000003  # the reparse tag of Windows's other kind of link


def _mode(path: Path) -> int:
    """The type of the entry itself, never of what it points to. Zero if there is none."""
    try:
        status = path.lstat()
    except OSError:
        return 0
    return stat.S_IFLNK if getattr(status, "st_reparse_tag", 0) == _JUNCTION else status.st_mode


def inside(folder: Path, name: str) -> Path:
    """Where `name`, such as "figures/a.png", is in `folder`. Refuses a name that could lead elsewhere.

    The last step may be a link. Replacing or removing the path then affects that link alone.
    """
    steps = name.split("/")
    if any(_NO_PLAIN_NAME.fullmatch(step) for step in steps):
        raise InputError(f"{name[:80]!r} is not a name inside {folder}.")
    parent = folder
    for step in steps[:-1]:
        parent = parent / step
        if (mode := _mode(parent)) and not stat.S_ISDIR(mode):
            raise InputError(
                f"{parent} is a link or a file, and nothing outside {folder} is ever touched. "
                "Remove it, or put a real folder in its place."
            )
    return parent / steps[-1]


def find(folder: Path, name: str) -> Path | None:
    """The path to read `name` from, if that is a plain file which no link leads to."""
    try:
        path = inside(folder, name)
    except InputError:
        return None
    return path if stat.S_ISREG(_mode(path)) else None


def readable(folder: Path, name: str) -> Path:
    """Like `find`, for a file that cannot be done without. A missing one is left to its reader to report."""
    path = inside(folder, name)
    if _mode(path) and not find(folder, name):
        raise InputError(
            f"{path} is a link or no plain file, and nothing outside {folder} is ever read. "
            "Put the file itself in its place."
        )
    return path


def is_shared(path: Path) -> bool:
    """Whether the file has a hard link: a second name, which may be anywhere."""
    return path.lstat().st_nlink > 1


def remove(folder: Path, name: str) -> None:
    """Delete a file, a link or a subfolder, but nothing that a link points to."""
    path = inside(folder, name)
    if stat.S_ISDIR(_mode(path)):
        shutil.rmtree(path, ignore_errors=True)
    else:
        path.unlink(missing_ok=True)


def move(folder: Path, name: str, new_name: str) -> None:
    target = inside(folder, new_name)
    target.parent.mkdir(parents=True, exist_ok=True)
    inside(folder, name).replace(target)


def files(folder: Path) -> list[str]:
    """The names of all the plain files in the folder, at any depth."""
    paths = [Path(parent, entry) for parent, _, entries in os.walk(folder) for entry in entries]
    names = [path.relative_to(folder).as_posix() for path in paths]
    return [name for name in names if find(folder, name)]
