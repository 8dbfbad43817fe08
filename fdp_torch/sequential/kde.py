"""The paper's black-box classifier: a ratio of kernel density estimates, with PLRT."""

from dataclasses import dataclass

import torch
from scipy.special import ndtri
from torch import Tensor

from fdp_torch.sequential.classifiers import THRESHOLDS, TINY, OperatingPoints, Scorer, sort_rows
from fdp_torch.sequential.density import bin_linearly, plug_in_bandwidth, smooth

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

    def __call__(self, values: Tensor) -> Tensor:
        position = (values - self.low).div_(self.step).clamp_(0, self.cells)
        if len(self.ranked):
            chosen = values[self.ranked].contiguous()
            below = torch.searchsorted(self.knots, chosen)
            position[self.ranked] = (
                below + torch.searchsorted(self.knots, chosen, right=True)
            ).double() / 2
        return position


@dataclass(frozen=True)
class _KdeFit:
    """The masses [rows, cells + 1] of both sides on a grid."""

    grid: _Grid
    mass_in: Tensor
    mass_out: Tensor

    def _densities(self) -> list[Tensor]:
        # Per grid length, not per unit, so that the floor does not depend on the outputs' scale.
        return [mass * self.grid.cells + _DENSITY_FLOOR for mass in (self.mass_in, self.mass_out)]

    def __call__(self, values: Tensor) -> Tensor:
        position = self.grid(values)
        cell = position.long().clamp_(max=self.grid.cells - 1)
        position -= cell
        inside, outside = (
            density.gather(1, cell).lerp_(density[:, 1:].gather(1, cell), position)
            for density in self._densities()
        )
        return inside.div_(outside).log_()

    def operating_points(self) -> OperatingPoints:
        """PLRT: the errors of guessing "in" where p/q is at most η plus a uniform perturbation.

        A cell is then guessed "in" with a probability that is a ramp in η. A ramp is the double
        running sum of two spikes, so all thresholds together cost one pass over the cells.
        """
        inside, outside = self._densities()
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

        alpha, beta = 1 - guessed_out(self.mass_out), guessed_out(self.mass_in)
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
        pairs = in_scores.shape[1]
        cells = max(50, min(1000, pairs // 10)) - 1
        ordered = sort_rows(torch.stack([in_scores, out_scores]))
        low, high = ordered[:, :, :1].amin(dim=0), ordered[:, :, -1:].amax(dim=0)
        core = (ordered[:, :, int(0.65 * pairs)] - ordered[:, :, int(0.35 * pairs)]).amin(dim=0)
        (ranked,) = torch.nonzero((high - low)[:, 0] > _MOST_RANGE * core, as_tuple=True)

        reach = -ndtri(0.25 / pairs)
        normal_scores = torch.linspace(-reach, reach, cells, dtype=low.dtype, device=low.device)
        levels = torch.special.ndtr(normal_scores)
        pooled = sort_rows(torch.cat([ordered[0, ranked], ordered[1, ranked]], dim=1))
        knots = pooled[:, (levels * (2 * pairs - 1)).round().long()].contiguous()
        grid = _Grid(cells, low, ((high - low) / cells).clamp(min=TINY), ranked, knots)

        masses = []
        for side in ordered:
            position = grid(side)
            shares = bin_linearly(position, cells + 1) / pairs
            width = plug_in_bandwidth(position, shares)
            width[ranked] = _RANK_BANDWIDTH * pairs**-0.2 * cells / (2 * reach)
            masses.append(smooth(shares, width))
        return _KdeFit(grid, *masses)

    def __str__(self) -> str:
        return "kde"
