"""Two neighbouring batches, and how far apart their clipped sums lie.

The searches make pairs and fill in their distances. A finding shows its pair in words, and holds it
as plain values in ``Finding.replay``. Both name records by their index alone.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

from fdp_torch.monitor.neighbours.variants import SCALED_DOWN, Candidate
from fdp_torch.monitor.record import CLIPPING_TOLERANCE

_OTHERS_SCALED = f"the others' inputs times {SCALED_DOWN:g}, as far as each column's range allows"
_INDICES_SHOWN = 4


@dataclass(frozen=True)
class Pair:
    """The records ``batch``, with and without the ``added`` one, and how far the sum moves.

    Attributes:
        distance: in units of C.
        slack: how much of it rounding may explain.
        is_added_first: whether the added record goes first, and not last.
        gain: the factor on the gradient at the model's output.
        is_scaled_down: whether the inputs of ``batch`` are scaled down.
    """

    batch: tuple[int, ...]
    added: Candidate
    distance: float = 0.0
    slack: float = CLIPPING_TOLERANCE
    is_added_first: bool = False
    gain: float = 1.0
    is_scaled_down: bool = False

    @property
    def change(self) -> str | None:
        """How the records differ from those of the data set; None if they do not."""
        changes = []
        if self.added.change:
            changes.append(self.added.change)
        if self.is_scaled_down:
            changes.append(_OTHERS_SCALED)
        return ", and ".join(changes) or None

    @property
    def position(self) -> int:
        """Where the added record stands in the larger batch."""
        return 0 if self.is_added_first else len(self.batch)

    @property
    def is_too_far(self) -> bool:
        return self.distance > 1 + self.slack

    def to_dict(self) -> dict[str, object]:
        larger = list(self.batch)
        larger.insert(self.position, self.added.index)
        return {
            "without": list(self.batch),
            "with": larger,
            "position": self.position,
            "change": self.change,
            "loss_factor": self.gain,
            "distance": self.distance,
        }

    def __str__(self) -> str:
        words = f"record {self.added.index}"
        if self.change:
            words += f" with {self.change}"
        if self.batch:
            place = "before" if self.is_added_first else "after"
            words += f" put {place} records {self._batch_in_words()}"
        else:
            words += " alone"
        if self.gain != 1:
            losses = "their losses" if self.batch else "its loss"
            words += f", {losses} times {self.gain:g}"
        return words

    def _batch_in_words(self) -> str:
        shown = ", ".join(str(index) for index in self.batch[:_INDICES_SHOWN])
        hidden = len(self.batch) - _INDICES_SHOWN
        return f"{shown} and {hidden} more" if hidden > 0 else shown


def farthest(pairs: Iterable[Pair]) -> Pair | None:
    """Of those with a finite distance. A real pair that is too far goes before any changed one."""

    def rank(pair: Pair) -> tuple[bool, bool, float]:
        return pair.is_too_far, pair.is_too_far and not pair.change, pair.distance

    return max((pair for pair in pairs if math.isfinite(pair.distance)), key=rank, default=None)
