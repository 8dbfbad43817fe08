"""A change of unit for scores that are huge, tiny or far from zero.

The normal and Laplace models square the scores and add a floor to each spread. They choose a unit
from their training scores, so that neither step depends on the unit that the user chose.
"""

from typing import NamedTuple

import torch
from torch import Tensor

# Within these sizes a square neither overflows nor comes near the models' floor of 1e-150.
_SMALLEST_SIZE = 1e-60
_LARGEST_SIZE = 1e60
# A float64 has 16 digits. A range of this share of the size leaves a mean six of them.
_NARROWEST_RANGE = 1e-10
# A later score may be any multiple of the training scores. Its square must not overflow.
_LARGEST_SCORE = 1e100


class Unit(NamedTuple):
    """An origin and a scale [rows, 1]. They are 0 and 1 for ordinary scores, which stay exact."""

    origin: Tensor
    scale: Tensor

    @classmethod
    def between(cls, low: Tensor, high: Tensor) -> "Unit":
        """The unit for rows whose scores run from ``low`` to ``high``, both [rows, 1]."""
        size = torch.maximum(low.abs(), high.abs())
        is_offset = (high > low) & (high - low < _NARROWEST_RANGE * size)
        origin = torch.where(is_offset, low, 0.0)
        size = torch.where(is_offset, high - low, size)
        is_extreme = (size > _LARGEST_SIZE) | ((size > 0) & (size < _SMALLEST_SIZE))
        return cls(origin, torch.where(is_extreme, size, 1.0))

    def convert(self, scores: Tensor) -> Tensor:
        """Scores [rows, m] in this unit."""
        return (scores - self.origin).div_(self.scale).clamp_(-_LARGEST_SCORE, _LARGEST_SCORE)
