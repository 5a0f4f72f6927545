"""When two names in a file, of agents or of classes, are the same name."""

import re
import unicodedata
from collections.abc import Iterable

from gossipleak.gossip.errors import InputError

_RAW_BYTE = re.compile("[\udc80-\udcff]")  # how `decoding.read_table` keeps a letter of a legacy code page
# Windows's Latin, Cyrillic and Greek code pages all keep capitals 32 places before the small letters.
_SMALL = bytes(byte + 32 if 0xC0 <= byte <= 0xDF else byte for byte in range(256)).lower()
_MISSING = re.compile(r"[-\u2013\u2014?.]*|nan|NaN|NA|None|\\N|(?i:null|n/a|<na>|#n/a|#[a-z/0]+[!?])")


def plain(name: str) -> str:
    """The name in one Unicode form, without invisible marks or extra spaces."""
    visible = "".join(letter for letter in name if unicodedata.category(letter) != "Cf")
    return " ".join(unicodedata.normalize("NFKC", visible).split())


def is_missing(name: str) -> bool:
    """Whether this is what a spreadsheet, pandas, R or a database writes for an empty cell."""
    return _MISSING.fullmatch(plain(name)) is not None


def _caseless(name: str) -> str:
    if not _RAW_BYTE.search(name):
        return plain(plain(name).casefold())
    return name.encode(errors="surrogateescape").translate(_SMALL).decode("ascii", "surrogateescape")


def caseless(names: Iterable[str], where: str) -> dict[str, str]:
    """For each name, a form that only its other spellings share, in any letter case."""
    forms = {name: _caseless(name) for name in names}
    first: dict[str, str] = {}
    for name, form in forms.items():
        other = first.setdefault(form, name)
        # In an East Asian code page, bytes that look like a change of case are another character.
        if other != name and _RAW_BYTE.search(name) and not re.search("[A-Za-z]{2}", name):
            raise InputError(
                f"{where} is in a legacy code page, which leaves it unclear whether {other!a} and {name!a} "
                "are one name. Save it as UTF-8."
            )
    return forms
