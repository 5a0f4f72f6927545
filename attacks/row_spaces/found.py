"""The distinct inputs that a search has found so far."""

from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import normalize

from gossipleak.attacks.row_spaces.spaces import SHARP, Space

_SKETCH = 16  # random coordinates in which a new vector is first compared with all the others
_SAME = 0.01  # unit vectors this close, beyond their errors, are one input
_REACH = 8  # how many times its estimated error a vector may be off, when the noise is not white


class Found:
    """Unit vectors with their errors, numbered in the order of finding."""

    def __init__(self, width: int, plausible: Callable[[Tensor, float], bool], rng: torch.Generator) -> None:
        """`plausible` says whether a unit vector, (width,), with this error can be an input at all."""
        self._plausible = plausible
        self._sketch = torch.randn(width, _SKETCH, generator=rng)
        self._sketched = torch.empty(64, _SKETCH)
        self._vectors: list[Tensor] = []
        self._errors: list[float] = []
        self.width = width

    def __len__(self) -> int:
        return len(self._vectors)

    def take(self, numbers: list[int]) -> tuple[Tensor, Tensor]:
        """The vectors, (n, width), and their errors, (n,)."""
        vectors = [self._vectors[number] for number in numbers]
        errors = torch.tensor([self._errors[number] for number in numbers])
        return torch.stack(vectors) if vectors else torch.empty(0, self.width), errors

    def sharpest(self, count: int) -> tuple[Tensor, Tensor]:
        """As `take`, for at most `count` vectors."""
        return self.take(sorted(range(len(self)), key=self._errors.__getitem__)[:count])

    def add(self, line: Space) -> int | None:
        """The number of the input that spans `line`, a space of rank 1, or None if no input does."""
        upright, error = line.basis[0] * line.basis[0].sum().sign(), float(line.blur[0])
        if error > SHARP:
            return None
        vector = next((one for one in (upright, -upright) if self._plausible(one, error)), None)
        if vector is None:
            return None
        sketched = normalize(vector @ self._sketch, dim=0)
        if self._vectors:
            nearest = int((self._sketched[: len(self)] @ sketched).numpy().argmax())
            if (self._vectors[nearest] - vector).norm() < _SAME + _REACH * max(error, self._errors[nearest]):
                if error < self._errors[nearest]:
                    self._sketched[nearest] = sketched
                    self._vectors[nearest], self._errors[nearest] = vector, error
                return nearest
        if len(self) == len(self._sketched):
            self._sketched = torch.cat([self._sketched, torch.empty_like(self._sketched)])
        self._sketched[len(self)] = sketched
        self._vectors.append(vector)
        self._errors.append(error)
        return len(self) - 1
