"""Members against non-members that nothing but the messages can tell from them."""

import math
from dataclasses import dataclass

import numpy as np

from gossipleak.benchmark.inputs.data.roles import membership_sizes
from gossipleak.benchmark.judging import roc


@dataclass(frozen=True)
class MembershipScores:
    members: int
    non_members: int
    usable: bool  # false if every candidate got the same score
    auc: float
    tpr_at_1pct: float
    tpr_at_01pct: float  # NaN with under 1,000 non-members
    null_auc: float
    null_tpr_at_1pct: float
    null_tpr_at_01pct: float


class Candidates:
    """Members, non-members, and more non-members for the null control, all three with the same mix of labels."""

    def __init__(
        self, labels: np.ndarray, held: np.ndarray, outsiders: np.ndarray, rng: np.random.Generator
    ) -> None:
        most, each = membership_sizes(len(held))
        classes, counts = np.unique(labels[held], return_counts=True)
        spare = [rng.permutation(outsiders[labels[outsiders] == label]) for label in classes]
        quotas = [min(math.ceil(count * most / len(held)), len(alike) // 2) for count, alike in zip(counts, spare)]
        own = [rng.permutation(held[labels[held] == label])[:quota] for label, quota in zip(classes, quotas)]
        each = min([each, *(len(alike) // len(mine) - 1 for mine, alike in zip(own, spare) if len(mine))])
        null = [alike[: len(mine)] for mine, alike in zip(own, spare)]
        others = [alike[len(mine) :][: each * len(mine)] for mine, alike in zip(own, spare)]
        self._members = sum(map(len, own))
        self._order = rng.permutation((2 + each) * self._members)  # so that position tells nothing
        self.index = np.concatenate([*own, *null, *others])[self._order]

    def judge(self, scores: np.ndarray) -> tuple[MembershipScores, np.ndarray]:
        """`scores` are in the order of `index`. The array is the ROC, as (false rate, true rate) rows."""
        members, null, others = np.split(scores[np.argsort(self._order)], [self._members, 2 * self._members])

        def measures(positives: np.ndarray) -> tuple[float, float, float]:
            rare = roc.true_positives(positives, others, 0.001) if len(others) >= 1000 else math.nan
            return roc.auc(positives, others), roc.true_positives(positives, others, 0.01), rare

        found = MembershipScores(
            len(members), len(others), bool(np.ptp(scores) > 0), *measures(members), *measures(null)
        )
        return found, np.stack([roc.FALSE_RATES, roc.curve(members, others)], 1)
