"""A privacy parameter known from both sides, and refining the grid until the sides agree."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

from fdp_torch.claims.composition import Grid

# The first serves nearly every run. The second is for a very long run, a rare large loss or a
# schedule, and the third for the few that remain.
GRIDS = (
    Grid(cells_per_deviation=32, most_cells=2**16, most_phases=48),
    Grid(cells_per_deviation=48, most_cells=2**19, most_phases=256),
    Grid(cells_per_deviation=64, most_cells=2**22, most_phases=256),
)
# Sides that agree to this share, or to this difference, print alike with three digits.
_PRECISION = 0.002
_LEAST_DIFFERENCE = 1e-4
# Accountants differ by this share through their rounding.
_TIGHT = 0.01
# The grid's error falls several times from one grid to the next. A gap that keeps this share of
# its width lies between the best known bounds themselves.
_STALLED = 0.8


@dataclass(frozen=True)
class Bounds:
    """The true value lies between ``lower`` and ``upper``.

    Attributes:
        upper: infinite if no bound is known.
        is_estimate: whether they rest on Monte Carlo, on a fit, or on the draws of this one run.
        assumes: what the lower side needs, as a clause that reads after "if".
    """

    lower: float
    upper: float
    is_estimate: bool = False
    assumes: str | None = None

    @property
    def gap(self) -> float:
        return 0.0 if self.lower == self.upper else self.upper - self.lower

    @property
    def is_tight(self) -> bool:
        """Whether either side can stand for the value."""
        return self.gap <= _TIGHT * self.lower + _LEAST_DIFFERENCE

    def settles(self, threshold: float) -> bool:
        """Whether it is known on which side of ``threshold`` the value lies."""
        return self.upper <= threshold or self.lower > threshold


def refined(bounds_on: Callable[[Grid], Bounds], settle: float | None = None) -> Bounds:
    """The bounds on ever finer grids, until they agree or a finer grid does not help.

    Args:
        settle: a threshold. Refining stops as soon as the bounds lie on one side of it.
    """
    best = bounds_on(GRIDS[0])
    for grid in GRIDS[1:]:
        is_precise = best.gap <= _PRECISION * best.lower + _LEAST_DIFFERENCE
        if is_precise or (settle is not None and best.settles(settle)):
            break
        gap_before = best.gap
        if math.isinf(gap_before) and settle is None:
            break
        finer = bounds_on(grid)
        best = replace(
            finer, lower=max(best.lower, finer.lower), upper=min(best.upper, finer.upper)
        )
        if best.gap >= _STALLED * gap_before:
            break
    return best
