"""The built-in models. Each adapts to the images' shape, (C, H, W), and to the number of classes."""

import math
from collections.abc import Callable

from torch import nn


def lenet(shape: tuple[int, ...], classes: int) -> nn.Module:
    """The sigmoid LeNet of the DLG paper (Zhu et al., 2019), with weights uniform in ±0.5."""
    layers: list[nn.Module] = []
    for inputs, stride in ((shape[0], 2), (12, 2), (12, 1)):
        layers += [nn.Conv2d(inputs, 12, 5, stride, padding=2), nn.Sigmoid()]
    features = 12 * math.ceil(shape[1] / 4) * math.ceil(shape[2] / 4)
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(features, classes))
    for parameter in model.parameters():
        nn.init.uniform_(parameter, -0.5, 0.5)
    return model


def mlp(shape: tuple[int, ...], classes: int) -> nn.Module:
    """One hidden layer of 64 ReLUs: 784-64-10 on MNIST."""
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), 64), nn.ReLU(), nn.Linear(64, classes))


def linear(shape: tuple[int, ...], classes: int) -> nn.Module:
    """Softmax regression."""
    return nn.Sequential(nn.Flatten(), nn.Linear(math.prod(shape), classes))


def paper_cnn(shape: tuple[int, ...], classes: int) -> nn.Module:
    """Wang and Başar's CNN: 1,676,266 parameters on MNIST."""
    layers: list[nn.Module] = []
    for inputs, width in ((shape[0], 32), (32, 64)):
        layers += [nn.Conv2d(inputs, width, 3, padding=1), nn.ReLU()]
        layers += [nn.Conv2d(width, width, 3, padding=1), nn.ReLU(), nn.MaxPool2d(2)]
    features = 64 * (shape[1] // 4) * (shape[2] // 4)
    return nn.Sequential(*layers, nn.Flatten(), nn.Linear(features, 512), nn.ReLU(), nn.Linear(512, classes))


MODELS: dict[str, Callable[[tuple[int, ...], int], nn.Module]] = {
    "lenet": lenet,
    "mlp": mlp,
    "linear": linear,
    "paper-cnn": paper_cnn,
}
