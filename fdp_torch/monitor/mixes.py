"""Telling whether a vector is exactly a linear mix of others, one of which holds no noise.

The checks of the applied gradient and of the update use it. Vectors of the same sampled entries go
in, and the way in which the first one leaks comes out. Only a fit to within rounding counts, which
noise in many dimensions does not give by chance. A model whose tensors are all too small for that
has the entries of several steps joined.
"""

import math
from collections.abc import Sequence
from typing import Generic, TypeVar

import numpy as np

from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array

# A fit of a handful of coefficients to fewer entries says little.
LEAST_ENTRIES = 16
# The harmless mix must miss by this many times the rounding that the leaking one is allowed.
_CLEAR = 10.0
# Less of a loss of noise changes ε by no more than accountants differ among themselves.
_WHOLE_NOISE = 0.99
# Directions of a fit that are this much weaker than the strongest are float64's rounding.
_RANK_CUTOFF = 1e-14
# Joined steps are fitted at the first number of entries and at each doubling, up to the second.
_FIRST_JOINED = 2 * LEAST_ENTRIES
_MOST_JOINED = 2048

_Step = TypeVar("_Step")


def has_only_small_tensors(record: StepRecord) -> bool:
    """Whether no tensor of the model has entries enough for a fit."""
    return max(record.coordinates.sizes) < LEAST_ENTRIES


class JoinedSteps(Generic[_Step]):
    """Collects the steps of a small model, until together they have entries enough for a fit."""

    def __init__(self) -> None:
        self._steps: list[_Step] = []
        self._entries = 0
        self._due_at = _FIRST_JOINED

    def add(self, step: _Step, entries: int) -> list[_Step]:
        """The steps to fit now; empty if no fit is due."""
        self._steps.append(step)
        self._entries += entries
        if self._entries < self._due_at:
            return []
        steps = list(self._steps)
        self._due_at = 2 * self._entries
        if self._due_at > _MOST_JOINED:
            self._steps = []
            self._entries = 0
            self._due_at = _MOST_JOINED
        return steps


def fit(target: Array, vectors: Sequence[Array]) -> tuple[Array, Array]:
    """The coefficients of the nearest mix of ``vectors``, and what it leaves of ``target``."""
    basis = np.array(vectors)
    gram = basis @ basis.T
    if not np.isfinite(gram).all():
        basis = np.nan_to_num(basis, posinf=0, neginf=0)
        gram = basis @ basis.T
    lengths = np.sqrt(gram.diagonal())
    lengths[lengths == 0] = 1
    # Solved for unit vectors, so that a short one is not taken for rounding.
    cosines = gram / lengths / lengths[:, None]
    mix = np.linalg.lstsq(cosines, basis @ target / lengths, rcond=_RANK_CUTOFF)[0] / lengths
    return mix, target - mix @ basis


def exact_leak(
    target: Array,
    *,
    noised: Array,
    clipped: Array,
    unclipped: Sequence[Array],
    public: Sequence[Array] = (),
    rounding: float,
) -> str | None:
    """How ``target`` leaks, if up to ``rounding`` it is a mix that needs an unnoised vector.

    Any mix of ``noised`` and ``public`` vectors is as private as they are.

    Args:
        noised: the clipped sum with its noise.
        clipped: the same without it.
        unclipped: forms of the raw gradient.
        public: vectors that reveal nothing new, such as the weights and the momentum.
        rounding: the norm of the error that rounding may leave in ``target``.
    """
    harmless = [noised, *public]
    if np.linalg.norm(fit(target, harmless)[1]) <= _CLEAR * rounding:
        return None
    # The unclipped gradient comes in only if it has to, since it can equal the clipped one.
    mix, rest = fit(target, [*harmless, clipped])
    if np.linalg.norm(rest) <= rounding:
        share = abs(mix[0] / (mix[0] + mix[-1]))
        return (
            f"holds {share:.2f} of the noise that was drawn for it"
            if share < _WHOLE_NOISE
            else None
        )
    if unclipped and np.linalg.norm(fit(target, [*harmless, clipped, *unclipped])[1]) <= rounding:
        return "holds the unclipped gradient"
    return None


def cosine(first: Array, second: Array) -> float:
    """0 where either vector is 0 or not finite."""
    value = float(first @ second / math.sqrt((first @ first) * (second @ second)))
    return value if math.isfinite(value) else 0.0
