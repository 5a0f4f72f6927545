"""A new attack: match the gradient's direction with Adam, from the mean image of the victim's label.

gossipleak run --small --plugin examples/cosine_attack.py
"""

import torch
from pydantic import Field

from gossipleak import Estimate, Inversion, Unsupported, View, register


@register
class WarmCosine(Inversion):
    """Cosine matching that starts from the class mean and is pulled back to it."""

    name = "warm-cosine"

    steps: int = Field(100, ge=1)
    """Steps of Adam."""
    pull: float = Field(0.01, ge=0)
    """Weight of the squared distance from the class mean."""

    def invert(self, view: View, estimate: Estimate) -> torch.Tensor:
        if view.auxiliary is None:
            raise Unsupported("auxiliary images")
        labels, known = self.labels(view, estimate), view.auxiliary
        mean = torch.stack([known.images[known.labels == label].mean(0) for label in labels]).nan_to_num(0)
        # A little noise lets two images with one label part ways.
        images = (mean + 0.05 * torch.rand(mean.shape, generator=view.generator()).to(mean)).requires_grad_()
        optimizer = torch.optim.Adam([images], lr=0.1)
        for _ in range(self.steps):
            gradient = view.model.gradient(estimate.weights[None], images[None], labels[None])[0]
            mismatch = 1 - torch.cosine_similarity(gradient, estimate.gradient, dim=0)
            optimizer.zero_grad()
            (mismatch + self.pull * (images - mean).square().mean()).backward()
            optimizer.step()
            images.data.clamp_(0, 1)
        return images.detach()
