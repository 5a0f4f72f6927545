"""NumPy archives, with `images` and `labels` or with Keras's four arrays."""

import zipfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import numpy as np
from numpy.lib.npyio import NpzFile

from gossipleak.benchmark.inputs.data.dataset import Arrays, check_size
from gossipleak.gossip.errors import InputError


@contextmanager
def reading(path: Path) -> Iterator[None]:
    """Around the reading of a NumPy file: refuses a huge archive, and names damage."""
    try:
        if zipfile.is_zipfile(path):
            with zipfile.ZipFile(path) as archive:
                check_size(sum(member.file_size for member in archive.infolist()), str(path))
        yield
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib and numpy's header parser each have errors of their own
        raise InputError(
            f"{path} is damaged or holds pickled objects ({error}). Save plain arrays with numpy.savez."
        ) from None


def read(path: Path) -> tuple[Arrays, Arrays | None]:
    with reading(path), path.open("rb") as raw, NpzFile(raw, allow_pickle=False) as file:
        keys = {key.lower(): key for key in file.files}

        def pair(images: str, labels: str) -> Arrays:
            if not {images, labels} <= keys.keys():
                raise InputError(
                    f"{path} holds {', '.join(file.files) or 'nothing'}. It needs images and labels, "
                    "or x_train, y_train, x_test and y_test."
                )
            return Arrays(np.asarray(file[keys[images]]), np.asarray(file[keys[labels]]))

        train = pair("images", "labels") if "images" in keys else pair("x_train", "y_train")
        return train, pair("x_test", "y_test") if {"x_test", "y_test"} & keys.keys() else None
