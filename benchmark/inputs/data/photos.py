"""Folders of pictures, with a subfolder for each class."""

import warnings
from pathlib import Path

import numpy as np
from PIL import Image, ImageOps

from gossipleak.benchmark.inputs.data.dataset import Arrays, check_size
from gossipleak.gossip.errors import InputError

_SUFFIXES = {".png", ".jpg", ".jpeg", ".bmp", ".gif", ".tif", ".tiff", ".webp"}


def _visible(path: Path) -> bool:
    return not path.name.startswith((".", "__MACOSX", "@eaDir"))


def _listing(folder: Path) -> list[tuple[str, Path]]:
    return [
        (group.name, path)
        for group in sorted(filter(_visible, folder.iterdir()))
        for path in sorted(group.rglob("*"))
        if path.suffix.lower() in _SUFFIXES
        and path.is_file()
        and all(_visible(Path(part)) for part in path.relative_to(group).parts)
    ]


def _open(path: Path, resize: int | None) -> np.ndarray:
    """(H, W, C) float32 in [0, 1]: upright, with any transparency shown on white."""
    try:
        with (
            warnings.catch_warnings(action="error", category=Image.DecompressionBombWarning),
            Image.open(path) as file,
        ):
            image = ImageOps.exif_transpose(file)
            grey = image.mode in ("1", "L", "LA")
            if image.mode.startswith("I") or image.mode == "F":
                image, white = image.convert("F"), 1 if image.mode == "F" else 65535
            else:
                image = Image.alpha_composite(Image.new("RGBA", image.size, "white"), image.convert("RGBA"))
                image, white = image.convert("L" if grey else "RGB"), 255
            if resize:
                image = ImageOps.fit(image, (resize, resize), Image.Resampling.BILINEAR)
            return np.atleast_3d(np.asarray(image, np.float32)) / white
    except Exception as error:  # Pillow's decoders raise many kinds
        raise InputError(f"Cannot read the picture {path}: {error}. Replace it or remove it.") from None


def read(folder: Path, resize: int | None) -> tuple[Arrays, Arrays | None]:
    """`resize` crops each picture to its central square and scales that."""
    inside = {path.name.lower(): path for path in folder.iterdir() if path.is_dir()}
    test = next((inside[name] for name in ("test", "val", "valid", "validation") if name in inside), None)
    listings = [_listing(inside["train"]), _listing(test) if test else []] if "train" in inside else [[], []]
    files = listings[0] + listings[1] if listings[0] else _listing(folder)
    if not files:
        raise InputError(
            f"{folder} holds neither IDX files nor pictures. Put each class's pictures in a subfolder."
        )
    first = _open(files[0][1], resize)
    check_size(12 * len(files) * first.shape[0] * first.shape[1], str(folder))
    images = np.empty((len(files), *first.shape[:2], 3), np.float32)
    for row, (_, path) in enumerate(files):
        image = _open(path, resize)
        if image.shape[:2] != first.shape[:2]:
            raise InputError(
                f"{path} is {image.shape[1]}x{image.shape[0]} and {files[0][1].name} is "
                f"{first.shape[1]}x{first.shape[0]}. Set data.resize, for example to 32."
            )
        images[row] = image
    if (images == images[..., :1]).all():
        images = images[..., :1]
    labels, cut = np.array([name for name, _ in files]), len(listings[0])
    if not (listings[0] and listings[1]):
        return Arrays(images, labels), None
    return Arrays(images[:cut], labels[:cut]), Arrays(images[cut:], labels[cut:])
