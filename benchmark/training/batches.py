"""Each round's private batches, which a defense sees only through their gradients."""

import math
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor

from gossipleak.benchmark.inputs.data.dataset import Split
from gossipleak.gossip.draws import Draws
from gossipleak.gossip.model import Model, label_error

_BLOCK = 2**27  # weights times images in one pass, so that activations stay near the cache


@dataclass(frozen=True)
class Block:
    rows: slice
    index: np.ndarray  # (rows, images) into the training split
    share: np.ndarray  # (rows, images) each image's factor in the gradient; 0 pads


class Sampler:
    """An agent with at most a batch of images uses them all; a richer one draws with replacement.

    Under Poisson sampling each image joins by its own coin, and every agent divides by the nominal batch
    size.
    """

    def __init__(self, shards: list[np.ndarray], batch_size: int, poisson: bool, model_size: int) -> None:
        self._batch_size, self._poisson = batch_size, poisson
        self._counts = np.array([len(shard) for shard in shards])
        self._firsts, self._images = self._counts.cumsum() - self._counts, np.concatenate(shards)
        self.sizes = np.full(len(shards), batch_size) if poisson else self._counts.clip(max=batch_size)
        edges = [0, *(np.flatnonzero(np.diff(self._counts.clip(max=batch_size))) + 1).tolist(), len(shards)]
        self._groups = [
            slice(row, min(row + step, last))
            for first, last in pairwise(edges)
            for step in [int(np.clip(_BLOCK // (model_size * self.sizes[first]), 1, 16))]
            for row in range(first, last, step)
        ]

    def draw(self, draws: Draws) -> list[Block]:
        if self._poisson:
            return [self._flip_coins(rows, draws) for rows in self._groups]
        uniform = draws.uniform(torch.empty(len(self._counts), self._batch_size)).double().numpy()
        counts = self._counts[:, None]
        places = np.where(counts <= self._batch_size, np.arange(self._batch_size) % counts, uniform * counts)
        index = self._images[self._firsts[:, None] + places.astype(int)]
        sizes = [int(self.sizes[rows.start]) for rows in self._groups]
        return [
            Block(rows, index[rows, :size], np.full((1, 1), 1 / size, np.float32))
            for rows, size in zip(self._groups, sizes)
        ]

    def _flip_coins(self, rows: slice, draws: Draws) -> Block:
        counts = self._counts[rows, None]
        uniform = Draws(draws.keys[rows]).uniform(torch.empty(len(counts), int(counts.max()))).numpy()
        row, place = np.nonzero((uniform < self._batch_size / counts) & (np.arange(counts.max()) < counts))
        column = np.arange(len(row)) - np.searchsorted(row, row)
        index = np.repeat(self._images[self._firsts[rows], None], column.max(initial=0) + 1, axis=1)
        share = np.zeros(index.shape, np.float32)
        index[row, column], share[row, column] = (
            self._images[self._firsts[rows][row] + place],
            1 / self._batch_size,
        )
        return Block(rows, index, share)


@dataclass
class PrivateBatch:
    """Implements `defenses.Batch`."""

    sizes: Tensor
    _blocks: list[Block]
    _model: Model
    _data: Split
    _weights: Tensor
    _spare: Tensor | None

    def gradient(self, clip: float | None = None) -> Tensor:
        # The spare buffer serves once, so that a defense that asks twice gets two tensors.
        out, self._spare = torch.empty_like(self._weights) if self._spare is None else self._spare, None
        for block in self._blocks:
            batch = self._data.examples(block.index, out.device)
            weights, share = self._weights[block.rows], torch.from_numpy(block.share).to(out.device)
            if clip is None or math.isinf(clip):
                self._model.pullback(weights, batch.images, label_error(batch.labels, share), out[block.rows])
            else:
                share = share.expand(batch.labels.shape)
                self._model.clipped(weights, batch.images, batch.labels, share, clip, out[block.rows])
        return out
