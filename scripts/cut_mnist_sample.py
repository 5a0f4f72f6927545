"""Cut the bundled sample from a folder of MNIST's IDX files: python scripts/cut_mnist_sample.py FOLDER

It takes the first images of each class, so each keeps the role that it has in the full set.
"""

import sys
from pathlib import Path

import numpy as np

from gossipleak.benchmark.inputs.data import sources
from gossipleak.benchmark.inputs.data.dataset import class_ranks


def main(folder: str) -> None:
    data = sources.load(folder)
    train, test = class_ranks(data.train.labels) < 900, class_ranks(data.test.labels) < 200
    np.savez_compressed(
        Path(sources.__file__).with_name("mnist_sample.npz"),
        x_train=data.train.pixels[train, 0],
        y_train=data.train.labels[train].astype(np.uint8),
        x_test=data.test.pixels[test, 0],
        y_test=data.test.labels[test].astype(np.uint8),
    )


if __name__ == "__main__":
    main(sys.argv[1])
