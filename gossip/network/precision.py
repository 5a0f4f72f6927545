"""The option `wire`: messages of floats, rounded to fewer bits on their way out.

A rounded message still has float32 symbols: the values that its receivers read. Its code stores just those.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from gossipleak.gossip.network.wire import Code, Floats, Message, Signs, Sparse, expect_length

Precision = Literal["float16", "bfloat16", "int8"]
_LEVELS = 127  # of int8 on each side of zero


class ShortCode(Code):
    """A code for floats that is lossless only on what `round` returns."""

    @abstractmethod
    def round(self, values: Tensor) -> Tensor:
        """(rows, size) the nearest values that it can carry."""


@dataclass(frozen=True)
class Float16(ShortCode):
    """IEEE half precision. A value past 65,504 becomes infinite."""

    def round(self, values: Tensor) -> Tensor:
        return values.half().to(values.dtype)

    def encode(self, symbols: np.ndarray) -> bytes:
        return torch.from_numpy(symbols).half().numpy().astype("<f2", copy=False).tobytes()

    def decode(self, payload: bytes, size: int) -> np.ndarray:
        expect_length(payload, 2 * size)
        return torch.from_numpy(np.frombuffer(payload, "<f2").astype(np.float16)).float().numpy()


@dataclass(frozen=True)
class BFloat16(ShortCode):
    """The upper 16 bits of a float32."""

    def round(self, values: Tensor) -> Tensor:
        return values.bfloat16().to(values.dtype)

    def encode(self, symbols: np.ndarray) -> bytes:
        return (symbols.astype(np.float32, copy=False).view(np.uint32) >> 16).astype("<u2").tobytes()

    def decode(self, payload: bytes, size: int) -> np.ndarray:
        expect_length(payload, 2 * size)
        return (np.frombuffer(payload, "<u2").astype(np.uint32) << 16).view(np.float32)


@dataclass(frozen=True)
class Int8(ShortCode):
    """A byte q for each value, which stands for (q / 127) peak. A tensor's peak is its largest magnitude."""

    sizes: tuple[int, ...]  # of the tensors that lie end to end in a row

    def round(self, values: Tensor) -> Tensor:
        return self._values(*self._levels(values))

    def encode(self, symbols: np.ndarray) -> bytes:
        levels, peaks = self._levels(torch.from_numpy(symbols)[None])
        return peaks.numpy().astype("<f4").tobytes() + levels.nan_to_num_().to(torch.int8).numpy().tobytes()

    def decode(self, payload: bytes, size: int) -> np.ndarray:
        tensors = len(self.sizes)
        expect_length(payload, 4 * tensors + size)
        peaks = np.frombuffer(payload, "<f4", tensors).astype(np.float32)
        levels = np.frombuffer(payload, np.int8, offset=4 * tensors).astype(np.float32)
        return self._values(torch.from_numpy(levels)[None], torch.from_numpy(peaks)[None])[0].numpy()

    def among(self, places: np.ndarray) -> Code:
        counts = np.diff(np.searchsorted(places, np.cumsum(self.sizes)), prepend=0)
        return Int8(tuple(counts.tolist()))

    def _levels(self, values: Tensor) -> tuple[Tensor, Tensor]:
        """q as floats, (rows, size), and the peaks, (rows, tensors)."""
        levels, peaks = values.clone(), values.new_zeros(len(values), len(self.sizes))
        for part, peak in zip(levels.split(list(self.sizes), 1), peaks.split(1, 1)):
            if part.shape[1]:
                peak.copy_(part.abs().amax(1, keepdim=True))
                part.div_(peak.where(peak > 0, 1))
        return levels.mul_(_LEVELS).round_(), peaks

    def _values(self, levels: Tensor, peaks: Tensor) -> Tensor:
        # Divided first, so that the largest value is the peak itself, to the last bit. And by a tensor: for a
        # number, CUDA multiplies by its reciprocal, and would then differ from what `decode` gives.
        values = levels / levels.new_full((), _LEVELS)
        for part, peak in zip(values.split(list(self.sizes), 1), peaks.split(1, 1)):
            part.mul_(peak)
        return values


@dataclass(frozen=True)
class ScaledSigns(Code):
    """A bit for each value, which stands for plus or minus its tensor's one magnitude."""

    sizes: tuple[int, ...]  # of the tensors that lie end to end in a row

    def encode(self, symbols: np.ndarray) -> bytes:
        firsts = np.cumsum(self.sizes) - self.sizes
        return np.abs(symbols[firsts]).astype("<f4").tobytes() + Signs().encode(symbols)

    def decode(self, payload: bytes, size: int) -> np.ndarray:
        tensors = len(self.sizes)
        signs = Signs().decode(payload[4 * tensors :], size)
        return signs * np.frombuffer(payload, "<f4", tensors).repeat(self.sizes)


def rounded(message: Message, precision: Precision | None, sizes: Sequence[int] = ()) -> Message:
    """What goes on the wire: `message` itself, unless it is of floats and there is a `precision`.

    `sizes` are those of the model's tensors. A message of another width than the model counts as one tensor.
    """
    sparse = message.code == Sparse()
    if precision is None or not (sparse or message.code == Floats()):
        return message
    width = message.symbols.shape[1]
    tensors = tuple(sizes) if sum(sizes) == width else (width,)
    code = {"float16": Float16(), "bfloat16": BFloat16(), "int8": Int8(tensors)}[precision]
    return Message(
        code.round(message.values()), Sparse(code) if sparse else code, saturated=message.saturated
    )
