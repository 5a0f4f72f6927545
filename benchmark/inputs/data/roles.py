"""Who holds which training image.

An image's position within its class fixes its role for good, whatever the seed. Of every ten, seven form the
pool that agents draw from, two are the attacker's auxiliary images, and one is kept for tuning attacks.
"""

from dataclasses import dataclass

import numpy as np

from gossipleak.benchmark.inputs.data.dataset import Dataset, class_ranks
from gossipleak.benchmark.inputs.suite.schema import Setup, Training
from gossipleak.gossip.draws import derive
from gossipleak.gossip.errors import InputError

_AUXILIARY = 4000  # at most


@dataclass(frozen=True)
class Deal:
    """Indices into the training split, for one trial."""

    shards: list[np.ndarray]  # each agent's private images
    outsiders: np.ndarray  # drawn exactly as the victim's images were, and held by nobody


def auxiliary(data: Dataset) -> np.ndarray:
    return np.flatnonzero(np.isin(class_ranks(data.train.labels) % 10, (7, 8)))[:_AUXILIARY]


class Roles:
    def __init__(self, data: Dataset, setup: Setup) -> None:
        self._labels, self._setup = data.train.labels, setup
        place = class_ranks(self._labels) % 10
        self._shared = np.arange(len(place)) if setup.victim.images == "all" else np.flatnonzero(place < 7)
        self.pool = np.flatnonzero(place == 9) if setup.victim.pool == "tuning" else self._shared
        held = 0 if setup.victim.images == "all" else setup.victim.images
        if held > len(self.pool) or held + setup.network.agents - bool(held) > len(self._shared):
            raise InputError(
                f"{setup.network.agents} agents, with {held} images for the victim, need more than the "
                f"{len(self.pool)} that this data set has for them. Lower victim.images or network.agents."
            )

    def spare(self) -> int:
        """How many outsiders a trial has: twice the victim's images, if the pool has room for that."""
        held = 0 if self._setup.victim.images == "all" else self._setup.victim.images
        return 2 * held if 3 * held + self._setup.network.agents <= len(self.pool) * 0.75 else 0

    def deal(self, trial: int) -> Deal:
        setup = self._setup
        rng = np.random.default_rng(derive(setup.seed, "deal", trial))
        if setup.victim.images == "all":
            return Deal(
                _split(self._shared, self._labels, setup.network.agents, setup.training, rng), self.pool[:0]
            )
        # Trials take successive slices of one shuffle, so that no image is a victim twice while others wait.
        lap, turn = divmod(trial, len(self.pool) // setup.victim.images)
        order = np.random.default_rng(derive(setup.seed, "victims", lap)).permutation(self.pool)
        own = order[turn * setup.victim.images :][: setup.victim.images]
        outsiders = rng.choice(self.pool[~np.isin(self.pool, own)], self.spare(), replace=False)
        rest = self._shared[~np.isin(self._shared, np.concatenate([own, outsiders]))]
        shards = _split(rest, self._labels, setup.network.agents - 1, setup.training, rng)
        shards.insert(setup.victim.agent, own)
        return Deal(shards, outsiders)


def _split(
    index: np.ndarray, labels: np.ndarray, agents: int, training: Training, rng: np.random.Generator
) -> list[np.ndarray]:
    index = rng.permutation(index)
    if training.split == "even":
        return np.array_split(index, agents)
    classes = [index[labels[index] == label] for label in rng.permutation(np.unique(labels[index]))]
    if training.split == "by-label":
        return np.array_split(np.concatenate(classes), agents)
    pieces = [
        np.split(members, (rng.dirichlet([training.alpha] * agents).cumsum()[:-1] * len(members)).astype(int))
        for members in classes
    ]
    shards = [np.concatenate(own) for own in zip(*pieces)]
    for agent in range(agents):
        if not len(shards[agent]):  # every agent needs something to train on
            richest = int(np.argmax([len(shard) for shard in shards]))
            shards[agent], shards[richest] = shards[richest][:1], shards[richest][1:]
    return shards
