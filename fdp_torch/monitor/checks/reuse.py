"""Noise that is used twice: in two tensors, within one, or in two steps.

Only signs are compared. Under fresh noise they are fair coins, whatever each tensor's scale.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.budget import nth_share
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.checks.broadcast_noise import HIDDEN_BY_SHARING
from fdp_torch.monitor.coordinates import SIGN_WIDTH
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array, ZeroMean, with_rows
from fdp_torch.results.findings import Departure, Finding, Statement, Untested

# So many of the first steps are remembered, and as many of the latest.
_REMEMBERED = 1024
_SKETCH = 128
# Once signs are known to be shared they agree by chance more often, so only a copy counts.
_COPY = 0.95


def _agreement(products: Array) -> Array:
    return products.sum(axis=-1) / np.sqrt(np.maximum(np.abs(products).sum(axis=-1), 1))


def _offset(noise: Array) -> float:
    """The middle of noise that is plainly off centre, whose signs would agree for that reason."""
    total, squares = noise.sum(), noise @ noise
    is_off = total**2 > 36 * squares and squares * len(noise) > (1 + 1e-6) * total**2
    return float(np.median(noise)) if is_off else 0.0


def _sketch(signs: Array) -> NDArray[np.int8]:
    """The first signs that are not 0."""
    sketch, taken = np.zeros(_SKETCH, dtype=np.int8), signs[signs != 0][:_SKETCH]
    sketch[: len(taken)] = taken
    return sketch


def _repeats(step: int, earlier: int) -> Finding:
    message = f"the noise repeats that of step {earlier}, as after reseeding the generator"
    return Finding("repeated_noise", step, message, reach=math.inf)


class NoiseReuse(Check):
    """Compares each step's signs among themselves and with those of earlier steps."""

    name = "reuse"
    covers = spends = ("repeated_noise", "shared_noise")
    needs = ("noise", "has_separate_noise")
    least_steps = 2
    _saved = ("_between", "_within", "_successive", "_previous", "_sketches", "_steps", "_shared")

    def __init__(self, run: Run) -> None:
        self._level, level = run.budget["repeated_noise"] / 2, run.budget["shared_noise"] / 2
        self._pairs = np.triu_indices(run.tensors, 1)
        self._between = ZeroMean(level, len(self._pairs[0]))
        self._within = ZeroMean(level, 2 * run.tensors)
        self._successive = ZeroMean(self._level, run.tensors)
        self._previous = np.zeros((run.tensors, SIGN_WIDTH))
        self._sketches = np.zeros((2 * _REMEMBERED, _SKETCH), dtype=np.int8)
        self._steps = np.zeros(2 * _REMEMBERED, dtype=np.int64)
        self._shared = False
        # The remembered steps by their sketches, to find an exact copy without a search.
        self._by_sketch: dict[bytes, int] = {}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        entries = zip(self._sketches, self._steps.tolist(), strict=True)
        self._by_sketch = {sketch.tobytes(): step for sketch, step in entries if step}

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.noise is not None
        if record.is_spot_check:
            yield from self._spot_check(record.noise, record)
            return
        at = record.coordinates.sign_at
        signs = np.sign(record.noise[at] - _offset(record.noise)) * (at >= 0)
        message, is_within = self._sharing(signs, record.names)
        if message:
            self._shared = True
            yield Finding("shared_noise", record.step, message)
        if is_within:
            # A tensor may then hold a single sign, which two fresh steps share half of the time.
            yield Untested("repeated_noise", HIDDEN_BY_SHARING)
            return
        earlier, agreement = self._earlier_copy(signs[0], record.step)
        if earlier is not None and agreement >= _COPY:
            yield _repeats(record.step, earlier)
        elif earlier is not None:
            message = f"the noise is correlated with that of step {earlier}"
            yield Departure("repeated_noise", record.step, message)
        tensors = len(signs[0])
        products, self._previous = signs[0] * with_rows(self._previous, tensors)[:tensors], signs[0]
        place = self._successive.observe(_agreement(products))
        if place is not None and not self._shared:
            message = f"the noise on {record.names[place]} carries over from one step to the next"
            yield Departure("repeated_noise", record.step, message)

    def _spot_check(self, noise: Array, record: StepRecord) -> Iterator[Statement]:
        """Remember the step, and look for an exact copy. Chance makes one in 2¹²⁸ pairs."""
        sketch = _sketch(np.sign(noise[record.coordinates.heads_at]))
        earlier = self._by_sketch.get(sketch.tobytes())
        if earlier and sketch.all() and not self._shared:
            yield _repeats(record.step, earlier)
        self._remember(sketch, record.step)

    def _remember(self, sketch: NDArray[np.int8], step: int) -> None:
        slot = step - 1 if step <= _REMEMBERED else _REMEMBERED + (step - 1) % _REMEMBERED
        self._by_sketch.pop(self._sketches[slot].tobytes(), None)
        self._sketches[slot], self._steps[slot] = sketch, step
        self._by_sketch.setdefault(sketch.tobytes(), step)

    def _sharing(self, signs: Array, names: tuple[str, ...]) -> tuple[str | None, bool]:
        """What shares its noise, if anything, and whether the entries of some tensor do."""
        heads, used = signs[0], np.abs(signs[0])
        if len(self._pairs[0]) != math.comb(len(heads), 2):
            self._pairs = np.triu_indices(len(heads), 1)
        z = (heads @ heads.T / np.sqrt(np.maximum(used @ used.T, 1)))[self._pairs]
        pair = self._between.observe(z)
        place = self._within.observe(_agreement(signs[1::2] * signs[2::2]).ravel())
        if pair is not None:
            first, second = (names[side[pair]] for side in self._pairs)
            return f"{first} and {second} get the same random numbers", place is not None
        if place is None:
            return None, False
        return f"entries of {names[place % len(names)]} share their noise", True

    def _earlier_copy(self, heads: Array, step: int) -> tuple[int | None, float]:
        """The earlier step whose signs agree by more than chance, and by what share they do."""
        sketch = _sketch(heads.T.ravel())
        taken, stored = int(np.count_nonzero(sketch)), min(step, len(self._steps))
        # All slots take part, filled or not, so that a late step costs what an early one does.
        agreed = np.abs(np.einsum("ij,j->i", self._sketches, sketch, dtype=np.int16))
        earlier, most = int(self._steps[agreed.argmax()]), int(agreed.max())
        # Hoeffding's bound, with a union over the remembered steps and over time.
        due = most**2 > 2 * taken * math.log(2 * stored / (self._level * nth_share(step)))
        if self._shared:
            # The signs of few entries say little, so two steps in a row must be copies.
            due = due and most >= _COPY * taken and self._is_copy(heads, earlier, step)
        self._remember(sketch, step)
        return earlier if due else None, most / max(taken, 1)

    def _is_copy(self, heads: Array, earlier: int, step: int) -> bool:
        if earlier == step - 1:
            return bool(np.array_equal(heads, self._previous))
        before = [self._sketches[self._steps == number - 1] for number in (earlier, step)]
        return all(map(len, before)) and bool(np.array_equal(*before))
