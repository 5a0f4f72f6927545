"""Short names for defenses, attacks and scenes, in legends and sentences."""

from collections.abc import Mapping
from typing import Any

import pandas as pd


def defense(row: Mapping[str, Any], with_r: bool = True) -> str:
    r = f"r={row['r']:g}" if with_r and pd.notna(row["r"]) and not f" {row['options']}".count(" r=") else ""
    return " ".join(filter(None, [row["defense"], ", ".join(filter(None, [r, row["options"]]))]))


def attack(row: Mapping[str, Any]) -> str:
    return f"{row['attack']} {row['attack_options']}".strip()


def scene(row: Mapping[str, Any]) -> str:
    """Whatever of a scene and a threat `row` holds, but for what goes without saying."""
    images, threat = row.get("victim_images", 1), row.get("threat")
    parts = [
        row.get("run"),
        row.get("model"),
        row.get("setting"),
        f"{images:g} images" if images > 1 else "",
        "labels granted" if row.get("labels") == "granted" else "",
        threat if threat != "eavesdropper" else "",
    ]
    return ", ".join(str(part) for part in parts if part)


def labelled(frame: pd.DataFrame) -> pd.DataFrame:
    """`frame` with the columns scene_name, defense_name and, if it has attacks, attack_name."""
    rows: list[Any] = frame.to_dict("records")
    makers = {"scene_name": scene, "defense_name": defense} | (
        {"attack_name": attack} if "attack" in frame else {}
    )
    return frame.assign(
        **{name: pd.Series(map(make, rows), frame.index, object) for name, make in makers.items()}
    )  # type: ignore[call-overload]
