"""Runs an optimization attack of the breaching package (Geiping et al.) on the eavesdropper's gradient.

pip install ".[breaching]"
gossipleak run --small --plugin examples/breaching_adapter.py
"""

import contextlib
import io

import breaching
import torch
from omegaconf import OmegaConf
from pydantic import Field

from gossipleak import Estimate, Inversion, Unsupported, View, register


@register
class Breaching(Inversion):
    """An attack of the breaching package."""

    name = "breaching"

    recipe: str = "deepleakage"
    """One of its attack configurations, such as deepleakage or invertinggradients."""
    iterations: int = Field(100, ge=1)
    """Steps of its optimizer."""

    def invert(self, view: View, estimate: Estimate) -> torch.Tensor:
        model, channels = view.model.load(estimate.weights), view.model.shape[0]
        if not all(weight.requires_grad for weight in model.parameters()):
            raise Unsupported("a model with no frozen weights")
        with contextlib.redirect_stdout(io.StringIO()):
            config = breaching.get_attack_config(self.recipe, [f"optim.max_iterations={self.iterations}"])
        setup = {"device": view.model.device, "dtype": torch.float}
        attacker = breaching.attacks.prepare_attack(model, torch.nn.CrossEntropyLoss(), config, setup)
        images = {"shape": view.model.shape, "mean": [0.0] * channels, "std": [1.0] * channels}
        task = {"modality": "vision", "task": "classification", "classes": view.model.classes}
        server = {
            "parameters": list(model.parameters()),
            "buffers": list(model.buffers()),
            "metadata": OmegaConf.create(images | task),
        }
        labels = None if config.attack_type == "joint-optimization" else view.labels
        user = {
            "gradients": view.model.split(estimate.gradient),
            "buffers": None,
            "metadata": {"num_data_points": view.images, "labels": labels, "local_hyperparams": None},
        }
        return attacker.reconstruct([server], [user], {})[0]["data"]
