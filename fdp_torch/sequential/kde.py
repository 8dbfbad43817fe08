"""The paper's black-box classifier: a ratio of kernel density estimates, with PLRT."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, partial

import torch
from scipy.special import ndtri
from torch import Tensor

from fdp_torch.sequential.classifiers import THRESHOLDS, OperatingPoints, Scorer
from fdp_torch.sequential.density import bin_linearly, plug_in_bandwidth, robust_scale, smooth
from fdp_torch.sequential.rows import in_pieces, sort_rows

# As in the published audits: the largest threshold η on the ratio, the width of its uniform
# perturbation, and the floor on a density. They enter no confidence limit.
_MAX_RATIO = 15.0
_PERTURBATION = 0.1
_DENSITY_FLOOR = 1e-12
# The range, in widths of the central 30% of a side, beyond which an even grid is useless.
# Normal data reach about 10, and Laplace data 25.
_MOST_RANGE = 80.0
# Ranks are smoothed with twice the normal reference bandwidth, which curbs overfitting.
_RANK_BANDWIDTH = 2.12


@dataclass(frozen=True)
class _Grid:
    """Maps outputs to positions from 0 to ``cells``: evenly, or by rank in the ``ranked`` rows."""

    cells: int
    low: Tensor
    step: Tensor
    ranked: Tensor
    knots: Tensor

    def map(self, work: Callable[..., Tensor], values: Tensor, *per_row: Tensor) -> Tensor:
        """``work(positions, *per_row)`` for values [rows, m]. It may overwrite the positions."""

        def evenly(values: Tensor, low: Tensor, step: Tensor) -> Tensor:
            return (values - low).div_(step).clamp_(0, self.cells)

        if not len(self.ranked):
            return in_pieces(
                lambda values, low, step, *rest: work(evenly(values, low, step), *rest),
                *(values, self.low, self.step, *per_row),
            )
        position = evenly(values, self.low, self.step)
        chosen = values[self.ranked].contiguous()
        ends = (torch.searchsorted(self.knots, chosen, right=right) for right in (False, True))
        position[self.ranked] = torch.add(*ends).double() / 2
        return in_pieces(work, position, *per_row)


def _is_in_window(position: Tensor, centres: Tensor) -> Tensor:
    centre = centres.gather(1, position.long())
    return position.frac_().sub_(centre).abs_() <= 0.5


def _interpolated_log_ratio(position: Tensor, densities: Tensor) -> Tensor:
    cell = position.long()
    share = position.frac_()
    inside, outside = (
        density.gather(1, cell).lerp_(density[:, 1:].gather(1, cell), share)
        for density in densities.unbind(dim=1)
    )
    return inside.div_(outside).log_()


@dataclass(frozen=True)
class KdeFit:
    """The masses [rows, side, cells + 1] of the in-side and the out-side on a grid."""

    grid: _Grid
    masses: Tensor

    @cached_property
    def _densities(self) -> Tensor:
        """With the last point twice, so that a value on it has a cell."""
        masses = torch.cat([self.masses, self.masses[:, :, -1:]], dim=2)
        # Per grid length, not per unit, so that the floor does not depend on the outputs' scale.
        return masses.mul_(self.grid.cells).add_(_DENSITY_FLOOR)

    def __call__(self, values: Tensor) -> Tensor:
        return self.grid.map(_interpolated_log_ratio, values, self._densities)

    def map(self, work: Callable[..., Tensor], values: Tensor, *per_row: Tensor) -> Tensor:
        """``work(self(values), *per_row)``, without holding all the log-odds at once."""

        def on_log_odds(position: Tensor, densities: Tensor, *rest: Tensor) -> Tensor:
            return work(_interpolated_log_ratio(position, densities), *rest)

        return self.grid.map(on_log_odds, values, self._densities, *per_row)

    def at_least(self, threshold: Tensor) -> Callable[[Tensor], Tensor]:
        """Whether the log-odds of values [rows, m] reach ``threshold`` [rows, 1], but faster.

        Within a cell the answer changes at most once. So the positions that pass lie in a window
        as wide as the cell, and one look-up of its centre decides.
        """
        lead = self._densities[:, 0] - threshold.exp() * self._densities[:, 1]
        left = lead[:, :-1]
        right = lead[:, 1:]
        crossing = left / (left - right)
        centres = torch.where(
            left >= 0,
            torch.where(right >= 0, 0.5, crossing - 0.5),
            torch.where(right >= 0, crossing + 0.5, math.inf),
        )
        return lambda values: self.grid.map(_is_in_window, values, centres)

    def operating_points(self) -> OperatingPoints:
        """PLRT: the errors of guessing "in" where p/q is at most η plus a uniform perturbation.

        A cell is then guessed "in" with a probability that is a ramp in η. A ramp is the double
        running sum of two spikes, so all thresholds together cost one pass over the cells.
        """
        inside, outside = self._densities[:, :, :-1].unbind(dim=1)
        step = _MAX_RATIO / (THRESHOLDS - 1)
        lead = int(_PERTURBATION / step) + 1
        points = lead + THRESHOLDS + 1
        ratio = outside / inside
        ends = torch.cat([ratio - _PERTURBATION / 2, ratio + _PERTURBATION / 2], dim=1)
        position = (ends / step + lead).clamp_(max=points - 1)

        def guessed_out(mass: Tensor) -> Tensor:
            spikes = bin_linearly(position, points, torch.cat([mass, -mass], dim=1))
            ramps = spikes.cumsum_(dim=1).cumsum_(dim=1)[:, lead - 1 : lead - 1 + THRESHOLDS]
            return ramps.mul(-step / _PERTURBATION).add_(mass.sum(dim=1, keepdim=True))

        alpha = 1 - guessed_out(self.masses[:, 1])
        beta = guessed_out(self.masses[:, 0])
        eta = torch.arange(THRESHOLDS, dtype=alpha.dtype, device=alpha.device) * step
        eta[0] = _MAX_RATIO / 2
        # The published audits pick η on p/q, then classify by q/p > η: the mirror image of the
        # chosen point. That keeps the choice from chasing noise, and the level depends on it.
        return OperatingPoints(eta.log().expand_as(alpha), alpha, beta)


@dataclass(frozen=True)
class KdeClassifier:
    """The likelihood ratio of two kernel density estimates. Assumes no shape.

    Outputs with very heavy tails or large atoms are replaced by their normal scores first.
    """

    def fit(self, in_scores: Tensor, out_scores: Tensor) -> Scorer:
        return self.fit_sorted(sort_rows(torch.stack([in_scores, out_scores], dim=1)))

    def fit_sorted(self, ordered: Tensor) -> KdeFit:
        """`fit`, for scores [rows, side, n] that are sorted already."""
        pairs = ordered.shape[2]
        cells = max(50, min(1000, pairs // 10)) - 1
        low = ordered[:, :, :1].amin(dim=1)
        high = ordered[:, :, -1:].amax(dim=1)
        core = (ordered[:, :, int(0.65 * pairs)] - ordered[:, :, int(0.35 * pairs)]).amin(dim=1)
        span = (high - low)[:, 0]
        (ranked,) = torch.nonzero((span > _MOST_RANGE * core) | span.isinf(), as_tuple=True)

        extreme = -ndtri(0.25 / pairs)
        normal_scores = torch.linspace(-extreme, extreme, cells, dtype=low.dtype, device=low.device)
        levels = torch.special.ndtr(normal_scores)
        pooled = sort_rows(ordered[ranked].flatten(1))
        knots = pooled[:, (levels * (2 * pairs - 1)).round().long()].contiguous()
        step = ((high - low) / cells).clamp(min=torch.finfo(low.dtype).tiny)
        grid = _Grid(cells, low, step, ranked, knots)

        def summarise(position: Tensor) -> Tensor:
            sides = position.view(-1, pairs)
            found = torch.cat([bin_linearly(sides, cells + 1) / pairs, robust_scale(sides)], dim=1)
            return found.view(len(position), 2, -1)

        summary = grid.map(summarise, ordered.flatten(1)).flatten(0, 1)
        shares = summary[:, :-1]
        scale = summary[:, -1:]
        width = in_pieces(partial(plug_in_bandwidth, count=pairs), shares, scale)
        width.view(-1, 2)[ranked] = _RANK_BANDWIDTH * pairs**-0.2 * cells / (2 * extreme)
        return KdeFit(grid, in_pieces(smooth, shares, width).view(-1, 2, cells + 1))

    def __str__(self) -> str:
        return "kde"
