"""The bytes of a transcript file, versions 1 to 4. All numbers are little-endian.

    preamble   GOSSIPLK, version (u32), header length (u32), tensors' length (u64), CRC-32 of both (u32)
    header     JSON, with the fields of `Header`
    tensors    safetensors: `start` if it is public, and frozen weights and buffers as `fixed.NAME`
    messages   in order of round. Each is: round (u32), sender (u32), code (u8), levels (u8), sparse (u8),
               direct (u8), scale (f32), payload length (u32), exchange (u32), number of values (u32), number
               of receivers (u32); CRC-32 of these and what follows (u32); receivers (u32 each); payload
    footer     rounds (u32), the file's length (u64), GOSSIPND

A broadcast is stored once, and `direct` marks a message made for one receiver. A graph that changes follows
from `change` and `public_seed`, under any version of our libraries. Until it is closed a file begins
GOSSIPON. In version 1 the header ends at `images`, `direct` is 0, and the CRC follows the payload length:
each message is a broadcast of the model's size to the sender's neighbours.

A message's values are the scale times its D symbols. By code, the payload is:

    0 floats     D float32
    1 levels     symbols plus `levels`, as digits of base b = 2 levels + 1, with floor(32 / log2 b) to a u32.
                 Of W words, symbol i is digit i div W of word i mod W, lowest digit first
    2 signs      a bit each, highest first; 1 is +1
    3, 4         D float16, or D bfloat16
    5 int8       the number of tensors and their sizes (u32 each), which come first even if it is sparse; each
                 tensor's peak (f32); D signed bytes q, for (q / 127) peak
    6 scaled     the tensors' sizes as for int8; each tensor's magnitude (f32); then signs as in code 2
    7 alphabet   the number b of symbols (u32) and each (f32), first even if it is sparse; then their places
                 as digits of base b, floor(32 / log2 b) to a u32, in order and lowest digit first
    255 training no message, and no receiver: JSON, with the fields of `RoundTraining` for the sender's round
    any, sparse  the count n of non-zeros (u32); their positions in Elias-Fano form, with
                 L = floor(log2(D / max(n, 1))) low bits: a bitmap of n + (D >> L) bits, then the low bits
                 plane by plane, padded to a byte; then their symbols in the named code
"""

import math
import struct
from dataclasses import dataclass, replace
from typing import Any, Literal, Self

import numpy as np
from pydantic import Field, model_validator
from torch import Tensor

from gossipleak.benchmark.inputs.models.vetting import MAX_PARAMETERS
from gossipleak.benchmark.inputs.suite.schema import MAX_AGENTS
from gossipleak.benchmark.inputs.topology.links import from_links, redrawn
from gossipleak.gossip.network.graph import Change, Graph
from gossipleak.gossip.network.precision import BFloat16, Float16, Int8, ScaledSigns
from gossipleak.gossip.network.wire import Alphabet, Code, Floats, Levels, Signs, Sparse
from gossipleak.gossip.options import Options
from gossipleak.gossip.rounds.local_training import LocalTraining

VERSION = 4
MAGIC, END = b"GOSSIPLK", b"GOSSIPND"
UNFINISHED = b"GOSSIPON"  # stands for MAGIC until the file is closed, so a cut copy is not taken for a crash
PREAMBLE = struct.Struct("<8sIIQI")  # magic, version, header bytes, tensor bytes, CRC-32 of both
RECORD_1 = struct.Struct("<IIBB?xfI")  # round, sender, code, levels, sparse, scale, payload bytes
RECORD = struct.Struct("<IIBB??fIIII")  # the same with `direct` for the pad, then exchange, values, receivers
CRC = struct.Struct("<I")  # of the record and all that it carries; it stands right after the record
FOOTER = struct.Struct("<IQ8s")  # rounds, bytes of the whole file, end mark

MAX_HEADER = 32 * 2**20
MAX_TENSORS = 2 * 2**30
MAX_ROUNDS = 10**7
MAX_ROUNDS_A_HEARD = 10_000  # rounds for each that has a message. Shadow runs must play the silent ones too
MAX_VALUES_A_BYTE = 1000
MAX_MESSAGE = 4  # times the model's size
MAX_PIXELS = 3 * 1024**2

TRAINING = 255  # the code of a record that tells what training did, since version 4
MAX_TRAINING = 2**22  # bytes
# By number. Codes 3 to 5 came with version 3, and 6 and 7 with version 4.
_CODES: tuple[type[Code], ...] = (Floats, Levels, Signs, Float16, BFloat16, Int8, ScaledSigns, Alphabet)


class Header(Options):
    """The public parameters. Those with defaults came with version 2."""

    model: str
    shape: list[int] = Field(min_length=3, max_length=3)
    classes: int = Field(ge=2, le=10**6)
    size: int = Field(ge=1, le=MAX_PARAMETERS)
    batchnorm: Literal["frozen", "batch"]
    defense: str
    options: dict[str, Any]
    agents: int = Field(ge=2, le=MAX_AGENTS)
    links: list[list[float]]  # of a graph that is not redrawn
    batch_size: int = Field(ge=1, le=10**6)
    victim: int = Field(ge=0)
    images: int = Field(ge=1, le=10**9)
    training: LocalTraining = LocalTraining()
    change: Change = Change()
    public_seed: int = 0

    @model_validator(mode="before")
    @classmethod
    def _upgraded(cls, fields: Any) -> Any:
        """Before `reset_optimizer` was stored, the rule of a Flower client implied it."""
        is_served = isinstance(fields, dict) and fields.get("defense") == "served-client"
        if is_served and isinstance(training := fields.get("training", {}), dict):
            return fields | {"training": {"reset_optimizer": True} | training}
        return fields

    @model_validator(mode="after")
    def _is_plausible(self) -> Self:
        if min(self.shape) < 1 or math.prod(self.shape) > MAX_PIXELS:
            raise ValueError(
                f"images of shape {self.shape} are outside the limit of 1 to {MAX_PIXELS:,} values."
            )
        if self.victim >= self.agents:
            raise ValueError(f"the victim, {self.victim}, is not one of the {self.agents} agents.")
        return self

    def graph(self) -> Graph:
        if self.change.redraw != "never":
            return redrawn(self.agents, self.change, self.public_seed)
        links = from_links(self.links, self.agents)
        return replace(links, change=self.change, public_seed=self.public_seed)


@dataclass(frozen=True)
class PublicTensors:
    start: Tensor | None  # (D,)
    fixed: dict[str, Tensor]  # frozen weights and buffers


@dataclass(frozen=True)
class Address:
    """When a message was sent, and between whom."""

    round: int
    exchange: int
    sender: int
    receivers: tuple[int, ...]
    direct: bool = False  # made for its one receiver, and no broadcast


def encode(code: Code, symbols: np.ndarray) -> tuple[tuple[int, int, bool], bytes]:
    """A record's code, levels and sparse fields, and its payload."""
    dense = code.values if isinstance(code, Sparse) else code
    fields = _CODES.index(type(dense)), getattr(dense, "levels", 0), dense is not code
    table = [len(dense.sizes), *dense.sizes] if isinstance(dense, Int8 | ScaledSigns) else []
    if isinstance(dense, Alphabet):
        table = [len(dense.symbols), *np.array(dense.symbols, "<f4").view("<u4")]
    return fields, np.array(table, "<u4").tobytes() + code.encode(symbols)


def decode(kind: int, levels: int, sparse: bool, payload: bytes, size: int) -> np.ndarray:
    """The inverse of `encode`. It raises ValueError on a malformed record."""
    if kind >= len(_CODES):
        raise ValueError(f"a record has the unknown code {kind}")
    dense: Code
    if (by_tensor := _CODES[kind]) is Int8 or by_tensor is ScaledSigns:
        end = 4 + 4 * int.from_bytes(payload[:4], "little")
        sizes = np.frombuffer(payload[4:end], "<u4").tolist() if end <= len(payload) else []
        if sum(sizes) != size:
            raise ValueError("a payload's tensors do not add up to its size")
        dense, payload = by_tensor(tuple(sizes)), payload[end:]
    elif by_tensor is Alphabet:
        end = 4 + 4 * int.from_bytes(payload[:4], "little")
        dense, payload = Alphabet(tuple(np.frombuffer(payload[4:end], "<f4").tolist())), payload[end:]
    else:
        dense = Levels(levels) if _CODES[kind] is Levels else _CODES[kind]()
    return (Sparse(dense) if sparse else dense).decode(payload, size)
