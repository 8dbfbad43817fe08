"""The trade-off curve, and the ε, of DP-SGD with an accountant's history."""

import math
from collections import Counter, defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import lru_cache, partial
from typing import Any

import numpy as np

from fdp_torch.claims.base import MAX_LOG_ODDS, Array, Claim, Lines
from fdp_torch.claims.composition import Composition, Grid, Side
from fdp_torch.claims.loss import SMALLEST_DELTA, lines_of_profile
from fdp_torch.claims.pairs import Pair, subsampled_gaussian
from fdp_torch.claims.tensors import claim_number, typed_values
from fdp_torch.claims.two_sided import Bounds, refined
from fdp_torch.errors import InputError, require_count

# Rows of (σ, sampling rate, steps).
History = tuple[tuple[float, float, int], ...]

# Below this σ a step hides nothing that an audit could measure, and its losses overflow.
LEAST_NOISE = 0.05
_MOST_STEPS = 10**9
# A lower bound tests a hundred curves, so each gets one grid, and no refining.
_CURVE_GRID = Grid(cells_per_deviation=24, most_cells=2**18, most_phases=48)
# A simulated run draws its scores from the lattice, so they must not fall on a few values.
_SIMULATION_GRID = Grid(cells_per_deviation=128, most_cells=2**18, most_phases=48)
# The chance of the tails that a curve leaves out. No audit has the scores to see it.
_NEGLIGIBLE = 1e-12


def rounded_phases(history: History, most: int, *, is_upper: bool) -> History:
    """At most ``most`` rows for the same steps, in any order.

    Args:
        is_upper: whether to round to less noise and higher rates, or else the other way.
    """
    exact: Counter[tuple[float, float]] = Counter()
    for sigma, rate, steps in history:
        exact[sigma, rate] += steps
    groups = [[phase] for phase in exact]
    width = 1e-3
    while len(groups) > most:
        alike = defaultdict(list)
        for sigma, rate in exact:
            alike[math.log(sigma) // width, math.log(rate) // width].append((sigma, rate))
        groups = list(alike.values())
        width *= 1.25
    rows = []
    for group in groups:
        sigmas, rates = zip(*group, strict=True)
        steps = sum(exact[phase] for phase in group)
        if is_upper:
            rows.append((min(sigmas), max(rates), steps))
        else:
            rows.append((max(sigmas), min(rates), steps))
    return tuple(rows)


def composition_of(
    history: History, step: Callable[[float, float], Pair], side: Side
) -> Composition:
    """A history's steps, where ``step(1 / σ, rate)`` gives the table of one for that side."""
    if side.is_upper and min(sigma for sigma, _, _ in history) < LEAST_NOISE:
        return Composition(mu=math.inf)
    # More noise reveals less, so a bound from below stays one.
    history = tuple((max(sigma, LEAST_NOISE), rate, steps) for sigma, rate, steps in history)
    phases = rounded_phases(history, side.grid.most_phases, is_upper=side.is_upper)
    return Composition(tuple((step(1 / sigma, rate), steps) for sigma, rate, steps in phases))


def dp_sgd(history: History, side: Side) -> Composition:
    """Poisson-sampled Gaussian steps, for adding or removing one record.

    One record with a gradient of norm C, among others with none, is the worst case (Zhu, Dong
    and Wang, arXiv 2106.08567). So one pair gives both sides.
    """
    return composition_of(history, partial(subsampled_gaussian, is_upper=side.is_upper), side)


# A report asks for the same history's ε and curve several times.
@lru_cache(maxsize=32)
def _epsilon_bounds(history: History, delta: float) -> Bounds:
    def bounds_on(grid: Grid) -> Bounds:
        sides = [Side(grid, is_upper=False), Side(grid, is_upper=True)]
        lower, upper = (dp_sgd(history, side).epsilon(delta, side) for side in sides)
        return Bounds(lower, upper)

    return refined(bounds_on)


@lru_cache(maxsize=16)
def _curve(history: History) -> Lines:
    steps = dp_sgd(history, Side(_CURVE_GRID, is_upper=True))
    if math.isinf(steps.mu):
        return Lines(np.empty(0), np.empty(0))
    removing, adding = steps.distributions(_CURVE_GRID, _NEGLIGIBLE)
    return lines_of_profile(
        lambda epsilons: np.maximum(removing.delta_at(epsilons), adding.delta_at(epsilons)),
        most_epsilon=removing.epsilon_at(SMALLEST_DELTA),
    )


def loss_in_both_worlds(history: History) -> tuple[Array, Array, Array]:
    """The run's losses in rising order, and their probabilities with the record and without."""
    steps = dp_sgd(history, Side(_SIMULATION_GRID, is_upper=True))
    removing, _ = steps.distributions(_SIMULATION_GRID, _NEGLIGIBLE)
    if not removing.chances.any():
        # The run hides nothing.
        return np.array([0.0, 1.0]), np.array([0.0, 1.0]), np.array([1.0, 0.0])
    # A larger factor would blow up the transform's rounding.
    without_record = removing.chances * np.exp(-removing.losses.clip(min=-MAX_LOG_ODDS / 2))
    # The rest are losses so low that they all but never occur with the record.
    without_record[0] += max(0.0, 1 - without_record.sum())
    return removing.losses, removing.chances, without_record


def steps_in_words(steps: int) -> str:
    return "1 step" if steps == 1 else f"{steps:,} steps"


def _whole(steps: Any) -> Any:
    """A tensor of rows holds the steps as floats too."""
    return int(steps) if isinstance(steps, float) and steps.is_integer() else steps


@dataclass(frozen=True, init=False)
class AccountantClaim(Claim):
    """The curve of Poisson-sampled Gaussian steps, for adding or removing one record.

    Every rounding weakens the claim, so that no test rejects it for a run that keeps it.

    Args:
        history: ``(noise_multiplier, sample_rate, steps)`` entries, as in the ``history`` of an
            Opacus accountant.
    """

    history: History

    def __init__(self, history: Iterable[Iterable[Any]]) -> None:
        try:
            triples = [(sigma, rate, steps) for sigma, rate, steps in typed_values(history)]
        except (TypeError, ValueError):
            raise InputError(
                "history must list (noise_multiplier, sample_rate, steps) entries, "
                "as an Opacus accountant's .history does"
            ) from None
        entries = tuple(
            (
                claim_number("a noise multiplier", sigma),
                claim_number("a sampling rate", rate, 1e-300, 1),
                require_count("a number of steps", _whole(typed_values(steps))),
            )
            for sigma, rate, steps in triples
        )
        if not entries:
            raise InputError("the accountant has recorded no step, so it promises no curve")
        if (total := sum(entry[2] for entry in entries)) > _MOST_STEPS:
            raise InputError(
                f"the claim has {total:,} steps, and at most {_MOST_STEPS:,} can be accounted; "
                "a row is (noise_multiplier, sample_rate, steps)"
            )
        object.__setattr__(self, "history", entries)

    def _supporting_lines(self) -> Lines:
        return _curve(self.history)

    def epsilon_bounds(self, delta: float) -> Bounds:
        """The true ε of these steps from both sides, which as a rule agree to 0.2%."""
        return _epsilon_bounds(self.history, claim_number("delta", delta, 0, 1))

    def epsilon_at(self, delta: float) -> float:
        return self.epsilon_bounds(delta).upper

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "accountant", "history": [list(entry) for entry in self.history]}

    def __str__(self) -> str:
        steps = sum(entry[2] for entry in self.history)
        return f"the accountant's curve after {steps_in_words(steps)}"
