"""Cuts scikit-image's sample photographs into a small data set, a subfolder for each class."""

import sys
from pathlib import Path

import numpy as np
from PIL import Image
from skimage import data

PHOTOGRAPHS = {"cat": data.chelsea, "coffee": data.coffee, "rocket": data.rocket}


def main(folder: Path) -> None:
    rng = np.random.default_rng(0)
    for name, load in PHOTOGRAPHS.items():
        photograph = load()
        (folder / name).mkdir(parents=True, exist_ok=True)
        for number in range(60):
            side = int(rng.integers(120, 240))
            top, left = (int(rng.integers(length - side)) for length in photograph.shape[:2])
            Image.fromarray(photograph[top : top + side, left : left + side]).save(
                folder / name / f"{number}.jpg"
            )


if __name__ == "__main__":
    main(Path(sys.argv[1]) if len(sys.argv) > 1 else Path(__file__).with_name("photos"))
