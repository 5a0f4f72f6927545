"""The plots of an attack suite's report. Each is an order to `gossipleak plot`, which its caption quotes."""

import shlex
from collections.abc import Iterable, Iterator, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from functools import partial

import pandas as pd

from gossipleak.benchmark.reporting.figures.panels import file_name
from gossipleak.benchmark.reporting.parts import STANDINGS, Picture
from gossipleak.benchmark.reporting.pivot import plots
from gossipleak.benchmark.reporting.pivot.facts import Facts
from gossipleak.gossip.errors import InputError

_FEWEST = 3  # defenses that are worth a figure of one against another
_OF_FEW, _OF_MANY = {"question": "rebuilding"}, {"question": "selecting"}
_OF_FULL_SHARES = {"victim_images": "all"}


@dataclass(frozen=True)
class _Preset:
    name: str
    x: str
    y: str
    where: Mapping[str, str] = field(default_factory=dict)
    is_sweep: bool = True  # it is drawn only where x varies. Otherwise, only for several defenses


_OPENING = [_Preset(STANDINGS, "accuracy", "standings.recognized,standings.auc", is_sweep=False)]
_OTHERS = [
    _Preset("mse_vs_r", "r", "mse", _OF_FEW),
    _Preset("ssim_vs_r", "r", "ssim", _OF_FEW),
    _Preset("recognized_vs_r", "r", "recognized", _OF_MANY),
    # Of presets with one name, the first that has its values is drawn.
    _Preset("frontier", "accuracy", "leaderboard.ssim", {"victim_images": "1"}, is_sweep=False),
    _Preset("frontier", "accuracy", "leaderboard.recognized", is_sweep=False),
    _Preset("frontier", "accuracy", "leaderboard.auc", is_sweep=False),
    _Preset("recognized_vs_damage", "damage", "recognized"),
    _Preset("recognized_vs_damage", "damage", "recognized", is_sweep=False),
    _Preset("reidentified_vs_rounds", "attack.rounds", "reidentified"),
    _Preset("reidentified_vs_images", "victim_images", "reidentified"),
    _Preset("recovered_vs_batch_size", "batch_size", "recognized", _OF_MANY),
    _Preset("recognized_vs_local_steps", "training.local_steps", "recognized", _OF_MANY),
    _Preset("leakage_vs_distance", "distance", "reidentified"),
    _Preset("leakage_vs_distance", "distance", "recognized"),
    _Preset("accuracy_vs_epsilon", "epsilon", "accuracy", _OF_FULL_SHARES, is_sweep=False),
    _Preset("accuracy_vs_bits", "bits_per_value", "accuracy", _OF_FULL_SHARES, is_sweep=False),
    _Preset("gradient_error_vs_r", "r", "gradient_error"),
    _Preset("epsilon", "defense", "epsilon_lower", is_sweep=False),
]


def _drawn(presets: Iterable[_Preset], source: Facts, attacked: pd.DataFrame) -> Iterator[Picture]:
    done = set()
    for preset in presets:
        if preset.name in done or not (preset.is_sweep or attacked["defense_name"].nunique() >= _FEWEST):
            continue
        with suppress(InputError):  # the suite has no such values
            picture = plots.make(source, preset.x, preset.y, None, preset.where, only_sweeps=preset.is_sweep)
            conditions = [
                word for key, value in preset.where.items() for word in ("--where", f"{key}={value}")
            ]
            command = shlex.join(
                ["gossipleak", "plot", "FOLDER", "--x", preset.x, "--y", preset.y, *conditions]
            )
            done.add(preset.name)
            yield replace(
                picture,
                name=file_name(preset.name, attacked),
                caption=f"{picture.caption} To adjust it: {command}",
            )


opening, others = partial(_drawn, _OPENING), partial(_drawn, _OTHERS)
