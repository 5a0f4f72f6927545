"""Writing a transcript one message at a time."""

import zlib
from pathlib import Path

import safetensors.torch

from gossipleak.benchmark.training.transcript import layout
from gossipleak.benchmark.training.transcript.layout import Header, PublicTensors
from gossipleak.gossip.wire import Message


class Writer:
    """Messages must come in order of round. The file is complete only after `close`."""

    def __init__(self, path: Path, header: Header, public: PublicTensors) -> None:
        tensors = {f"fixed.{name}": value for name, value in public.fixed.items()}
        if public.start is not None:
            tensors["start"] = public.start.detach().cpu().contiguous()
        text, blob = header.model_dump_json().encode(), safetensors.torch.save(tensors)
        self._file = path.open("wb")
        checksum = zlib.crc32(blob, zlib.crc32(text))
        self._file.writelines(
            [layout.PREAMBLE.pack(layout.MAGIC, layout.VERSION, len(text), len(blob), checksum), text, blob]
        )

    def write(self, k: int, sender: int, message: Message, row: int) -> None:
        payload = message.code.encode(message.symbols[row].cpu().numpy())
        scale = message.scale if isinstance(message.scale, float | int) else float(message.scales()[row])
        record = layout.RECORD.pack(k, sender, *layout.describe(message.code), scale, len(payload))
        self._file.writelines([record, layout.CRC.pack(zlib.crc32(payload, zlib.crc32(record))), payload])

    def close(self, rounds: int) -> None:
        with self._file:
            self._file.write(layout.FOOTER.pack(rounds, self._file.tell() + layout.FOOTER.size, layout.END))
