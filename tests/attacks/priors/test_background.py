import numpy as np
import pytest
import torch
from torch.nn.functional import pad

import gossipleak
from gossipleak.attacks import Span
from gossipleak.attacks.priors.background import Background
from gossipleak.attacks.priors.shading import Shading
from gossipleak.benchmark.judging import recovery


@pytest.fixture
def digits():
    gossipleak.simulate({"model": "mlp", "training.rounds": 2}, "digits")
    return gossipleak.view("digits", auxiliary="mnist-sample").auxiliary


@pytest.mark.parametrize(("level", "ink"), [(0, 255), (255, 0), (51, 255), (204, 10)])
def test_the_level_is_read_from_a_gradient(level, ink, digits):
    images = (level + (ink - level) * digits.images[:30].flatten(1)) / 255
    matrix = torch.randn(64, 30) @ pad(images, (0, 1), value=1)
    assert Background.of_gradient(matrix).level == level / 255


def test_span_copies_dark_ink_on_white_from_a_few_rounds(digits):
    np.savez("white.npz", x=(255 - 255 * digits.images[:, 0]).round().byte().numpy(), y=digits.labels.numpy())
    suite = {"model": "mlp", "data.source": "white.npz", "victim.images": 64, "training.rounds": 8}
    truth = gossipleak.simulate(suite | {"defenses": [{"name": "dpsgd", "eta": 0.01}]}, "run").images.numpy()
    guesses = Span().reconstruct(gossipleak.view("run")).images.numpy()
    assert recovery.score(truth, guesses, truth[:0]).recovered >= 0.8


def test_shading_brings_a_silhouette_nearer_to_its_image_and_leaves_real_images_alone(digits):
    shading, images = Shading.fit(digits.images[20:]), digits.images[:20]
    silhouettes = (images > 0).float()
    assert (shading.apply(silhouettes) - images).norm() < 0.6 * (silhouettes - images).norm()
    assert torch.equal(shading.apply(images), images)
