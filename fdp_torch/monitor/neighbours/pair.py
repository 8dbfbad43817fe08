"""Two neighbouring batches, and how far apart their clipped sums lie."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdp_torch.monitor.neighbours.variants import Candidate
from fdp_torch.monitor.record import CLIPPING_TOLERANCE

_FAINT = "the others' inputs times 0.0001, as far as each column's range allows"


@dataclass(frozen=True)
class Pair:
    """The records ``batch``, with and without the ``added`` one, and how far the sum moves.

    Attributes:
        distance: in units of C.
        slack: how much of it rounding may explain.
        first: whether the added record goes first, and not last.
        gain: the factor on the gradient at the model's output.
        is_faint: whether the inputs of ``batch`` are scaled down.
    """

    batch: tuple[int, ...]
    added: Candidate
    distance: float = 0.0
    slack: float = CLIPPING_TOLERANCE
    first: bool = False
    gain: float = 1.0
    is_faint: bool = False

    @property
    def change(self) -> str | None:
        """How the records differ from those of the data set."""
        changes = self.added.change, _FAINT * self.is_faint
        return ", and ".join(filter(None, changes)) or None

    @property
    def is_too_far(self) -> bool:
        return self.distance > 1 + self.slack

    def to_dict(self) -> dict[str, Any]:
        larger = (self.added.index, *self.batch) if self.first else (*self.batch, self.added.index)
        return {
            "without": list(self.batch),
            "with": list(larger),
            "position": 0 if self.first else len(self.batch),
            "change": self.change,
            "loss_factor": self.gain,
            "distance": self.distance,
        }

    def __str__(self) -> str:
        added = f"record {self.added.index}"
        added += f" with {self.change}" if self.change else ""
        if not self.batch:
            return f"{added} alone" + f", its loss times {self.gain:g}" * (self.gain != 1)
        shown = ", ".join(map(str, self.batch[:4])) + f" and {len(self.batch) - 4} more" * (
            len(self.batch) > 4
        )
        place = "before" if self.first else "after"
        losses = f", their losses times {self.gain:g}" * (self.gain != 1)
        return f"{added} put {place} records {shown}{losses}"


def farthest(pairs: Sequence[Pair]) -> Pair | None:
    """A real record that is too far goes before any changed one."""
    return max(
        (pair for pair in pairs if np.isfinite(pair.distance)),
        key=lambda pair: (
            pair.is_too_far,
            pair.is_too_far and not pair.change,
            pair.distance,
        ),
        default=None,
    )
