"""The numbers that a program reads out of tensors in its training, such as ``loss.item()``.

Under noise alone a loss never falls, so a rule that waits for a low loss would act in no twin run,
and go unseen. The reference run therefore keeps each number that is read. In a twin on other data,
those that the data has changed are made to fall from step to step.

That accuses no correct program: a number that does not depend on the data is left as it is.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

import math
from collections import Counter
from collections.abc import Mapping

from fdp_torch.runtime.user_line import line_of_call
from fdp_torch.watch.twins.trace import ScalarRead

# A smaller relative change may be rounding. This is twice that of float16 and TF32, 2⁻¹¹.
_ROUNDING = 1e-3
# Within the 7 steps of the shortest run, a loss falls to a twelfth. After 40 steps it is under a
# millionth, which is below any threshold, and it stays there so that it never rounds to zero.
_FALL_PER_STEP = 0.7
_STEPS_OF_FALL = 40
# This bounds the size of a trace.
_MOST_KEPT = 100_000


class UnnoisedNumbers:
    """Decides what the program gets for each number that it reads.

    Args:
        reference: what the reference run has kept. With None, all numbers are left as they are.

    Attributes:
        kept: the numbers of this run, if there is no ``reference``.
        lines: the user's lines that have read a number which the data has changed.
    """

    def __init__(self, reference: Mapping[ScalarRead, float] | None) -> None:
        self.kept: dict[ScalarRead, float] = {}
        self.lines: list[str] = []
        self._reference = reference
        self._counts: Counter[tuple[str, int]] = Counter()

    def read(self, value: float, place: str, step: int) -> float:
        """What to give the code at ``place`` for ``value``, after so many private steps."""
        if not step:
            return value
        self._counts[place, step] += 1
        read = ScalarRead(place, step, self._counts[place, step])
        if self._reference is None:
            if len(self.kept) < _MOST_KEPT:
                self.kept[read] = value
            return value
        if read not in self._reference or not _has_changed(value, self._reference[read]):
            return value
        self._note_line()
        return value * _FALL_PER_STEP ** min(step, _STEPS_OF_FALL)

    def _note_line(self) -> None:
        line = line_of_call()
        if line is not None and str(line) not in self.lines:
            self.lines.append(str(line))


def _has_changed(value: float, usual: float) -> bool:
    return math.isfinite(value) and abs(value - usual) > _ROUNDING * abs(usual)
