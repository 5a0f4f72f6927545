"""Reading a transcript one round at a time. No length in the file is believed before it is checked."""

import json
import zlib
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import BinaryIO

import safetensors
import safetensors.torch
import torch
from torch import Tensor

from gossipleak.benchmark.training.transcript import layout
from gossipleak.benchmark.training.transcript.layout import Header, PublicTensors
from gossipleak.gossip.errors import InputError

Hears = Callable[[int, int], bool]  # (round, sender)


class Transcript:
    def __init__(self, path: Path) -> None:
        self.path = path
        try:
            with path.open("rb") as file:
                self._open(file, path.stat().st_size)
        except OSError as error:
            raise InputError(f"Cannot read {path}: {error.strerror}. Check the path.") from None

    def _damaged(self, reason: object) -> InputError:
        return InputError(f"{self.path} is truncated or corrupt: {reason}. Copy it or record it again.")

    def _open(self, file: BinaryIO, size: int) -> None:
        preamble = file.read(layout.PREAMBLE.size)
        if not preamble.startswith(layout.MAGIC):
            raise InputError(
                f"{self.path} is not a transcript. Make one with a suite's transcripts key or a Recorder."
            )
        if size < layout.PREAMBLE.size + layout.FOOTER.size:
            raise self._damaged("it ends in its preamble")
        _, version, text_size, blob_size, checksum = layout.PREAMBLE.unpack(preamble)
        if version != layout.VERSION:
            raise InputError(
                f"{self.path} has format version {version}, which this release lacks. Upgrade gossipleak."
            )
        self._first, self._last = layout.PREAMBLE.size + text_size + blob_size, size - layout.FOOTER.size
        file.seek(self._last)
        self.rounds, stated_size, end = layout.FOOTER.unpack(file.read())
        if (end, stated_size) != (layout.END, size):
            raise self._damaged("its end mark is missing, as when a recorder is never closed")
        if text_size > layout.MAX_HEADER or blob_size > layout.MAX_TENSORS or self._first > self._last:
            raise self._damaged(
                f"it claims a header of {text_size + blob_size:,} bytes, past its size or the limit"
            )
        if self.rounds > layout.MAX_ROUNDS:
            raise self._damaged(f"it claims {self.rounds:,} rounds, past the limit of {layout.MAX_ROUNDS:,}")
        file.seek(layout.PREAMBLE.size)
        text, blob = file.read(text_size), file.read(blob_size)
        if zlib.crc32(blob, zlib.crc32(text)) != checksum:
            raise self._damaged("its header fails its checksum")
        try:
            fields, tensors = dict(json.loads(text)), safetensors.torch.load(blob)
        except (ValueError, TypeError, KeyError, RecursionError, safetensors.SafetensorError) as error:
            raise self._damaged(error) from None
        self.header = Header.parse(fields, f"the header of {self.path}")
        if self.header.size > max(2**22, layout.MAX_VALUES_A_BYTE * size):
            raise self._damaged(
                f"it claims {self.header.size:,} weights, more than its {size:,} bytes can describe"
            )
        start = tensors.pop("start", None)
        if start is not None and (start.shape != (self.header.size,) or start.dtype != torch.float32):
            raise self._damaged("its start does not fit its model")
        self.public = PublicTensors(
            start, {name.removeprefix("fixed."): value for name, value in tensors.items()}
        )

    def _records(self, hears: Hears) -> Iterator[tuple[int, int, Tensor | None]]:
        with self.path.open("rb") as file:
            file.seek(self._first)
            previous = 0
            while (place := file.tell()) < self._last:
                if place + layout.RECORD.size + layout.CRC.size > self._last:
                    raise self._damaged(f"the record at byte {place:,} is cut short")
                record, stored = file.read(layout.RECORD.size), file.read(layout.CRC.size)
                k, sender, kind, levels, sparse, scale, length = layout.RECORD.unpack(record)
                room = min(self._last - file.tell(), 8 * self.header.size + 64)
                if not previous <= k < self.rounds or sender >= self.header.agents or length > room:
                    raise self._damaged(f"the record at byte {place:,} is out of range")
                previous = k
                if not hears(k, sender):
                    file.seek(length, 1)
                    yield k, sender, None
                    continue
                payload = file.read(length)
                if layout.CRC.pack(zlib.crc32(payload, zlib.crc32(record))) != stored:
                    raise self._damaged(f"agent {sender}'s message in round {k} fails its checksum")
                try:
                    symbols = layout.code_of(kind, levels, sparse).decode(payload, self.header.size)
                except ValueError as error:
                    raise self._damaged(error) from None
                yield k, sender, torch.from_numpy(symbols).float().mul_(scale)

    def verify(self) -> int:
        """Read every message, so that damage shows before any work starts. Returns the rounds in use."""
        return max((k + 1 for k, _, _ in self._records(lambda k, sender: True)), default=0)

    def read(self, hears: Hears = lambda k, sender: True) -> Iterator[dict[int, Tensor]]:
        """For each round in turn, sender -> (D,) message."""
        current: dict[int, Tensor] = {}
        done = 0
        for k, sender, values in self._records(hears):
            for _ in range(done, k):
                yield current
                current, done = {}, k
            if values is not None:
                current[sender] = values
        for _ in range(done, self.rounds):
            yield current
            current = {}
