"""Entries that are updated only where the batch touched them, as in a sparse embedding."""

from collections.abc import Iterator

import numpy as np
from numpy.typing import NDArray

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Statement

Mask = NDArray[np.bool_]

# A mask that ignores the data must be less likely than exp(-this) to avoid the touched entries.
_SURPRISE = 25.0
_CHANGES = 2


def _follows_batch(still: Mask, touched: Mask, size: NDArray[np.float64]) -> bool:
    """Whether the entries that stand ``still`` are untouched ones, whatever their noised size."""
    count = np.count_nonzero(still)
    if count < 16 or count == len(still) or np.count_nonzero(still & touched) > 0.01 * count:
        return False
    # Keeping the largest noised entries, or rounding the smallest away, is harmless.
    by_size = np.median(size[still]) < np.quantile(size[~still], 0.02)
    return -count * np.log(np.mean(~touched)) > _SURPRISE and not by_size


class _Masks:
    """For each suspect tensor: the entries read, its last mask, and its changes in a row."""

    def __init__(self) -> None:
        self.suspects: dict[int, tuple[int, Mask, int]] = {}

    def following(self, record: StepRecord, still: Mask) -> list[int]:
        """The tensors whose ``still`` entries have moved with the batch for some steps."""
        assert record.from_records is not None
        assert record.noised is not None
        earlier, self.suspects = self.suspects, {}
        number = record.coordinates.draw_number(record.step)
        counts = record.coordinates.total_by_tensor(still) * record.present if still.any() else ()
        for place in np.flatnonzero(counts).tolist():
            part = record.coordinates.parts[place]
            mask, touched = still[part], record.from_records[part] != 0
            if _follows_batch(mask, touched, np.abs(record.noised[part])):
                read, before, changes = earlier.get(place, (number, mask, 0))
                # Entries must come back as well as go, which a growing pruning mask never does.
                moved = min(np.sum(before & ~mask), np.sum(mask & ~before)) >= 4 and read == number
                self.suspects[place] = number, mask, (changes + 1) * bool(moved)
        return [place for place, (*_, changes) in self.suspects.items() if changes >= _CHANGES]


class TouchedEntries(Check):
    """A fixed mask, as in pruning, looks the same in one step. This one moves with the batch."""

    name = "touched_entries"
    needs = ("applied", "noise")
    takes_spot_checks = False

    def __init__(self, run: Run) -> None:
        self._in_update, self._until_next = _Masks(), _Masks()
        self._previous: StepRecord | None = None

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.applied is not None
        previous, self._previous = self._previous, record
        if previous is not None and previous.coordinates is not record.coordinates:
            self._in_update, self._until_next = _Masks(), _Masks()
        still = record.applied == 0
        if record.weights is not None:
            still |= record.weights[0] == record.weights[1]
        places = self._in_update.following(record, still)
        if record.weights and previous and previous.weights and record.follows(previous):
            # The loop may put the untouched entries back after the update.
            places += self._until_next.following(previous, previous.weights[0] == record.weights[0])
        self.wants_more = bool(self._in_update.suspects or self._until_next.suspects)
        for place in places:
            yield Finding(
                "applied_gradient",
                record.step,
                f"{record.names[place]} is updated only where the batch touched it, so the "
                "entries that change show what the batch held",
            )
