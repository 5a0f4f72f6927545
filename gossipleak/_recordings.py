"""Attacking a transcript file, with no simulator and no truth."""

import copy
import io
import math
from pathlib import Path

import numpy as np
import torch
from torch import nn

from gossipleak.attacks.interface.attack import Attack, Guess, MembershipAttack
from gossipleak.attacks.interface.view import View
from gossipleak.benchmark.inputs import plugins
from gossipleak.benchmark.inputs.data import roles, sources
from gossipleak.benchmark.inputs.models import vetting
from gossipleak.benchmark.inputs.models.blueprint import Blueprint, fixed, is_file, trainable
from gossipleak.benchmark.reporting.figures import grids, style
from gossipleak.benchmark.running import guard
from gossipleak.benchmark.running.jobs import one_thread
from gossipleak.benchmark.running.output import folder as folders
from gossipleak.benchmark.running.output.manifest import Manifest
from gossipleak.benchmark.training import views
from gossipleak.benchmark.training.transcript.layout import Header
from gossipleak.benchmark.training.transcript.reader import Transcript
from gossipleak.gossip.algorithm import DEFENSES
from gossipleak.gossip.errors import InputError
from gossipleak.gossip.model import Model

MAX_GUESSED = 2**24  # pixel values of all the victim's images together
_PER_ROW, _ROWS = 8, 8


class AttackFailed(RuntimeError):
    """The attack raised, or returned something that is not images. The message holds its traceback."""


def _module(transcript: Transcript, model: str | nn.Module | None) -> nn.Module:
    header, shape = transcript.header, tuple(transcript.header.shape)
    if isinstance(model, nn.Module):
        vetting.prepare(module := copy.deepcopy(model), shape, type(model).__name__)
        return vetting.set_batchnorm(module, header.batchnorm)
    # A transcript may come from anyone, so a file name in it is never run.
    if model is None and (is_file(header.model) or header.model.startswith("own:")):
        raise InputError(
            f"The transcript is of the user's own model {header.model.removeprefix('own:')!r}. "
            "Name its code with --model FILE.py:FACTORY."
        )
    blueprint = Blueprint.of(model or header.model, shape, header.classes, header.batchnorm)
    if blueprint.source is None:  # counted before it is built, since the header's shape may be absurd
        stated = header.size + sum(value.numel() for value in transcript.public.fixed.values())
        if (size := blueprint.size()) > stated:
            raise InputError(
                f"{blueprint.label} has {size:,} weights and the transcript {stated:,}. "
                "Name the recorded model with --model."
            )
    return blueprint.module("recording")


def _model(transcript: Transcript, model: str | nn.Module | None, device: str) -> Model:
    header, module = transcript.header, _module(transcript, model)
    public, own = transcript.public.fixed, dict(module.named_parameters()) | dict(module.named_buffers())
    for name, tensor in own.items():
        if name in public and public[name].shape == tensor.shape:
            tensor.requires_grad_(False).copy_(public[name])
    vetting.prepare(module, tuple(header.shape), "The model")
    shapes = [{name: value.shape for name, value in side.items()} for side in (public, fixed(module))]
    if (size := len(trainable(module))) != header.size or shapes[0] != shapes[1]:
        raise InputError(
            f"The model does not fit the transcript: it has {size:,} trainable weights against "
            f"{header.size:,}, or other buffers. Name the recorded model with --model."
        )
    vetting.try_out(copy.deepcopy(module), tuple(header.shape), header.classes, 2, "The model")
    return vetting.as_model(module.to(device), tuple(header.shape), "The model")


def open_view(
    path: Path,
    model: str | nn.Module | None,
    auxiliary: str | None,
    victim: int | None,
    images: int | None,
    device: str,
) -> View:
    """What the full eavesdropper has. The file is checked from end to end first."""
    plugins.load_installed()
    transcript = Transcript(path)
    changes = {key: value for key, value in (("victim", victim), ("images", images)) if value is not None}
    header = transcript.header = Header.parse(transcript.header.model_dump() | changes, "the attack")
    if header.images * math.prod(header.shape) > MAX_GUESSED:
        raise InputError(
            f"{header.images:,} images are past the limit of {MAX_GUESSED:,} pixel values to guess. "
            "Lower --images."
        )
    if header.defense not in DEFENSES.classes:
        raise InputError(
            f"The transcript's defense, {header.defense!r}, is not built in. Give its file with --plugin."
        )
    rounds, known = transcript.verify(), None
    if auxiliary is not None:
        data = sources.load(
            auxiliary,
            None if auxiliary in sources.SOURCES or header.shape[1] != header.shape[2] else header.shape[1],
        )
        if (
            data.shape != tuple(header.shape)
            or data.classes > header.classes
            or not len(index := roles.auxiliary(data))
        ):
            raise InputError(
                f"{auxiliary} has {data.classes} classes of shape {data.shape}. Auxiliary images need "
                f"shape {tuple(header.shape)}, the model's classes, and ten or more a class."
            )
        known = data.train.examples(index, device)
    adversary = views.Adversary(_model(transcript, model, device), auxiliary=known)
    return views.view(transcript, adversary, views.Grants(), rounds)


def reconstruct(attack: Attack, view: View) -> Guess:
    if isinstance(attack, MembershipAttack):
        raise InputError(
            f"{attack.name} scores candidate images, and a recording has none. Run it in a suite."
        )
    with one_thread():
        plan = guard.attempt(lambda: attack.listening_plan(view))
        result = (
            plan
            if isinstance(plan, guard.Failure)
            else guard.reconstruct(attack, [view.until(plan.rounds)])[0]
        )
    if isinstance(result, Guess):
        return result
    if result.status.startswith(guard.LACKING):
        raise InputError(
            f"{attack.name} {result.status}. Choose another attack, or see gossipleak attack --help."
        )
    raise AttackFailed(f"{attack.name} failed.\n{result.log}")


def save(images: torch.Tensor, folder: Path, about: Manifest) -> None:
    pixels, buffer = images.numpy(), io.BytesIO()
    np.savez(buffer, guess=pixels)
    shown = (pixels[: _PER_ROW * _ROWS] * 255).round().astype(np.uint8)
    with style.applied():
        sheet = grids.Sheet(math.ceil(len(shown) / _PER_ROW), 1, min(len(shown), _PER_ROW), 1.0)
        for row, first in enumerate(range(0, len(shown), _PER_ROW)):
            sheet.put(row, 0, shown[first : first + _PER_ROW])
        folders.write(folder, about, {"guess.npz": buffer.getvalue(), "guess.png": style.png(sheet.figure)})
