"""Whether the noise is Gaussian, whatever its scale."""

import math
from collections.abc import Iterator

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array, ZeroMean, with_rows
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

_MOST_PAIRS = 4096
# The mean size over the root mean square, which is 0.798 for a normal.
_FLATNESS = {"random signs": 1.0, "uniform noise": 0.866, "Laplace noise": 0.707}


def _corner_score(squares: Array, slack: float) -> float:
    """Two normals of one scale point in a uniform direction θ, so cos 4θ has mean 0.

    Light tails favour the diagonals and heavy tails the axes. The score is sub-Gaussian.
    """
    pairs = min(len(squares) // 2, _MOST_PAIRS)
    first, second = squares[:pairs], squares[len(squares) - pairs :]
    share = first / (first + second)
    # Two zeros have no direction.
    share = share[share >= 0]
    total = float(len(share) - 8 * (share @ (1 - share)))
    return math.copysign(max(abs(total) - slack * pairs, 0), total) / max(pairs / 2, 0.5) ** 0.5


def _describe(flatness: float, kurtosis: float) -> str:
    for name, value in _FLATNESS.items():
        if abs(flatness - value) < 0.025:
            return f"it looks like {name}"
    return f"its tails are too {'light' if kurtosis < 3 else 'heavy'}"


class NoiseShape(Check):
    """The accountant's curve holds for Gaussian noise, and for no other of the same variance."""

    name = "noise_shape"
    covers = spends = ("noise_shape",)
    needs = ("noise", "has_separate_noise")
    takes_spot_checks = False
    _saved = ("_evidence", "_powers")

    def __init__(self, run: Run) -> None:
        self._evidence = ZeroMean(run.budget["noise_shape"], run.tensors)
        # Each tensor's count, Σ|n|, Σn² and Σn⁴, in units of σC.
        self._powers = np.zeros((run.tensors, 4))

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.noise is not None
        scores = np.zeros(len(record.names))
        self._powers = with_rows(self._powers, len(scores))
        sizes, coordinates = np.abs(record.noise) / record.scale, record.coordinates
        squares, slack = sizes * sizes, 2 * record.noise_tolerance
        for place in np.flatnonzero(record.present).tolist():
            scores[place] = _corner_score(squares[coordinates.parts[place]], slack)
        powers = map(coordinates.total_by_tensor, (sizes, squares, squares * squares))
        self._powers[: len(scores)] += (np.array([coordinates.counts, *powers]) * record.present).T
        if (odd := self._evidence.observe(scores)) is None:
            return
        count, first, second, fourth = self._powers[odd]
        kurtosis = count * fourth / second**2
        shape = _describe(first / np.sqrt(count * second), kurtosis)
        message = (
            f"the noise on {record.names[odd]} is not Gaussian: {shape} "
            f"(its kurtosis is {kurtosis:.1f}, not 3)"
        )
        # Wider noise may be correct Gaussian noise with more on top, or with scales by entry.
        spare = second / count > 1.02 + 4 * np.sqrt(abs(kurtosis - 1) / count)
        if spare and kurtosis > 2:
            yield Remark("noise_shape", f"{message}. It is wider than accounted.", warning=True)
            yield Untested(
                "noise_shape",
                Gap.undecided("it may or may not hold Gaussian noise of the full scale"),
            )
        else:
            yield Finding("noise_shape", record.step, message)
