"""The trade-off curve that an accountant's history promises."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from fdp_torch.claims.base import Claim, Lines
from fdp_torch.claims.loss import lines_of_loss
from fdp_torch.claims.tensors import claim_number, typed_values
from fdp_torch.errors import InputError, require_count

History = tuple[tuple[float, float, int], ...]

# Composition time grows with the number of distinct (σ, rate) phases.
_MAX_PHASES = 48
# Below this σ a step hides nothing that an audit could measure, and the loss grid explodes.
LEAST_NOISE = 0.05
_MOST_STEPS = 10**9
# A mean privacy loss of more cells than this is far beyond any promise, and would take hours.
_MOST_MEAN_CELLS = 2 * 10**6


def rounded_phases(history: History, most: int = _MAX_PHASES) -> Counter[tuple[float, float]]:
    """Steps per (σ, rate). A long schedule is rounded to less noise and higher rates."""
    phases: Counter[tuple[float, float]] = Counter()
    for sigma, rate, steps in history:
        phases[sigma, rate] += steps
    exact, width = phases, 1e-3
    while len(phases) > most:
        cells: dict[tuple[float, float], list[tuple[float, float]]] = {}
        for sigma, rate in exact:
            cell = math.log(sigma) // width, math.log(rate) // width
            cells.setdefault(cell, []).append((sigma, rate))
        phases = Counter()
        for members in cells.values():
            worst = min(sigma for sigma, _ in members), max(rate for _, rate in members)
            phases[worst] = sum(exact[member] for member in members)
        width *= 1.25
    return phases


def _mean_loss(sigma: float, rate: float) -> float:
    """About the mean privacy loss of one step."""
    return min(rate**2 * math.expm1(sigma**-2), rate * sigma**-2) / 2


def composed_loss(
    history: History, step: Callable[[float, float, float], Any], most_cells: int = 40_000
) -> Any:
    """The loss of ``step(σ, rate, cell)`` over a history; None if that promises nothing."""
    if min(sigma for sigma, _, _ in history) < LEAST_NOISE:
        return None
    phases = rounded_phases(history)
    # A cell's error adds up over steps, so cells must be fine next to one step's loss;
    # and few enough to span the widest loss.
    typical = min(rate / sigma for sigma, rate in phases)
    widest = max(20 / sigma + 1 / sigma**2 for sigma, _ in phases)
    total, cell = None, max(typical / 40, widest / most_cells)
    if sum(steps * _mean_loss(*phase) for phase, steps in phases.items()) > _MOST_MEAN_CELLS * cell:
        return None
    for (sigma, rate), steps in phases.items():
        loss = step(sigma, rate, cell)
        loss = loss.self_compose(steps) if steps > 1 else loss
        total = loss if total is None else total.compose(loss)
    return total


def _whole(steps: Any) -> Any:
    """A tensor of rows holds the steps as floats too."""
    return int(steps) if isinstance(steps, float) and steps.is_integer() else steps


@dataclass(frozen=True, init=False)
class AccountantClaim(Claim):
    """The curve of Poisson-sampled Gaussian steps, for adding or removing one record.

    It comes from dp-accounting's pessimistic privacy loss distribution, so every rounding
    weakens the claim.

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

    @cached_property
    def _loss(self) -> Any:
        """The composed privacy loss distribution; None if the history promises nothing."""
        from dp_accounting.pld.privacy_loss_distribution import from_gaussian_mechanism

        def step(sigma: float, rate: float, cell: float) -> Any:
            return from_gaussian_mechanism(
                sigma, sampling_prob=rate, value_discretization_interval=cell
            )

        return composed_loss(self.history, step)

    def _supporting_lines(self) -> Lines:
        if self._loss is None:
            return Lines(np.empty(0), np.empty(0))
        return lines_of_loss(self._loss)

    def epsilon_at(self, delta: float) -> float:
        delta = claim_number("delta", delta, 0, 1)
        return math.inf if self._loss is None else float(self._loss.get_epsilon_for_delta(delta))

    def to_dict(self) -> dict[str, Any]:
        return {"kind": "accountant", "history": [list(entry) for entry in self.history]}

    def __str__(self) -> str:
        steps = sum(entry[2] for entry in self.history)
        return f"the accountant's curve after {steps:,} step{'s' * (steps != 1)}"
