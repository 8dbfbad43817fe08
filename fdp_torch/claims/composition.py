"""The privacy of many steps together, from above and from below, in milliseconds.

Each step comes as a `Pair`. Its losses are moved onto a lattice, and their sum over the steps is
found by a Fourier transform.

- From above, each loss is shared between its two neighbours on the lattice so that both worlds
  keep their mass. That reveals more than the step does.
- From below, each loss is rounded, and the rounded sum is taken as an attacker's score. Its two
  distributions are computed exactly, so the bound is that of an actual test.

Both errors are of the second order in the lattice's cell. dp-accounting's optimistic side loses
half a cell at every step, which leaves nothing of a long run.
"""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray
from scipy import fft

from fdp_torch.claims.base import Array
from fdp_torch.claims.families import GaussianDP
from fdp_torch.claims.pairs import MOST_LOSS, Pair, subsampled_gaussian

_Float = type[np.float64] | type[np.longdouble]

# The share of δ that may be spent on tails which the lattice leaves out.
_SHARE_FOR_TAILS = 1e-4
# A transform errs by a few units of the last place, and its n-th power by n times that.
_UNITS_A_STEP = 4
_UNITS_A_RUN = 40
# Where that would take more than this share of δ, the transforms use extended precision.
_SHARE_FOR_ROUNDING = 1e-2
# The orders of Chernoff's bound that are tried, in units of one over the sum's deviation.
_ORDERS = 2.0 ** np.arange(-14, 8)
# A wider loss is resolved no more coarsely than one of this deviation, since the curve of a
# subsampled step bends within a loss of about 1.
_MOST_DEVIATION = 0.5
_LEAST_CELL = 1e-9
# The sum's bulk spans about this many of its standard deviations.
_BULK = 16
# One rare step can add a loss far beyond the bulk. Such losses get this share of the cells.
_SHARE_FOR_RARE_LOSSES = 1 / 8
# All transforms of one composition have no more cells than this, which takes a second or two.
_MOST_WORK = 2**26
# A Gaussian mechanism goes in as steps of at most this μ, whose losses stay below `MOST_LOSS`.
_MOST_STEP_MU = 10.0
# Beyond this μ, the ε is over 10⁵ and counts as infinite.
_MOST_MU = 1e3


class Grid(NamedTuple):
    """How finely a run is accounted.

    Attributes:
        cells_per_deviation: of a typical step's loss. With n, the run's variance errs by 1/(4n²).
        most_cells: the cells are widened if the run would need more than about so many.
        most_phases: a schedule of σ and rates is rounded to so many values.
    """

    cells_per_deviation: int
    most_cells: int
    most_phases: int


class Side(NamedTuple):
    """Which bound is wanted, and how finely. An upper one may only overstate what is revealed."""

    grid: Grid
    is_upper: bool


class _Step(NamedTuple):
    """A loss that is added ``times`` times: its values, and their chances with the record."""

    losses: Array
    chances: Array
    times: int


class _LatticeStep(NamedTuple):
    """The same, with the losses counted in cells."""

    cells: NDArray[np.int64]
    chances: Array
    times: int


def gaussian_epsilon(mu: float, delta: float) -> float:
    """The ε of one Gaussian mechanism, also for an infinite μ."""
    return GaussianDP(mu).epsilon_at(delta) if mu < _MOST_MU else math.inf


@dataclass(frozen=True)
class LossDistribution:
    """The chances, with the record, of the rising ``losses``.

    Attributes:
        error: what every δ must be raised by, for rounding and for the mass that was left out.
        left_out: that mass alone.
    """

    losses: Array
    chances: Array
    error: float
    left_out: float

    def _tails(self) -> tuple[Array, Array]:
        """The chance of each loss or a higher one with the record, and its logarithm without."""
        with np.errstate(divide="ignore"):
            log_without = np.log(self.chances) - self.losses
        return _tail_sums(self.chances), _log_tail_sums(log_without)

    def delta_at(self, epsilons: Array) -> Array:
        with_record, log_without = self._tails()
        first = np.searchsorted(self.losses, epsilons)
        without_record = np.exp(epsilons + np.r_[log_without, -np.inf][first])
        return np.r_[with_record, 0][first] - without_record + self.error

    def epsilon_at(self, delta: float) -> float:
        if delta < self.left_out:
            return math.inf
        if delta <= self.error:
            # The transform cannot resolve so small a δ, but no loss on the lattice is higher.
            return max(0.0, float(self.losses[-1]))
        with_record, log_without = self._tails()
        return _best_test(with_record + self.error - delta, log_without)


@dataclass(frozen=True)
class Composition:
    """Steps with independent randomness, one after the other.

    The empty composition reveals nothing, and one with an infinite ``mu`` everything.

    Attributes:
        steps: each kind of step, and how often it is taken.
        mu: of a Gaussian mechanism that is run besides.
    """

    steps: tuple[tuple[Pair, int], ...] = ()
    mu: float = 0.0

    def __add__(self, other: "Composition") -> "Composition":
        # Equal steps, as in the rounds of a federated training, need only one transform.
        times: Counter[Pair] = Counter()
        for pair, count in self.steps + other.steps:
            times[pair] += count
        return Composition(tuple(times.items()), math.hypot(self.mu, other.mu))

    def epsilon(self, delta: float, side: Side) -> float:
        """A bound on ε from that ``side``, for which the steps' tables must have been made too."""
        if not self.steps or self.mu >= _MOST_MU or delta >= 1:
            return gaussian_epsilon(self.mu, delta)
        if delta == 0:
            # Every step here has Gaussian noise.
            return math.inf
        compute = _epsilon_from_above if side.is_upper else _epsilon_from_below
        return compute(self, delta, side.grid)

    def distributions(
        self, grid: Grid, negligible: float, precision: _Float = np.float64
    ) -> list[LossDistribution]:
        """Pessimistic ones for removing the record and for adding it.

        Args:
            negligible: the chance of the tails that may be left out.
            precision: of the transforms.
        """
        removing = self.tables(is_upper=True)
        adding = [(pair.swapped(), times) for pair, times in removing]
        return [_distribution(steps, grid, negligible, precision) for steps in (removing, adding)]

    def tables(self, *, is_upper: bool) -> list[tuple[Pair, int]]:
        """The steps, with the Gaussian mechanism among them."""
        if not self.mu:
            return list(self.steps)
        times = math.ceil((self.mu / _MOST_STEP_MU) ** 2)
        gaussian = subsampled_gaussian(self.mu / math.sqrt(times), 1.0, is_upper=is_upper)
        return [*self.steps, (gaussian, times)]


@lru_cache(maxsize=32)
def _epsilon_from_above(composition: Composition, delta: float, grid: Grid) -> float:
    precision = _precision(sum(times for _, times in composition.steps), delta)
    both = composition.distributions(grid, _SHARE_FOR_TAILS * delta, precision)
    return max(distribution.epsilon_at(delta) for distribution in both)


def _distribution(
    tables: Sequence[tuple[Pair, int]], grid: Grid, negligible: float, precision: _Float
) -> LossDistribution:
    count = sum(times for _, times in tables)
    steps = []
    # What is left out counts as giving the record away.
    left_out = 2 * negligible
    for pair, times in tables:
        losses = pair.losses
        is_kept = _is_bulk(pair, negligible / count) & (losses < MOST_LOSS)
        left_out += times * pair.with_record[~is_kept].sum()
        steps.append(_Step(losses[is_kept], pair.with_record[is_kept], times))
    if left_out >= 1 or not all(len(step.losses) for step in steps):
        return LossDistribution(np.zeros(1), np.zeros(1), error=1.0, left_out=1.0)
    cell = _cell(steps, grid)
    on_lattice = [_shared_between_cells(step, cell) for step in steps]
    window = _window(on_lattice, negligible)
    # The transform leaves rounding of either sign.
    chances = _chances_of_sum(on_lattice, window, precision).clip(min=0)
    error = left_out + _rounding(count, precision)
    return LossDistribution(cell * window.astype(np.float64), chances, error, left_out)


def _shared_between_cells(step: _Step, cell: float) -> _LatticeStep:
    below = np.floor(step.losses / cell).astype(np.int64)
    raised = (np.expm1(below * cell - step.losses) / math.expm1(-cell)).clip(0, 1)
    chances = np.r_[step.chances * (1 - raised), step.chances * raised]
    return _LatticeStep(np.r_[below, below + 1], chances, step.times)


@lru_cache(maxsize=32)
def _epsilon_from_below(composition: Composition, delta: float, grid: Grid) -> float:
    """Of the best test that says "in" if the sum of the rounded losses is in a window's top."""
    tables = composition.tables(is_upper=False)
    count = sum(times for _, times in tables)
    negligible = _SHARE_FOR_TAILS * delta
    steps = []
    for pair, times in tables:
        # After an outcome that is left out, the test says "out".
        is_kept = _is_bulk(pair, negligible / count)
        losses = pair.losses[is_kept].clip(max=MOST_LOSS)
        steps.append(_Step(losses, pair.with_record[is_kept], times))
    cell = _cell(steps, grid)

    # The test's false positives are far too rare for a transform to resolve. So each outcome's
    # chance without the record is multiplied by exp(rounded loss), and the sum's is divided again.
    scored = []
    tilted = []
    log_scale = 0.0
    for step in steps:
        cells = np.rint(step.losses / cell).astype(np.int64)
        log_tilted = np.log(step.chances) - step.losses + cells * cell
        log_total = float(np.logaddexp.reduce(log_tilted))
        log_scale += step.times * log_total
        scored.append(_LatticeStep(cells, step.chances, step.times))
        tilted.append(_LatticeStep(cells, np.exp(log_tilted - log_total), step.times))

    window = _window(scored, negligible)
    scores = window * cell
    # Mass from outside the window wraps into it. That only adds to the false positives, and is
    # taken off the true ones.
    precision = _precision(count, delta)
    rounding = _rounding(count, precision)
    true_positives = _tail_sums(_chances_of_sum(scored, window, precision))
    true_positives -= 2 * negligible + rounding
    with np.errstate(divide="ignore"):
        log_without = np.log(_chances_of_sum(tilted, window, precision).clip(min=0)) - scores
    log_false = np.logaddexp(_log_tail_sums(log_without), math.log(rounding) - scores)
    return _best_test(true_positives - delta, log_false + log_scale)


def _best_test(true_positives_less_delta: Array, log_false_positives: Array) -> float:
    """The least ε for which no test has true positives above exp(ε) · false positives + δ."""
    counts = true_positives_less_delta > 0
    epsilons = np.log(true_positives_less_delta[counts]) - log_false_positives[counts]
    return float(epsilons.max(initial=0.0))


def _tail_sums(chances: Array) -> Array:
    return chances[::-1].cumsum()[::-1]


def _log_tail_sums(log_chances: Array) -> Array:
    return np.asarray(np.logaddexp.accumulate(log_chances[::-1])[::-1])


def _rounding(steps: int, precision: _Float) -> float:
    """The most by which rounding changes a tail's chance."""
    return (_UNITS_A_RUN + steps * _UNITS_A_STEP) * float(np.finfo(precision).eps)


def _precision(steps: int, delta: float) -> _Float:
    is_enough = _rounding(steps, np.float64) <= _SHARE_FOR_ROUNDING * delta
    return np.float64 if is_enough else np.longdouble


def _is_bulk(pair: Pair, negligible: float) -> NDArray[np.bool_]:
    """Which outcomes remain once the lowest and the highest losses are left out."""
    order = np.argsort(pair.losses, kind="stable")
    chances = pair.with_record[order]
    is_inside = (chances.cumsum() > negligible / 2) & (_tail_sums(chances) > negligible / 2)
    is_bulk = np.zeros(len(order), dtype=bool)
    is_bulk[order] = is_inside & (chances > 0)
    return is_bulk


def _variance(values: Array | NDArray[np.int64], chances: Array) -> float:
    mean = np.average(values, weights=chances)
    return float(np.average((values - mean) ** 2, weights=chances))


def _cell(steps: Sequence[_Step], grid: Grid) -> float:
    """The cell that the grid asks for, or the finest with which the run fits into it."""
    variance = sum(step.times * _variance(step.losses, step.chances) for step in steps)
    deviation_a_step = math.sqrt(variance / sum(step.times for step in steps))
    widest_step = max(float(np.ptp(step.losses)) for step in steps)
    cells = min(grid.most_cells, _MOST_WORK / len(steps))
    return max(
        min(deviation_a_step, _MOST_DEVIATION) / grid.cells_per_deviation,
        _BULK * math.sqrt(variance) / cells,
        widest_step / (_SHARE_FOR_RARE_LOSSES * cells),
        _LEAST_CELL,
    )


def _window(steps: Sequence[_LatticeStep], negligible: float) -> NDArray[np.int64]:
    """Cells that hold the sum, but for a chance of ``negligible`` at each end (Chernoff)."""
    variance = sum(step.times * _variance(step.cells, step.chances) for step in steps)
    orders = _ORDERS / math.sqrt(max(variance, 1.0))
    ends = []
    for sign in (-1, 1):
        log_moments = np.zeros(len(orders))
        for step in steps:
            values = sign * step.cells
            # Next to the largest term, none under exp(-600) counts, and exp() is slow down there.
            exponents = np.outer(orders, values - values.max()).clip(min=-MOST_LOSS)
            moments = np.maximum(np.exp(exponents) @ step.chances, np.finfo(float).tiny)
            log_moments += step.times * (np.log(moments) + orders * values.max())
        ends.append(sign * math.ceil(((log_moments - math.log(negligible)) / orders).min()))
    lowest, highest = ends
    size = fft.next_fast_len(max(2, highest - lowest + 1), real=True)
    return np.arange(lowest, lowest + size, dtype=np.int64)


def _chances_of_sum(
    steps: Sequence[_LatticeStep], window: NDArray[np.int64], precision: _Float
) -> Array:
    """The chance of each sum in ``window``. Sums outside it wrap around."""
    size = len(window)
    spectrum = np.ones(size // 2 + 1, dtype=np.result_type(precision, complex))
    for step in steps:
        wrapped = np.bincount(step.cells % size, step.chances, size)
        one_step = fft.rfft(wrapped.astype(precision))
        # A power is slow, and in a long run most of them vanish.
        remains = np.abs(one_step) > (np.finfo(precision).eps / size) ** (1 / step.times)
        spectrum[~remains] = 0
        spectrum[remains] *= one_step[remains] ** step.times
    return np.roll(fft.irfft(spectrum, size).astype(np.float64), -window[0])
