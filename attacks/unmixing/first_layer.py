"""The model's first dense layer, whose gradient is unmixed: its inputs, and the errors that they cause.

A ReLU's slope jumps, so a guess that has one unit on the wrong side of it gets no hint of that. Here every
ReLU keeps its value, and takes a sigmoid for its slope.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.nn import functional
from torch.overrides import TorchFunctionMode

from gossipleak.attacks.interface.view import Unsupported
from gossipleak.attacks.priors.components import Components
from gossipleak.gossip.model import Layer, Model, loss

_SOFTNESS = 0.15  # the sigmoid's width, over the spread of the ReLU's inputs; tuned on the tuning images
_TOGETHER = 64  # images in one pass through convolutions
_PROBES, _EQUAL = 4, 1e-4  # inputs on which two ways to the errors are compared, and float32's leeway
_RELUS = (functional.relu, torch.relu, Tensor.relu)
_RELUS_IN_PLACE = (torch.relu_, Tensor.relu_)

AtLogits = Callable[[Tensor, Tensor], Tensor]  # from logits and labels to the error at the logits


def _slope(values: Tensor, axes: Iterable[int]) -> Tensor:
    spread = values.detach().std(tuple(axes), correction=0, keepdim=True)
    return torch.sigmoid(values / (_SOFTNESS * spread + torch.finfo().eps))


class _SoftSlope(torch.autograd.Function):
    @staticmethod
    def forward(context: Any, values: Tensor) -> Tensor:
        context.save_for_backward(values)
        return values.clamp(min=0)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> Tensor:
        (values,) = context.saved_tensors
        return gradient * _slope(values, range(values.ndim))


class _SoftRelus(TorchFunctionMode):
    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        kwargs = kwargs or {}
        if func in _RELUS_IN_PLACE or (func in _RELUS and kwargs.get("inplace")):
            return args[0].copy_(_SoftSlope.apply(args[0].clone()))
        return _SoftSlope.apply(args[0]) if func in _RELUS else func(*args, **kwargs)


@dataclass(frozen=True)
class FirstDenseLayer:
    """Inputs are (n, width), as the layer reads them: pixels, perhaps normalized, or else features."""

    model: Model
    layer: Layer

    @classmethod
    def of(cls, model: Model) -> "FirstDenseLayer":
        layer = model.first_dense
        if layer is None:
            raise Unsupported(
                model.computed_weights or "a trainable dense layer that reads one vector for each image"
            )
        if layer is not model.first and layer.width < math.prod(model.shape):
            raise Unsupported("a dense layer with at least as many inputs as an image has pixels")
        if model.second_derivative_fault:
            raise Unsupported(f"a model with second derivatives ({model.second_derivative_fault})")
        return cls(model, layer)

    @property
    def reads_pixels(self) -> bool:
        return self.layer is self.model.first

    @torch.no_grad()
    def inputs(self, weights: Tensor, images: Tensor) -> Tensor:
        """Of `images`, (n, C, H, W), at `weights`, (D,)."""
        if self.reads_pixels:
            return self.layer.inputs(images.flatten(1))
        parts = [self.model.inputs([self.layer], weights, some)[0] for some in images.split(_TOGETHER)]
        return torch.cat(parts)[:, 0]

    def prior(self, examples: Tensor) -> Components:
        """From the inputs of some images. Pixels lie between black and white; features have no ceiling."""
        if self.reads_pixels:
            black = examples.new_zeros(math.prod(self.model.shape))
            low, high = self.layer.inputs(torch.stack([black, black + 1])).aminmax(dim=0)
        else:
            low = examples.min().clamp(max=0).expand(self.layer.width)
            high = torch.full_like(low, math.inf)
        return Components.fit(examples, low, high)

    def errors(
        self, weights: Tensor, inputs: Tensor, labels: Tensor, at_logits: AtLogits = loss.output_error
    ) -> Tensor:
        """(rounds, n, units) each image's error at the layer's outputs, at `weights`, (rounds, D).

        It is differentiable in `inputs`, (rounds, n, width), and in soft `labels`, (rounds, n, classes). The
        model's prediction is held fixed: once it is trained, that swings too sharply to steer by.
        Inputs and labels of one round serve for all.
        """
        if self._is_shallow:
            return self._shallow_errors(weights, inputs, labels, at_logits)
        inputs, labels = (x.expand(len(weights), *x.shape[1:]) for x in (inputs, labels))
        return torch.stack([self.traced_errors(*one, at_logits) for one in zip(weights, inputs, labels)])

    def traced_errors(
        self, weights: Tensor, inputs: Tensor, labels: Tensor, at_logits: AtLogits = loss.output_error
    ) -> Tensor:
        """`errors` for one round of any model."""
        if self.reads_pixels:
            images, fed = self.layer.images(inputs).view(-1, *self.model.shape), None
        else:
            images, fed = inputs.new_zeros(1, *self.model.shape), inputs
        differentiable = torch.is_grad_enabled()
        with torch.enable_grad():
            with _SoftRelus():
                trace = self.model.trace([self.layer], weights, images, fed)
            linearized = (trace.logits * at_logits(trace.logits.detach(), labels)).sum()
            return trace.errors(linearized, differentiable)[0][:, 0]

    def _shallow_errors(self, weights: Tensor, inputs: Tensor, labels: Tensor, at_logits: AtLogits) -> Tensor:
        """`errors` for all rounds at once, if a ReLU and one dense layer are all that follows."""
        last = self.model.layers[-1]
        outputs = _apply(self.layer, weights, inputs)
        error = at_logits(_apply(last, weights, outputs.detach().relu()), labels)
        return _slope(outputs, (1, 2)) * (error @ last.matrix(weights))

    @cached_property
    @torch.no_grad()
    def _is_shallow(self) -> bool:
        """Found by trying, so that it does not matter how the model is written."""
        model, rng = self.model, torch.Generator().manual_seed(0)
        if not model.layers[-1].is_dense or model.layers[-1].width != self.layer.outputs:
            return False
        if model.layers[-1].outputs != model.classes:
            return False
        weights = (torch.randn(1, model.size, generator=rng) / self.layer.width**0.5).to(model.device)
        inputs = torch.randn(1, _PROBES, self.layer.width, generator=rng).to(model.device)
        labels = torch.rand(1, _PROBES, model.classes, generator=rng).to(model.device)
        traced = self.traced_errors(weights[0], inputs[0], labels[0])
        shallow = self._shallow_errors(weights, inputs, labels, loss.output_error)
        return bool((shallow - traced).norm() < _EQUAL * traced.norm())


def _apply(layer: Layer, weights: Tensor, inputs: Tensor) -> Tensor:
    """(rounds, n, outputs) from `inputs`, (rounds, n, width)."""
    outputs = torch.einsum("rnw,row->rno", inputs, layer.matrix(weights))
    return outputs if layer.bias is None else outputs + weights[:, None, layer.bias]
