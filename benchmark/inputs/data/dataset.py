"""The one form that every reader's arrays are brought to."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor
from torch.nn import functional

from gossipleak.attacks.interface.view import Examples
from gossipleak.gossip.errors import InputError

MAX_BYTES = 2 * 2**30  # of one decoded data set, and of any one data file
MIN_SIDE = 7  # scikit-image's SSIM window


@dataclass(frozen=True)
class Arrays:
    """Images and labels as a file holds them."""

    images: np.ndarray
    labels: np.ndarray


@dataclass(frozen=True)
class Split:
    pixels: np.ndarray  # (N, C, H, W): uint8, or float32 in [0, 1]
    labels: np.ndarray  # (N,) int64

    def __len__(self) -> int:
        return len(self.labels)

    def images(self, index: np.ndarray) -> Tensor:
        """(*index.shape, C, H, W) a fresh copy in [0, 1]."""
        chosen = torch.from_numpy(self.pixels.take(index, axis=0))
        return chosen.float().div_(255) if chosen.dtype == torch.uint8 else chosen

    def examples(self, index: np.ndarray, device: torch.device | str = "cpu") -> Examples:
        return Examples(self.images(index).to(device), torch.from_numpy(self.labels[index]).to(device))


@dataclass(frozen=True)
class Dataset:
    train: Split
    test: Split
    classes: int
    checksum: str

    @property
    def shape(self) -> tuple[int, ...]:
        return self.train.pixels.shape[1:]


def check_size(size: float, where: str) -> None:
    if size > MAX_BYTES:
        raise InputError(
            f"{where} needs {size / 2**30:,.1f} GB, past the limit of {MAX_BYTES // 2**30} GB for a "
            "data set. "
            "If the file is not damaged, use fewer images or set data.resize."
        )


def class_ranks(labels: np.ndarray) -> np.ndarray:
    """Each image's position among those of its class."""
    order = np.argsort(labels, kind="stable")
    ranks = np.empty(len(labels), int)
    ranks[order] = np.arange(len(labels)) - np.searchsorted(labels[order], labels[order])
    return ranks


def _channels_first(images: np.ndarray, where: str) -> np.ndarray:
    if images.ndim == 2:
        for channels in (1, 3):
            side = math.isqrt(images.shape[1] // channels)
            if channels * side**2 == images.shape[1]:
                return images.reshape(len(images), channels, side, side)
        raise InputError(
            f"{where}: {images.shape[1]} values an image do not make a square. Check the columns."
        )
    if images.ndim == 3:
        return images[:, None]
    if images.ndim != 4 or min(images.shape[1], images.shape[3]) > 4:
        raise InputError(
            f"{where}: images have shape {images.shape}. Use (N, H, W), (N, C, H, W) or (N, H, W, C)."
        )
    return images if images.shape[1] <= 4 else images.transpose(0, 3, 1, 2)


def _white(parts: list[np.ndarray], where: str) -> int:
    """The value that stands for full brightness, one for all splits."""
    if any(part.dtype.kind not in "buif" for part in parts):
        raise InputError(f"{where}: images have type {parts[0].dtype}. Save them as integers or floats.")
    low, high = np.min([part.min() for part in parts]), np.max([part.max() for part in parts])
    if not 0 <= low <= high <= 65535:
        raise InputError(
            f"{where}: pixels run from {low:g} to {high:g}. Undo any normalization, so that they lie in "
            "[0, 1], [0, 255] or [0, 65535]."
        )
    if high <= 1 + 1e-4:
        return 1
    if high < 16 and any((part % 1).any() for part in parts):
        raise InputError(
            f"{where}: pixels are fractions up to {high:g}, so white is unclear. Scale them to [0, 1]."
        )
    return 255 if high <= 255 else 65535


def _pixels(images: np.ndarray, white: int, resize: int | None) -> np.ndarray:
    unchanged = images.shape[1] in (1, 3) and (resize is None or images.shape[2:] == (resize, resize))
    if white == 255 and unchanged and (images.dtype.kind != "f" or not (images % 1).any()):
        return np.ascontiguousarray(images, np.uint8)
    x = torch.from_numpy(images.astype(np.float32, order="C")).div_(white)
    if x.shape[1] in (2, 4):  # alpha: show the image on white
        x = x[:, :-1] * x[:, -1:] + 1 - x[:, -1:]
    if resize is not None:
        x = functional.interpolate(x, (resize, resize), mode="bilinear", antialias=True)
    return x.clamp_(0, 1).contiguous().numpy()


def _labels(part: Arrays, where: str) -> np.ndarray:
    labels = part.labels
    if labels.ndim == 2 and labels.shape[1] == 1:
        labels = labels[:, 0]
    elif labels.ndim == 2 and labels.dtype.kind in "buif" and np.isin(labels, (0, 1)).all():
        labels = labels.argmax(1) if (labels.sum(1) == 1).all() else labels
    if labels.shape != part.images.shape[:1] or not labels.size:
        raise InputError(
            f"{where}: images of shape {part.images.shape} come with labels of shape {part.labels.shape}. "
            "Give each image one label."
        )
    if labels.dtype.kind not in "buiSU" and (labels.dtype.kind != "f" or (labels != labels.round()).any()):
        raise InputError(f"{where}: labels must be whole numbers or names of classes.")
    return labels


def assemble(train: Arrays, test: Arrays | None, where: str, resize: int | None = None) -> Dataset:
    """Without a test split, every fifth image of each class is held out."""
    parts = [train] if test is None else [train, test]
    labels = [_labels(part, where) for part in parts]
    images = [_channels_first(part.images, where) for part in parts]
    if min(resize or min(part.shape[2:]) for part in images) < MIN_SIDE or not all(
        part.size for part in images
    ):
        raise InputError(f"{where}: SSIM needs images of {MIN_SIDE}x{MIN_SIDE} or more. Set data.resize.")
    check_size(4 * sum(math.prod(part.shape[:2]) for part in images) * (resize or 0) ** 2, where)
    white = _white(images, where)
    images = [_pixels(part, white, resize) for part in images]
    if images[0].shape[1:] != images[-1].shape[1:]:
        raise InputError(
            f"{where}: training and test images differ in shape. Make them alike, or set data.resize."
        )
    names, numbers = np.unique(np.concatenate(labels), return_inverse=True)
    if len(names) < 2:
        raise InputError(f"{where} has one class. A classifier needs two or more.")
    if test is None:
        held = class_ranks(numbers) % 5 == 4
        if not held.any():
            raise InputError(f"{where} has under five images a class, too few to hold any out. Add images.")
        splits = Split(images[0][~held], numbers[~held]), Split(images[0][held], numbers[held])
    else:
        splits = Split(images[0], numbers[: len(labels[0])]), Split(images[1], numbers[len(labels[0]) :])
    checksum = hashlib.sha256(repr([split.pixels.shape for split in splits]).encode())
    for split in splits:
        checksum.update(split.pixels.data)
        checksum.update(split.labels.astype("<i8").tobytes())
    return Dataset(*splits, len(names), checksum.hexdigest())
