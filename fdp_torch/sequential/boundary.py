"""APT's time-uniform boundary: its critical value (Quant) and the confidence box (ConfAdj)."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import torch
from scipy.optimize import brentq
from scipy.special import ndtr
from torch import Tensor

from fdp_torch.errors import require_count, require_number
from fdp_torch.runtime.seeding import seeded_generator

_CPU_PATHS = 2**15
_ACCELERATOR_PATHS = 2**22
# Paths in a simulation. A GPU's give under a fifth of the CPU's standard error.
CPU_SIMULATION = 50_000
GPU_SIMULATION = 1_500_000
# A tail that so many paths cross is known to a tenth of itself. A rarer one gets a union bound.
_LEAST_CROSSINGS = 100
# The paper's boundary after k pairs grows as √(k log(20 + k/M)).
_BOUNDARY_OFFSET = 20
# So many looks are simulated one by one. The later ones, each 5% after the last, go on 10⁶ times
# as far: test_boundary.py::test_thinning_late_looks_does_not_lower_the_value.
_DENSE_LOOKS = 1000
_THINNED_LOOKS = 283
_THINNED_GROWTH = 1.05
_TABLE_SIZE = 128
# A normal walk passes a high boundary by -ζ(1/2)/√(2π) standard deviations of a step, on average.
_OVERSHOOT = 0.5826


@dataclass(frozen=True)
class CriticalValue:
    """A quantile of the boundary statistic. The error is 0 where a bound replaced simulation."""

    value: float
    standard_error: float


def _look_times(burn_in: int, look_every: int, horizon: int | None) -> np.ndarray:
    if horizon is not None:
        return np.arange(burn_in, horizon + 1, look_every, dtype=np.float64)
    dense = burn_in + look_every * np.arange(_DENSE_LOOKS, dtype=np.float64)
    return np.r_[dense, dense[-1] * _THINNED_GROWTH ** np.arange(1, _THINNED_LOOKS + 1)]


@lru_cache(maxsize=32)
def _maxima(
    burn_in: int, look_every: int, horizon: int | None, paths: int, seed: int, device: torch.device
) -> np.ndarray:
    """Sorted maxima of the scaled walk. Each path also counts mirrored, which is free."""
    times = _look_times(burn_in, look_every, horizon)
    steps = np.diff(times, prepend=0) ** 0.5
    scales = (times * np.log(_BOUNDARY_OFFSET + times / burn_in)) ** -0.5
    # Skipped looks would have had their own chances to cross; the continuity correction pays them.
    lifts = _OVERSHOOT * (steps - look_every**0.5) * scales
    lifts[: _DENSE_LOOKS if horizon is None else None] = 0
    looks = np.column_stack([steps, scales, lifts]).tolist()
    generator = seeded_generator(seed, "boundary", device=device)
    maxima = torch.empty(2, paths, dtype=torch.float32, device=device)
    # All paths of a chunk take each step together: a running sum along a path would be serial.
    for chunk in maxima.split(_CPU_PATHS if device.type == "cpu" else _ACCELERATOR_PATHS, dim=1):
        # No views of the chunk, since some devices' kernels ignore the offset of their ``out``.
        highest = torch.full_like(chunk[0], -math.inf)
        lowest = torch.full_like(chunk[1], math.inf)
        walk = torch.zeros_like(highest)
        work = torch.empty_like(highest)
        for step, scale, lift in looks:
            walk.add_(work.normal_(generator=generator), alpha=step)
            torch.mul(walk, scale, out=work)
            torch.maximum(highest, work + lift if lift else work, out=highest)
            torch.minimum(lowest, work - lift if lift else work, out=lowest)
        chunk[0].copy_(highest)
        chunk[1].copy_(lowest)
    maxima[1].neg_()
    return np.sort(maxima.cpu().numpy(), axis=None)


def _union_bound(tail: float) -> float:
    """A safe critical value for any burn-in: the reflection principle on geometric epochs."""
    ratio = 1.1
    height = np.sqrt(np.log(_BOUNDARY_OFFSET + ratio ** np.arange(2000.0)) / ratio)
    return float(brentq(lambda q: 2 * ndtr(-q * height).sum() - tail, 0.1, 30))


def simulated_quantile(
    tail: float,
    *,
    burn_in: int,
    look_every: int,
    horizon: int | None = None,
    paths: int = CPU_SIMULATION,
    seed: int = 0,
    device: torch.device | str = "cpu",
) -> CriticalValue:
    """The q that sup over looks k of Z₁ + … + Z_k, over √(k log(20 + k/M)), exceeds with ``tail``.

    One simulation serves every ``tail`` and is kept for the life of the process.

    Args:
        tail: γ/2 in the paper.
        burn_in: M, the first look.
        horizon: the last look; None for an audit of any length.
    """
    require_number("the tail probability", tail, 0, 1, strict=True)
    require_count("burn_in", burn_in)
    require_count("look_every", look_every)
    if horizon is not None:
        require_count("horizon", horizon, burn_in)
    require_count("paths", paths)

    def quantiles(tails: np.ndarray) -> np.ndarray:
        maxima = _maxima(burn_in, look_every, horizon, paths, seed, torch.device(device))
        return np.quantile(maxima, 1 - tails)

    return _read_off(tail, paths, quantiles)


def _read_off(
    tail: float, paths: int, quantiles: Callable[[np.ndarray], np.ndarray]
) -> CriticalValue:
    draws = 2 * paths
    if tail * draws < _LEAST_CROSSINGS:
        return CriticalValue(_union_bound(tail), 0.0)
    # The order statistics one binomial standard deviation away give the standard error.
    spread = math.sqrt(tail * (1 - tail) / draws)
    low, value, high = quantiles(np.clip(tail - spread * np.arange(-1, 2), 0, 1))
    return CriticalValue(float(value), float(high - low) / 2)


@dataclass(frozen=True)
class QuantileTable:
    """A simulation, small enough to store, so that an audit goes on with it on any device.

    Attributes:
        values: the critical values at tails that rise geometrically, from the least that ``paths``
            can resolve up to a half.
    """

    paths: int
    values: tuple[float, ...]

    @classmethod
    def simulated(
        cls, *, burn_in: int, look_every: int, paths: int, device: torch.device
    ) -> "QuantileTable":
        maxima = _maxima(burn_in, look_every, None, paths, 0, device)
        return cls(paths, tuple(np.quantile(maxima, 1 - _tails(paths, _TABLE_SIZE)).tolist()))

    def at(self, tail: float) -> CriticalValue:
        known = np.log(_tails(self.paths, len(self.values)))
        return _read_off(
            tail, self.paths, lambda tails: np.interp(np.log(tails), known, self.values)
        )


def _tails(paths: int, count: int) -> np.ndarray:
    # It starts below the least tail, for that one's standard error.
    return np.geomspace(0.8 * _LEAST_CROSSINGS / (2 * paths), 0.5, count)


def upper_limit(rate: Tensor, pairs: Tensor, *, critical: float, burn_in: int) -> Tensor:
    """ConfAdj for one error rate [audits, looks], seen over ``pairs`` [looks]."""
    # Without the floor, a classifier that has made no error yet would reject at once.
    deviation = (rate * (1 - rate)).sqrt().maximum(0.5 / pairs.sqrt())
    width = (torch.log(_BOUNDARY_OFFSET + pairs / burn_in) / pairs).sqrt()
    return (rate + critical * deviation * width).clamp(0, 1)


def wilson_limit(rate: Tensor, pairs: Tensor, *, critical: float, burn_in: int) -> Tensor:
    """As `upper_limit`, with the deviation at the limit. It also holds for rare errors."""
    pull = critical**2 * torch.log(_BOUNDARY_OFFSET + pairs / burn_in) / pairs
    return (rate + pull / 2 + (pull * rate * (1 - rate) + pull**2 / 4).sqrt()) / (1 + pull)
