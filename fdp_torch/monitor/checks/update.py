"""The check of what really changed: the weights before and after a step, against the noise.

In thorough steps it fits each tensor's change from the noised gradient, the weights and the last
change, which are all public. It yields ``update`` if an exact fit needs an unnoised gradient, in
the optimizer's step or between two steps. An optimizer such as Adam fits no such mix, so it also
yields ``update`` if the change follows the data and bears no trace of the noise.

A *thorough* step is one of the few at which the costly checks run; see `record.is_thorough`.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.mixes import (
    LEAST_ENTRIES,
    JoinedSteps,
    cosine,
    exact_leak,
    fit,
    has_only_small_tensors,
)
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

# So many entries of a tensor are fitted. They give a cosine to 0.02.
_MOST_ENTRIES = 2048
# An optimizer's few float32 operations leave about 1e-6 of its change. This allows ten times that.
_CHANGE_ROUNDING = 1e-5
# Fresh noise on 16 entries, the fewest that are fitted, has this cosine with the last at 1e-14.
_REPEATED_NOISE = 0.99

# An update ignores the noise if three things hold. The first two are calibrated in
# test_optimizers_keep_a_trace_of_the_noise_unless_they_get_the_raw_gradient.
# The noise is much of the noised gradient, so it would show: their cosine is above this.
_NOISE_WOULD_SHOW = 0.5
# The update's cosine with the noise is within so many standard deviations of chance.
_NO_TRACE_ERRORS = 3

# And its cosine with an unnoised gradient is above a third of the 0.8 that mere signs would keep.
# On few entries it must also be above so many standard deviations, which chance never gives.
_FOLLOWS_DATA = 0.25
_FOLLOWS_DATA_ERRORS = 12


def _vectors(record: StepRecord, part: slice) -> Array:
    """Those of a `_TensorStep`, at this ``part`` of the sample."""
    assert record.weights is not None
    vectors = (*record.weights, record.noised, record.clipped, record.unclipped)
    return np.array([vector[part] for vector in vectors if vector is not None])


def _first_entries(record: StepRecord, tensor: int) -> "_TensorStep":
    whole = record.coordinates.parts[tensor]
    part = slice(whole.start, min(whole.stop, whole.start + _MOST_ENTRIES))
    return _TensorStep(_vectors(record, part), record.precision)


class _TensorStep:
    """Some entries of one step, or of several steps joined.

    Args:
        vectors: the weights before and after, the noised and the clipped sum, and the plain
            gradient if that was seen [4 or 5, entries].
    """

    def __init__(self, vectors: Array, precision: float) -> None:
        self.before, self.after, self.noised, self.clipped, *self.unclipped = vectors
        self.change = self.after - self.before
        self.noise = self.noised - self.clipped
        self._precision = precision

    def leak_in(
        self, change: Array, *, public: Sequence[Array], unclipped: Sequence[Array] = ()
    ) -> str | None:
        """How a ``change`` of the weights leaks, if it is a mix that needs an unnoised gradient.

        Args:
            public: what the mix may hold beside this step's noised gradient and weights.
            unclipped: plain gradients beside this step's own.
        """
        if len(change) < LEAST_ENTRIES:
            return None
        of_weights = self._precision * np.linalg.norm(self.after)
        of_change = _CHANGE_ROUNDING * np.linalg.norm(change)
        return exact_leak(
            change,
            noised=self.noised,
            clipped=self.clipped,
            unclipped=[*self.unclipped, *unclipped],
            public=[self.before, *public],
            rounding=float(of_weights + of_change),
        )


class _Trace(NamedTuple):
    """An update's cosines with what it may follow, and the ``noised`` gradient's with its noise."""

    noised: float
    with_noise: float
    with_last_noise: float
    with_data: float


def _trace(now: _TensorStep, last: _TensorStep) -> _Trace:
    # Without momentum and weight decay, which would drown this step's part.
    _, fresh = fit(now.change, [last.change, now.before])
    gradients = (now.clipped, *now.unclipped)
    return _Trace(
        noised=cosine(now.noised, now.noise),
        with_noise=cosine(fresh, now.noise),
        with_last_noise=cosine(fresh, last.noise),
        with_data=max(abs(cosine(fresh, gradient)) for gradient in gradients),
    )


def _ignores_noise(steps: Sequence[tuple[_TensorStep, _TensorStep]]) -> bool:
    """Whether an update of any form follows the data and not the noise.

    Args:
        steps: for each tensor, this step and the last.
    """
    # Noise that is repeated goes with the last change, and would seem to leave no trace.
    usable = [
        (now, last)
        for now, last in steps
        if len(now.change) >= LEAST_ENTRIES and cosine(now.noise, last.noise) <= _REPEATED_NOISE
    ]
    if not usable:
        return False
    entries = [len(now.change) for now, _ in usable]
    traces = [_trace(now, last) for now, last in usable]
    mean = _Trace(*np.average(traces, axis=0, weights=entries))
    chance = 1 / math.sqrt(sum(entries))
    # An update that is applied a step late bears the last step's noise.
    with_noise = max(abs(mean.with_noise), abs(mean.with_last_noise))
    return bool(
        mean.noised > _NOISE_WOULD_SHOW
        and with_noise < _NO_TRACE_ERRORS * chance
        and mean.with_data > max(_FOLLOWS_DATA, _FOLLOWS_DATA_ERRORS * chance)
    )


def _between_updates(now: _TensorStep, last: _TensorStep, name: str, step: int) -> Statement | None:
    """What to say of a change from the end of the last update to the start of this one."""
    drift = now.before - last.after
    if not drift.any():
        return None
    leak = last.leak_in(drift, public=[last.after], unclipped=now.unclipped)
    if leak:
        return Finding(
            "update", step, f"{name} changes outside the optimizer, by a step that {leak}"
        )
    return Remark(
        "outside_change",
        f"{name} changes between updates, as by clamping or averaging. That is safe only if the "
        "change does not look at the data.",
    )


class WeightChange(Check):
    """Weight decay, momentum, clamping and averaging use only what is public, and pass."""

    name = "update"
    covers = ("update",)
    needs = ("weights", "noise", "has_separate_noise")
    least_steps = 2

    def __init__(self, run: Run) -> None:
        self._previous: StepRecord | None = None
        # For a model of small tensors: each step's vectors, with those of the step before.
        self._joined: JoinedSteps[tuple[Array, Array]] = JoinedSteps()
        self._has_fitted = False

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        previous = self._previous
        self._previous = record
        is_small = has_only_small_tensors(record)
        self._has_fitted |= not is_small
        if not (record.is_thorough or is_small):
            return
        if previous is not None and not record.follows(previous):
            previous = None
        if is_small:
            yield from self._examine_joined(record, previous)
            return
        steps = []
        for tensor in np.flatnonzero(record.present & (record.coordinates.counts > 0)).tolist():
            last = None if previous is None else _first_entries(previous, tensor)
            steps.append((record.names[tensor], _first_entries(record, tensor), last))
        yield from _judge(steps, record.step)

    def _examine_joined(
        self, record: StepRecord, previous: StepRecord | None
    ) -> Iterator[Statement]:
        if previous is None:
            return
        is_trained = np.repeat(record.present, record.coordinates.counts)
        now = _vectors(record, slice(None))[:, is_trained]
        last = _vectors(previous, slice(None))[:, is_trained]
        steps = self._joined.add((now, last), now.shape[1])
        if steps:
            self._has_fitted = True
            joined_now = _TensorStep(np.hstack([each for each, _ in steps]), record.precision)
            joined_last = _TensorStep(np.hstack([each for _, each in steps]), record.precision)
            yield from _judge([("the model", joined_now, joined_last)], record.step)

    def lacking_data(self) -> Iterator[Untested]:
        if self._previous is not None and not self._has_fitted:
            yield Untested("update", Gap.undecided("so small a model needs more steps for it"))


def _judge(
    steps: Sequence[tuple[str, _TensorStep, _TensorStep | None]], step: int
) -> Iterator[Statement]:
    """``steps`` has each tensor's name, with this step and the last one if that was seen."""
    successive = []
    for name, now, last in steps:
        if not np.isfinite(now.change).all():
            continue
        leak = now.leak_in(now.change, public=[] if last is None else [last.change])
        if leak:
            yield Finding("update", step, f"the optimizer's change to {name} {leak}")
        if last is None:
            continue
        successive.append((now, last))
        statement = _between_updates(now, last, name, step)
        if statement is not None:
            yield statement

    if _ignores_noise(successive):
        yield Finding(
            "update",
            step,
            "the weights follow the unnoised gradient and bear no trace of the noise, as when "
            "a closure computes the gradient again",
        )
