"""The bytes of a transcript file, version 1:

preamble | header (JSON) | public tensors (safetensors) | record, payload | record, payload ... | footer
"""

import math
import struct
from dataclasses import dataclass
from typing import Any, Literal, Self

from pydantic import Field, model_validator
from torch import Tensor

from gossipleak.benchmark.inputs.models.vetting import MAX_PARAMETERS
from gossipleak.benchmark.inputs.suite.schema import MAX_AGENTS
from gossipleak.gossip.options import Options
from gossipleak.gossip.wire import Code, Floats, Levels, Signs, Sparse

VERSION = 1
MAGIC, END = b"GOSSIPLK", b"GOSSIPND"
PREAMBLE = struct.Struct("<8sIIQI")  # magic, version, header bytes, tensor bytes, CRC-32 of both
RECORD = struct.Struct("<IIBB?xfI")  # round, sender, code, levels, sparse, scale, payload bytes
CRC = struct.Struct("<I")  # of the record and its payload; it stands between them
FOOTER = struct.Struct("<IQ8s")  # rounds, bytes of the whole file, end mark

MAX_HEADER = 32 * 2**20
MAX_TENSORS = 2 * 2**30
MAX_ROUNDS = 10**7
MAX_VALUES_A_BYTE = 1000
MAX_PIXELS = 3 * 1024**2


class Header(Options):
    """The public parameters. A message's receivers are its sender's neighbours in `links`."""

    model: str
    shape: list[int] = Field(min_length=3, max_length=3)
    classes: int = Field(ge=2, le=10**6)
    size: int = Field(ge=1, le=MAX_PARAMETERS)
    batchnorm: Literal["frozen", "batch"]
    defense: str
    options: dict[str, Any]
    agents: int = Field(ge=2, le=MAX_AGENTS)
    links: list[list[float]] = Field(min_length=1)
    batch_size: int = Field(ge=1, le=10**6)
    victim: int = Field(ge=0)
    images: int = Field(ge=1, le=10**9)

    @model_validator(mode="after")
    def _is_plausible(self) -> Self:
        if min(self.shape) < 1 or math.prod(self.shape) > MAX_PIXELS:
            raise ValueError(
                f"images of shape {self.shape} are outside the limit of 1 to {MAX_PIXELS:,} values."
            )
        if self.victim >= self.agents:
            raise ValueError(f"the victim, {self.victim}, is not one of the {self.agents} agents.")
        return self


@dataclass(frozen=True)
class PublicTensors:
    start: Tensor | None  # (D,)
    fixed: dict[str, Tensor]  # frozen weights and buffers


def describe(code: Code) -> tuple[int, int, bool]:
    """A record's code, levels and sparse fields."""
    dense = code.values if isinstance(code, Sparse) else code
    return (Floats, Levels, Signs).index(type(dense)), getattr(dense, "levels", 0), dense is not code


def code_of(kind: int, levels: int, sparse: bool) -> Code:
    if kind > 2:
        raise ValueError(f"a record has the unknown code {kind}")
    dense = Levels(levels) if kind == 1 else Signs() if kind else Floats()
    return Sparse(dense) if sparse else dense
