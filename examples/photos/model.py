"""A user's own small CNN. gossipleak passes `shape` and `classes` to a factory that asks for them."""

from torch import nn


def build(shape: tuple[int, int, int], classes: int) -> nn.Module:
    channels, height, width = shape
    return nn.Sequential(
        nn.Conv2d(channels, 12, 3, padding=1),
        nn.BatchNorm2d(12),
        nn.Tanh(),
        nn.Conv2d(12, 16, 3, stride=2, padding=1),
        nn.Tanh(),
        nn.Dropout(0.2),
        nn.Flatten(),
        nn.Linear(16 * (height // 2) * (width // 2), classes),
    )
