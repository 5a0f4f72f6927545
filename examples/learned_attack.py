"""An attack that is trained on shadow runs. One public start lets all trials share its fit:

gossipleak run --small --plugin examples/learned_attack.py --set network.start=fixed
"""

from collections.abc import Callable

import torch

from gossipleak import Algorithm, Attack, Unsupported, View, register


def heard(view: View) -> torch.Tensor:
    """Where the victim's messages exceed its first. Rises and falls would cancel in a linear map."""
    first, *later = (x.values for one in view.stream([view.victim]) for x in one.packets)
    return torch.cat([(values - first).relu() for values in later])


@register
class Ridge(Attack):
    """Ridge regression from the victim's first messages to its image."""

    name = "ridge"
    local = True
    shadows: int = 600

    def rounds_needed(self, defense: Algorithm, images: int, rounds: int) -> int:
        return 2

    def prepare(self, view: View) -> Callable[[torch.Tensor], torch.Tensor]:
        if view.auxiliary is None:
            raise Unsupported("auxiliary images")
        images, labels = view.auxiliary.images[: self.shadows], view.auxiliary.labels[: self.shadows]
        seen = torch.stack([heard(run) for run in view.shadow(images[:, None], labels[:, None])])
        centre, mean = seen.mean(0), images.mean(0)
        gram = (seen - centre) @ (seen - centre).T
        ridge = 1e-3 * gram.diag().mean() * torch.eye(len(gram), device=gram.device)
        dual = torch.linalg.solve(gram + ridge, (images - mean).flatten(1))
        basis = seen - centre
        return lambda message: mean + (basis @ (message - centre) @ dual).view_as(mean)

    def reconstruct(self, view: View) -> torch.Tensor:
        return torch.as_tensor(view.prepared(heard(view))).expand(view.images, -1, -1, -1)
