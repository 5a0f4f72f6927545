"""Reading the victim's labels from the last layer's gradient."""

import torch
from torch import Tensor

from gossipleak.attacks.estimators.estimate import Estimate
from gossipleak.attacks.interface.view import Unsupported, View

_PROBES = 64


def class_signal(view: View, gradient: Tensor) -> Tensor:
    """(classes,) negative for the classes that the victim holds more of than the model predicts."""
    last = view.model.last
    if last is None:
        raise Unsupported("a trainable dense last layer to read labels from, or granted labels")
    return last.matrix(gradient).mean(1) if last.bias is None else gradient[last.bias] / last.gain


def infer(view: View, estimate: Estimate) -> Tensor:
    """(images,) sorted labels; the granted ones if there are any.

    The last bias has gradient mean(p) - counts / n. For one image its only negative value marks the label
    (Zhao et al., 2020). For a batch, other images stand in for the victim's in mean(p), which leaves
    the counts.
    """
    if view.labels is not None:
        return view.labels
    signal = class_signal(view, estimate.gradient).nan_to_num(0, 0, 0)
    if view.images == 1:
        return signal.argmin()[None]
    if view.auxiliary is None:
        probes = torch.rand(_PROBES, *view.model.shape, generator=view.generator("labels")).to(signal.device)
    else:
        probes = view.auxiliary.images[:_PROBES]
    counts = view.images * (
        view.model.logits(estimate.weights[None], probes[None])[0].softmax(1).mean(0) - signal
    )
    labels = []
    for _ in range(view.images):
        labels.append(int(counts.argmax()))
        counts[labels[-1]] -= 1
    return torch.tensor(sorted(labels), device=signal.device)
