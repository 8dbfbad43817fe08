"""A memory of earlier steps' noise, in which a repeat can be looked up.

Each step leaves a *sketch*: 128 signs of its noise. The first 1,024 steps are kept, and as many of
the latest. A new sketch goes in, and out comes the earlier step that it agrees with most.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdp_torch.storage.stateful import Stateful, pack

Signs = NDArray[np.int8]

_REMEMBERED = 1024
# Two fresh sketches are equal once in 2¹²⁸ pairs, so an exact copy needs no share of the budget.
_SKETCH = 128
# The signs of half a sketch can be added up in an int8.
_BLOCK = _SKETCH // 2


def sketch_of(signs: Signs) -> Signs:
    """The first of these ``signs`` that are not 0, padded with zeros."""
    taken = signs[signs != 0][:_SKETCH]
    sketch = np.zeros(_SKETCH, dtype=np.int8)
    sketch[: len(taken)] = taken
    return sketch


class SignHistory(Stateful):
    """The sketches of the first steps and of the latest ones."""

    def __init__(self) -> None:
        # Stored sign by sign, so that one sign of all steps is compared in one vector operation.
        self._sketches = np.zeros((2 * _REMEMBERED, _SKETCH), dtype=np.int8, order="F")
        # The step in each slot, or 0.
        self._steps = np.zeros(2 * _REMEMBERED, dtype=np.int64)
        self._steps_by_sketch: dict[bytes, int] = {}

    def saved_state(self) -> dict[str, Any]:
        """Only the slots that are in use, since a program may keep a state for each client."""
        used = self.most_compared(int(self._steps.max()))
        return {"sketches": pack(self._sketches[:used]), "steps": pack(self._steps[:used])}

    def restore(self, state: dict[str, Any]) -> None:
        sketches = state["sketches"].cpu().numpy()
        steps = state["steps"].cpu().numpy()
        self._sketches[: len(sketches)] = sketches
        self._steps[: len(steps)] = steps
        self._steps[len(steps) :] = 0
        self._sketches[len(sketches) :] = 0
        slots = zip(sketches, steps.tolist(), strict=True)
        self._steps_by_sketch = {sketch.tobytes(): step for sketch, step in slots if step}

    def most_compared(self, step: int) -> int:
        """How many earlier steps ``step`` is compared with, at most."""
        return min(step, len(self._steps))

    def remember(self, sketch: Signs, step: int) -> None:
        slot = step - 1
        if slot >= _REMEMBERED:
            slot = _REMEMBERED + slot % _REMEMBERED
        if self._steps[slot]:
            self._steps_by_sketch.pop(self._sketches[slot].tobytes(), None)
        self._sketches[slot] = sketch
        self._steps[slot] = step
        self._steps_by_sketch.setdefault(sketch.tobytes(), step)

    def continued(self, sketch: Signs) -> Signs:
        """A short ``sketch``, filled up with the signs of the steps before it."""
        return sketch_of(np.concatenate([sketch, self._sketches[self._steps.argmax()]]))

    def exact_copy(self, sketch: Signs) -> int | None:
        """The earlier step with this very sketch, found without a search."""
        return self._steps_by_sketch.get(sketch.tobytes()) if sketch.all() else None

    def closest(self, sketch: Signs, step: int) -> tuple[int, int]:
        """Of the steps before ``step``, the one that agrees or disagrees most, and its balance."""
        slots = self.most_compared(step)
        blocks = self._sketches[:slots].T.reshape(-1, _BLOCK, slots)
        first, second = np.einsum("bjs,bj->bs", blocks, sketch.reshape(-1, _BLOCK))
        balances = np.abs(first.astype(np.int16) + second)
        slot = balances.argmax()
        return int(self._steps[slot]), int(balances[slot])

    def are_equal(self, first: int, second: int) -> bool:
        """Whether both steps are remembered, with the same sketch."""
        of_first = self._sketches[self._steps == first]
        of_second = self._sketches[self._steps == second]
        return len(of_first) > 0 and np.array_equal(of_first, of_second)
