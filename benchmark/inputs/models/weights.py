"""Users' files of weights, read without running any code that they hold."""

import io
from collections.abc import Mapping
from pathlib import Path

import safetensors.torch
import torch
from torch import Tensor, nn

from gossipleak.benchmark.inputs.decoding import read_bytes
from gossipleak.gossip.errors import InputError


def read(path: Path) -> dict[str, Tensor]:
    raw = read_bytes(path, 2 * 2**30)
    try:
        if raw[8:9] == b"{":
            return safetensors.torch.load(raw)
        state = torch.load(io.BytesIO(raw), map_location="cpu", weights_only=True)
    except Exception:  # torch's message advises turning the safety off
        raise InputError(
            f"{path} is damaged, or holds more than tensors, which is not safe to load. "
            "Save model.state_dict() with torch.save or with safetensors."
        ) from None
    for key in ("state_dict", "model_state_dict", "model"):  # the usual forms of a checkpoint
        if isinstance(state, Mapping) and isinstance(state.get(key), Mapping):
            state = state[key]
    if not isinstance(state, Mapping) or not all(isinstance(value, Tensor) for value in state.values()):
        raise InputError(f"{path} is not a state dict. Save model.state_dict().")
    return dict(state)


def apply(state: Mapping[str, Tensor], module: nn.Module) -> None:
    own = module.state_dict()
    if not own.keys() & state.keys():  # saved through DataParallel or torch.compile
        state = {
            name.removeprefix("module.").removeprefix("_orig_mod."): value for name, value in state.items()
        }
    for name in sorted(own.keys() | state.keys()):
        ours, theirs = (tuple(side[name].shape) if name in side else "missing" for side in (own, state))
        if ours != theirs and not name.endswith("num_batches_tracked"):
            raise InputError(
                f"The weights do not fit the model: {name} is {theirs} in the file and {ours} in the model. "
                "Use weights saved from this model, with these classes."
            )
    module.load_state_dict(state, strict=False)
