"""Bringing results of an earlier format to today's."""

import pandas as pd

from gossipleak.benchmark.running.output.manifest import Manifest

_UNUSED = "the attacks of that release did not use what insiders know"


def from_version_1(
    about: Manifest, tables: dict[str, pd.DataFrame]
) -> tuple[Manifest, dict[str, pd.DataFrame]]:
    """Every stored value stays. What version 1 left unsaid is filled in."""
    if about.kind == "attack":
        trials, membership = tables["trials"], tables["membership_trials"]
        trials["held"] = trials["victim_images"]
        membership["members"] = membership["non_members"] = membership["victim_images"]
        for table in (trials, membership):
            table["usable"] = 1
            table["doubt"] = [
                _UNUSED if name.startswith(("curious", "colluding")) else "" for name in table["threat"]
            ]
    return about.model_copy(update={"format_version": 2}), tables
