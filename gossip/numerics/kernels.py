"""Fused CPU loops. Each has a plain torch twin beside its caller, and a test holds the two together."""

import numpy as np
import torch
from numba import njit

from gossipleak.gossip.numerics.compiling import compiled

u32 = np.uint32
MULTIPLIERS = (0x7FEB352D, 0x846CA68B)  # Chris Wellons's "lowbias32" constants
_PIECE = 2048  # values that are worked on while they are in the cache


def usable(tensor: torch.Tensor) -> bool:
    """Whether the fused loops can take this tensor."""
    has_values = type(tensor).__torch_dispatch__ is torch.Tensor.__torch_dispatch__
    return has_values and tensor.device.type == "cpu" and tensor.dtype == torch.float32


@njit(inline="always")
def _scramble(h: np.uint32) -> np.uint32:
    # numba widens operators to 64 bits, which takes twice as long under AVX2. NumPy's functions stay at 32.
    h = np.multiply(np.bitwise_xor(h, np.right_shift(h, u32(16))), u32(MULTIPLIERS[0]))
    h = np.multiply(np.bitwise_xor(h, np.right_shift(h, u32(15))), u32(MULTIPLIERS[1]))
    return np.bitwise_xor(h, np.right_shift(h, u32(16)))


@njit(inline="always")
def _uniform(low: np.uint32, high: np.uint32, index: int) -> np.float32:
    # Half of the key enters before each scramble, so two streams are never shifts of each other.
    h = _scramble(u32(_scramble(u32(u32(index) + low)) ^ high))
    return np.float32(np.int32(h >> u32(8))) * np.float32(2.0**-24)


@compiled()
def uniform(keys: np.ndarray, out: np.ndarray) -> None:
    for row in range(out.shape[0]):
        low, high, values = u32(keys[row]), u32(keys[row] >> np.uint64(32)), out[row]
        for j in range(values.size):
            values[j] = _uniform(low, high, j)


@njit(inline="always")
def _ternary(
    values: np.ndarray, gain: np.float32, low: np.uint32, high: np.uint32, symbols: np.ndarray
) -> np.int32:
    """`quantize` for one level, where nothing need be rounded down."""
    count = np.int32(0)
    for j in range(values.size):
        size = abs(values[j]) * gain
        count = np.int32(count + np.int32(size > np.float32(1)))
        sign = np.int8(-1) if values[j] < 0 else np.int8(1)
        symbols[j] = np.int8(0) if _uniform(low, high, j) >= size else sign
    return count


@compiled()
def quantize(
    x: np.ndarray, gain: np.float32, levels: np.float32, keys: np.ndarray, out: np.ndarray
) -> np.ndarray:
    saturated = np.zeros(x.shape[0], np.int64)
    for row in range(x.shape[0]):
        low, high, values, symbols = u32(keys[row]), u32(keys[row] >> np.uint64(32)), x[row], out[row]
        if levels == 1:
            saturated[row] = _ternary(values, gain, low, high, symbols)
            continue
        count = np.int32(0)
        for j in range(values.size):
            size = abs(values[j]) * gain
            count = np.int32(count + np.int32(size > levels))
            size = size if size < levels else levels
            whole = np.int32(size)
            level = np.int32(whole + np.int32(_uniform(low, high, j) < size - np.float32(whole)))
            symbols[j] = np.int8(-level if values[j] < 0 else level)
        saturated[row] = count
    return saturated


@njit(inline="always")
def _pack_five(symbols: np.ndarray, words: np.ndarray) -> None:
    """Five whole planes of ternary digits in one pass: together they fit a byte."""
    n, i8 = words.size, np.int8
    a, b, c, d, e = (
        symbols[:n],
        symbols[n : 2 * n],
        symbols[2 * n : 3 * n],
        symbols[3 * n : 4 * n],
        symbols[4 * n :],
    )
    for j in range(n):
        five = i8(a[j] + i8(3) * b[j] + i8(9) * c[j] + i8(27) * d[j] + i8(81) * e[j])
        words[j] = u32(u32(words[j] * u32(243)) + u32(np.int32(five) + np.int32(121)))


@compiled()
def pack(symbols: np.ndarray, base: int, digits: int, words: np.ndarray) -> None:
    place, middle = digits, np.int32(base // 2)
    while place:
        if base == 3 and place >= 5 and place * words.size <= symbols.size:
            _pack_five(symbols[(place - 5) * words.size : place * words.size], words)
            place -= 5
            continue
        place -= 1
        plane = symbols[place * words.size : (place + 1) * words.size]
        for j in range(plane.size):
            words[j] = u32(u32(words[j] * u32(base)) + u32(np.int32(plane[j]) + middle))


@njit(inline="always")
def _unpack(words: np.ndarray, base: np.uint32, digits: int, symbols: np.ndarray) -> None:
    middle = np.int32(base // 2)
    for place in range(digits):
        plane = symbols[place * words.size : (place + 1) * words.size]
        for j in range(plane.size):
            rest = u32(words[j] // base)
            plane[j] = np.int8(np.int32(words[j] - u32(rest * base)) - middle)
            words[j] = rest


@compiled(error_model="numpy")
def unpack(words: np.ndarray, base: int, digits: int, symbols: np.ndarray) -> None:
    if base == 3:  # a literal base turns the division into a multiplication
        _unpack(words, u32(3), digits, symbols)
    else:
        _unpack(words, u32(base), digits, symbols)


@njit(inline="always")
def _clamped(value: np.float32, low: np.float32, high: np.float32) -> np.float32:
    value = value if value > low else low
    return value if value < high else high


@compiled()
def pick(
    x: np.ndarray,
    knots: np.ndarray,
    ends: np.ndarray,
    slopes: np.ndarray,
    symbols: np.ndarray,
    keys: np.ndarray,
    out: np.ndarray,
) -> None:
    """The largest symbol s + 1 whose ends[s] a uniform value passes. An end has `slopes` between `knots`."""
    uniforms, moved = np.empty(_PIECE, np.float32), np.empty(_PIECE, np.float32)
    chosen, lowest = np.empty(_PIECE, np.float32), np.float32(symbols[0])  # bytes would not vectorize
    for row in range(x.shape[0]):
        low, high = u32(keys[row]), u32(keys[row] >> np.uint64(32))
        for first in range(0, x.shape[1], _PIECE):
            values, picked = x[row][first : first + _PIECE], out[row][first : first + _PIECE]
            shifted = u32(low + u32(first))  # a stream's index is added to this half of its key
            for j in range(values.size):
                uniforms[j] = _uniform(shifted, high, j)
                chosen[j] = lowest
            for level in range(ends.size):
                rest = uniforms
                for piece in range(knots.size - 2):
                    left, right, slope = knots[piece], knots[piece + 1], slopes[piece, level]
                    for j in range(values.size):
                        moved[j] = rest[j] - slope * (_clamped(values[j], left, right) - left)
                    rest = moved
                left, right, slope = knots[-2], knots[-1], slopes[-1, level]
                symbol, end = np.float32(symbols[level + 1]), ends[level]
                for j in range(values.size):
                    is_past = rest[j] >= end + slope * (_clamped(values[j], left, right) - left)
                    chosen[j] = max(chosen[j], symbol if is_past else lowest)
            for j in range(values.size):
                picked[j] = chosen[j]
