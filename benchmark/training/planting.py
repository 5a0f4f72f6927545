"""Canaries: records that the adversary knows, of which each joins the victim's images by a secret coin."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from gossipleak.benchmark.inputs.data.dataset import Split
from gossipleak.benchmark.inputs.data.roles import Deal, Staging
from gossipleak.benchmark.inputs.world import World
from gossipleak.benchmark.judging.canaries import worst_case
from gossipleak.gossip.draws import derive


@dataclass(frozen=True)
class Planted:
    """One trial's canaries."""

    index: np.ndarray  # into the images that `plant` returns
    coins: np.ndarray  # true for those that joined

    @property
    def inside(self) -> np.ndarray:
        return self.index[self.coins]


def plant(
    world: World, staging: Staging, trials: Sequence[int], deals: Sequence[Deal]
) -> tuple[Split, list[Planted]]:
    """The training images with any made-up canaries after them, and each trial's canaries."""
    train, seed = world.data.train, world.setup.seed
    pixels, labels, planted = [train.pixels], [train.labels], []
    for trial, deal in zip(trials, deals):
        index = deal.outsiders[: staging.canaries]
        if staging.canaries and not staging.ordinary_canaries:
            rng = np.random.default_rng(derive(seed, "canaries", trial))
            images, classes = worst_case(staging.canaries, world.data.shape, world.data.classes, rng)
            index = sum(map(len, labels)) + np.arange(staging.canaries)
            pixels.append(
                (images * 255).round().astype(np.uint8) if train.pixels.dtype == np.uint8 else images
            )
            labels.append(classes)
        coins = np.random.default_rng(derive(seed, "coins", trial)).random(len(index)) < 0.5
        planted.append(Planted(index, coins))
    return train if len(pixels) == 1 else Split(np.concatenate(pixels), np.concatenate(labels)), planted
