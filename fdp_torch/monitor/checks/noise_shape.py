"""The check that the noise is Gaussian, whatever its scale.

It pairs the noise values of each tensor in a full read. Two normals of one scale point in a uniform
direction θ, so cos 4θ has the mean 0. Light tails favour the diagonals and heavy tails the axes.
The check bets on that mean, and yields ``noise_shape``, or a warning if the noise is also wider.

A *full read* is a step of which a large sample of entries was copied from the device.
"""

import functools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.coordinates import Coordinates, Indices
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array, ZeroMean, with_rows
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

# More pairs of one tensor would cost time, and these show uniform or Laplace noise in a step.
_MOST_PAIRS = 4096

# Uniform or Laplace noise shifts the mean of cos 4θ by π - 3, which wins 0.02 nats a pair. An alarm
# takes nine nats or more, so 450 pairs.
_LEAST_VALUES = 900

# The mean size over the root mean square is 1 for signs, √3/2 for uniform noise and 1/√2 for
# Laplace noise. It only picks the words. A normal has 0.798, and the margin stays clear of that.
_FLATNESS = {"random signs": 1.0, "uniform noise": 0.866, "Laplace noise": 0.707}
_FLATNESS_MARGIN = 0.025
_NORMAL_KURTOSIS = 3

# Noise may hold the full Gaussian with more on top if its variance is 2% above (σC)², which is 1%
# in scale, by this many standard errors. Noise of the accounted variance gets there at 3e-5.
_WIDER_VARIANCE = 1.02
_WIDER_ERRORS = 4
# But not with tails as light as those of uniform noise, at 1.8. A Gaussian of variance 1 with
# anything of variance v on top has a kurtosis of 3 - 2·(v/(1 + v))² at least: this much at v = 2.4.
_LEAST_KURTOSIS_WITH_GAUSSIAN = 2


class _Pairs(NamedTuple):
    """Each tensor's first entries, paired with as many of its last ones.

    Attributes:
        places: those of the two entries of each pair [2, pairs], tensor after tensor.
        tensors: the tensors that have any.
        starts: where the pairs of each of those begin.
        counts: how many pairs each of those has.
    """

    places: Indices
    tensors: Indices
    starts: Indices
    counts: Indices


@functools.lru_cache(maxsize=4)
def _pairs(coordinates: Coordinates) -> _Pairs:
    counts = np.minimum(coordinates.counts // 2, _MOST_PAIRS)
    ranges = list(zip(coordinates.parts, counts.tolist(), strict=True))
    first = np.concatenate([np.arange(part.start, part.start + count) for part, count in ranges])
    second = np.concatenate([np.arange(part.stop - count, part.stop) for part, count in ranges])
    tensors = np.flatnonzero(counts)
    starts = np.cumsum(counts) - counts
    return _Pairs(np.array([first, second]), tensors, starts[tensors], counts[tensors])


def _direction_scores(squares: Array, record: StepRecord) -> Array:
    """Each tensor's Σ cos 4θ [tensors], scaled to be sub-Gaussian with variance 1.

    Args:
        squares: the squared noise.
    """
    pairs = _pairs(record.coordinates)
    first, second = squares[pairs.places]
    # cos 4θ = 1 - 8·sin²θ·cos²θ.
    cosines = 1 - 8 * first * second / (first + second) ** 2
    # Two zeros have no direction.
    cosines[np.isnan(cosines)] = 0
    totals = np.add.reduceat(cosines, pairs.starts)
    # Rounding may shift each of a pair's two values by the tolerance.
    beyond = np.maximum(np.abs(totals) - 2 * record.noise_tolerance * pairs.counts, 0)
    scores = np.zeros(len(record.present))
    scores[pairs.tensors] = np.copysign(beyond, totals) / np.sqrt(pairs.counts / 2)
    return scores * record.present


def _describe(flatness: float, kurtosis: float) -> str:
    for name, value in _FLATNESS.items():
        if abs(flatness - value) < _FLATNESS_MARGIN:
            return f"it looks like {name}"
    weight = "light" if kurtosis < _NORMAL_KURTOSIS else "heavy"
    return f"its tails are too {weight}"


class NoiseShape(Check):
    """The accountant's curve holds for Gaussian noise, and for no other of the same variance."""

    name = "noise_shape"
    covers = spends = ("noise_shape",)
    needs = ("noise", "has_separate_noise")
    takes_spot_checks = False
    _saved = (("_wealth", "evidence"), "_powers")

    def __init__(self, run: Run) -> None:
        self._wealth = ZeroMean(run.budget["noise_shape"], run.tensors)
        # Each tensor's count, Σ|n|, Σn² and Σn⁴ over all steps, in units of σC.
        self._powers = np.zeros((run.tensors, 4))
        self._has_pairs = True

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.noise is not None
        sizes = np.abs(record.noise) * (1 / record.scale)
        squares = sizes * sizes
        total = record.coordinates.total_by_tensor
        powers = [record.coordinates.counts, total(sizes), total(squares), total(squares * squares)]
        tensors = len(record.names)
        self._has_pairs = len(_pairs(record.coordinates).tensors) > 0
        self._powers = with_rows(self._powers, tensors)
        self._powers[:tensors] += (np.array(powers) * record.present).T

        if not self._has_pairs:
            return
        tensor = self._wealth.observe(_direction_scores(squares, record))
        if tensor is not None:
            yield from self._name_shape(tensor, record)

    def lacking_data(self) -> Iterator[Untested]:
        if not self._has_pairs or self._powers[:, 0].sum() < _LEAST_VALUES:
            text = f"it takes {_LEAST_VALUES} noise values, from tensors of two entries or more"
            yield Untested("noise_shape", Gap.undecided(text))

    def _name_shape(self, tensor: int, record: StepRecord) -> Iterator[Statement]:
        count, sizes, squares, fourth_powers = self._powers[tensor]
        kurtosis = count * fourth_powers / squares**2
        flatness = sizes / math.sqrt(count * squares)
        message = (
            f"the noise on {record.names[tensor]} is not Gaussian: {_describe(flatness, kurtosis)} "
            f"(its kurtosis is {kurtosis:.1f}, not 3)"
        )
        # Wider noise may be correct Gaussian noise with more on top, or with scales by entry.
        standard_error = math.sqrt(abs(kurtosis - 1) / count)
        is_wider = squares / count > _WIDER_VARIANCE + _WIDER_ERRORS * standard_error
        if is_wider and kurtosis > _LEAST_KURTOSIS_WITH_GAUSSIAN:
            yield Remark("noise_shape", f"{message}. It is wider than accounted.", warning=True)
            gap = Gap.undecided("it may or may not hold Gaussian noise of the full scale")
            yield Untested("noise_shape", gap)
        else:
            yield Finding("noise_shape", record.step, message)
