"""The check for noise that is used twice: in two tensors, within one, or in two steps.

It reads only the signs of each step's noise. Under fresh noise they are fair coins, whatever each
tensor's scale. It yields ``shared_noise`` where signs agree within a step, and ``repeated_noise``
where they agree with those of an earlier one.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.budget import nth_share
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.checks.broadcast_noise import HIDDEN_BY_SHARING
from fdp_torch.monitor.checks.sign_history import SignHistory, Signs, sketch_of
from fdp_torch.monitor.coordinates import SIGN_WIDTH, Indices
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array, ZeroMean, with_rows
from fdp_torch.results.findings import Departure, Finding, Statement, Untested

# Signs that agree by this share on balance are a copy, and fewer are a correlation. That allows 3
# flips in 128, of tiny values that rounding has turned. Noise with a correlation ρ agrees by
# (2/π)·arcsin ρ, which stays below this up to ρ = 0.997.
_COPY = 0.95
# So few signs could not prove a repeat even if all agreed, so those of earlier steps are added.
_FEW_SIGNS = 48
# Noise is plainly off centre if its sum is this many standard deviations from 0, which centred
# noise is once in 5·10⁸ steps.
_OFF_CENTRE_ERRORS = 6
# It is one constant if its variance is below this share of its squared mean: float32's rounding.
_CONSTANT = 1e-6
# On arrays this small, a product with ones adds up several times faster than sum() does.
_ONES = np.ones(SIGN_WIDTH)


def _centre(noise: Array) -> float:
    """The middle of noise that is plainly off centre, whose signs would agree for that reason."""
    total = float(noise.sum())
    squares = float(noise @ noise)
    is_off_centre = total**2 > _OFF_CENTRE_ERRORS**2 * squares
    varies = squares * len(noise) > (1 + _CONSTANT) * total**2
    return float(np.median(noise)) if is_off_centre and varies else 0.0


def _signs(noise: Array, places: Indices, centre: float = 0.0) -> Signs:
    """The signs at ``places``, and 0 for a place of -1."""
    values = noise.take(places)
    signs = (values > centre).view(np.int8) - (values < centre).view(np.int8)
    signs *= places >= 0
    return signs


def _agreement(products: Array) -> Array:
    """Sums of products of signs along the last axis, scaled to be sub-Gaussian with variance 1."""
    compared = np.abs(products) @ _ONES
    agreement: Array = products @ _ONES / np.sqrt(np.maximum(compared, 1))
    return agreement


def _repeats(step: int, earlier: int) -> Finding:
    message = f"the noise repeats that of step {earlier}, as after reseeding the generator"
    return Finding("repeated_noise", step, message, reach=math.inf)


class NoiseReuse(Check):
    """Compares each step's signs among themselves and with those of earlier steps."""

    name = "reuse"
    covers = spends = ("repeated_noise", "shared_noise")
    needs = ("noise", "has_separate_noise")
    least_steps = 2
    _saved = ("_between", "_within", "_successive", "_previous", ("_is_shared", "shared"))

    def __init__(self, run: Run) -> None:
        # Each kind has two tests, which get half of its share each.
        sharing_level = run.budget["shared_noise"] / 2
        self._repeating_level = run.budget["repeated_noise"] / 2
        self._tensor_pairs = np.triu_indices(run.tensors, 1)
        self._between = ZeroMean(sharing_level, math.comb(run.tensors, 2))
        self._within = ZeroMean(sharing_level, 2 * run.tensors)
        self._successive = ZeroMean(self._repeating_level, run.tensors)
        self._history = SignHistory()
        # The signs of each tensor's first entries in the last full read.
        self._previous = np.zeros((run.tensors, SIGN_WIDTH))
        self._is_shared = False

    def saved_state(self) -> dict[str, Any]:
        return super().saved_state() | self._history.saved_state()

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._history.restore(state)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.noise is not None
        if record.is_spot_check:
            yield from self._look_up_exact_copy(record.noise, record)
            return
        signs = _signs(record.noise, record.coordinates.sign_at, _centre(record.noise))
        heads = signs[0].astype(np.float64)
        names = record.names

        pair = self._between.observe(self._agreement_between_tensors(heads))
        # Adjacent rows of each tensor, and then adjacent columns.
        neighbours = (signs[1::2] * signs[2::2]).astype(np.float64)
        place = self._within.observe(_agreement(neighbours).ravel())
        if pair is not None:
            first, second = (names[side[pair]] for side in self._tensor_pairs)
            yield self._sharing(record.step, f"{first} and {second} get the same random numbers")
        elif place is not None:
            name = names[place % len(names)]
            yield self._sharing(record.step, f"entries of {name} share their noise")
        if place is not None:
            # A tensor may then hold a single sign, which two fresh steps share half of the time.
            yield Untested("repeated_noise", HIDDEN_BY_SHARING)
            return

        yield from self._search_history(sketch_of(signs[0].T.ravel()), heads, record.step)
        yield from self._compare_with_previous(heads, record)

    def _sharing(self, step: int, message: str) -> Finding:
        self._is_shared = True
        return Finding("shared_noise", step, message)

    def _agreement_between_tensors(self, heads: Array) -> Array:
        """That of the first signs [tensors, SIGN_WIDTH] of each pair of tensors."""
        if len(self._tensor_pairs[0]) != math.comb(len(heads), 2):
            self._tensor_pairs = np.triu_indices(len(heads), 1)
        has_sign = np.abs(heads)
        balances = (heads @ heads.T)[self._tensor_pairs]
        compared = (has_sign @ has_sign.T)[self._tensor_pairs]
        agreement: Array = balances / np.sqrt(np.maximum(compared, 1))
        return agreement

    def _look_up_exact_copy(self, noise: Array, record: StepRecord) -> Iterator[Statement]:
        sketch = sketch_of(_signs(noise, record.coordinates.heads_at))
        earlier = self._history.exact_copy(sketch)
        if earlier is not None and not self._is_shared:
            yield _repeats(record.step, earlier)
        self._history.remember(sketch, record.step)

    def _search_history(self, sketch: Signs, heads: Array, step: int) -> Iterator[Statement]:
        """Look for an earlier step whose signs agree by more than chance."""
        spans_steps = np.count_nonzero(sketch) < _FEW_SIGNS
        if spans_steps:
            sketch = self._history.continued(sketch)
        earlier, balance = self._history.closest(sketch, step)
        compared = int(np.count_nonzero(sketch))
        # Hoeffding's bound on both sides, with a union over the remembered steps and over time.
        level = self._repeating_level * nth_share(step) / self._history.most_compared(step)
        is_beyond_chance = balance**2 > 2 * compared * math.log(2 / level)
        is_copy = balance >= _COPY * compared
        if self._is_shared:
            # Shared signs agree by chance more often, so only a copy that is confirmed counts.
            is_beyond_chance = is_beyond_chance and is_copy and self._confirms(heads, earlier, step)
        self._history.remember(sketch, step)

        if is_beyond_chance and is_copy:
            yield _repeats(step, earlier)
        elif is_beyond_chance and not spans_steps:
            # A sketch of several steps also agrees in part when a repeat has only just begun.
            message = f"the noise is correlated with that of step {earlier}"
            yield Departure("repeated_noise", step, message)

    def _confirms(self, heads: Array, earlier: int, step: int) -> bool:
        """Whether more signs repeat too: all first ones of the last step, or the steps before."""
        if earlier == step - 1:
            return np.array_equal(heads, self._previous)
        return self._history.are_equal(earlier - 1, step - 1)

    def _compare_with_previous(self, heads: Array, record: StepRecord) -> Iterator[Statement]:
        """A single tensor's noise may be kept from step to step, which a sketch hardly shows."""
        previous = with_rows(self._previous, len(heads))[: len(heads)]
        self._previous = heads
        tensor = self._successive.observe(_agreement(heads * previous))
        if tensor is not None and not self._is_shared:
            message = f"the noise on {record.names[tensor]} carries over from one step to the next"
            yield Departure("repeated_noise", record.step, message)
