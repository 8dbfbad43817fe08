"""How much of a canary's effect on the weights an attacker can tell from that of the others.

The canaries and their gradients in the initial model go in. Out come a `Visibility` for the
forecast, and an `Overlap` for the scores. The model is taken to be linear in its weights.
"""

import dataclasses
import math
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from fdp_torch.canaries.records.canary_records import CanaryRecords
from fdp_torch.canaries.records.gradients import Gradients
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.overlap import Overlap, groups

# The μ that canaries are chosen for. Another canary's coin adds a variance of μ²/4.
USUAL_MU = 1.5
_COIN = USUAL_MU**2 / 4
USUAL_CLIPPING_NORM = 1.0
# Canaries whose gradients are also taken as training takes them.
_WITH_DROPOUT = 48


def unmixing(gram: Tensor) -> Tensor:
    """The matrix that turns canaries' moves into their best scores, by the linear model."""
    system = torch.eye(len(gram), device="cpu") + _COIN * gram
    return torch.cholesky_inverse(torch.linalg.cholesky(system))


def clipped_share(norms: Sequence[float], max_grad_norm: float = USUAL_CLIPPING_NORM) -> float:
    """A gradient that is shorter than the clipping norm does less than the claim allows for."""
    return sum(min(norm / max_grad_norm, 1.0) for norm in norms) / len(norms)


def crowding(gram: Tensor) -> float:
    """The variance that the other canaries add to one's best score, in units of the noise's."""
    alone = ((1 / unmixing(gram).diagonal() - 1) / _COIN).clamp(min=1e-12).sqrt()
    return max(float(alone.mean()) ** -2 - 1, 0.0)


@dataclass(frozen=True)
class Visibility:
    """What ``count`` canaries of one kind showed.

    Attributes:
        crowding: the variance that the others add to a canary's score, in units of the noise's.
        growth: the power of the number of canaries with which that grows.
        steadiness: the share of a canary's clipped gradient that keeps its direction in training,
            where there is dropout, and the loss may count more tokens than the score does.
        norms: of some canaries' gradients in training.
    """

    count: int
    crowding: float
    growth: float
    steadiness: float
    norms: tuple[float, ...]

    @classmethod
    def of(cls, units: Tensor, gram: Tensor, trained: Tensor, *, is_exact: bool) -> "Visibility":
        """From the scores' unit gradients [n, width], and the first ones' as ``trained``."""

        def among(count: int) -> float:
            # Sketches overlap by chance, even where the gradients do not.
            chance = 0 if is_exact else _COIN / (1 + _COIN) * count / units.shape[1]
            return max(crowding(gram[:count, :count]) - chance, 1e-6)

        norms = tuple(_normalise(trained).tolist())
        whole = among(len(gram))
        half = among(len(gram) // 2)
        best = unmixing(gram)[: len(trained)] @ units
        kept = (best * trained).sum() / (best * units[: len(trained)]).sum()
        growth = min(max(math.log2(whole / half), 0.0), 1.0)
        return cls(len(gram), whole, growth, min(max(float(kept), 0.0), 1.0), norms)

    def among(self, count: int, real: float = 0.0) -> float:
        """The share of μ that each of so many canaries shows, with this ``real`` crowding too."""
        others = self.crowding * (count / self.count) ** self.growth
        return self.steadiness / math.sqrt((1 + others) * (1 + real))


def _normalise(sketches: Tensor) -> Tensor:
    """Scale the rows to unit length in place, and return their former norms."""
    norms = sketches.norm(dim=1)
    sketches /= norms.clamp(min=1e-30)[:, None]
    return norms


def look_at(
    records: CanaryRecords, layout: Layout, gradients: Gradients
) -> tuple[Visibility, Overlap]:
    """Take every canary's gradient in the model as it is before training."""
    grams = []
    norms = []
    visibility = None
    for group in groups(len(records)):
        units = gradients.of_scores(records[group])
        norms.append(_normalise(units))
        grams.append(units @ units.T)
        if visibility is None:
            few = records[:_WITH_DROPOUT]
            targets = layout.trained_targets(few.inputs, few.targets)
            trained = gradients.in_training([dataclasses.replace(few, targets=targets)])
            visibility = Visibility.of(units, grams[0], trained, is_exact=gradients.is_exact)
        del units
    assert visibility is not None
    return visibility, Overlap.of(grams, torch.cat(norms))
