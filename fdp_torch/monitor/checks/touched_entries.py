"""The check for entries that are updated only where the batch touched them.

A sparse embedding does that, and which of its rows changed then shows what the batch held. The
check reads which entries stood still in each full read. It yields ``applied_gradient`` if those are
the untouched ones, and their mask keeps changing with the batch.

A *full read* is a step of which a large sample of entries was copied from the device.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Finding, Statement

Mask = NDArray[np.bool_]

# A mask of k entries that ignores the data avoids the touched ones with the chance u^k, where u is
# the untouched share. That must be below exp(-this), or 1e-11.
_SURPRISE = 25.0
# Fewer still entries reach that only if four in five entries are touched, as in no sparse layer.
_LEAST_STILL = 16

# The rest are calibrated in test_only_a_mask_that_moves_with_the_batch_is_found.
# A few touched entries may stand still as well, where rounding has swallowed their update.
_MOST_TOUCHED_SHARE = 0.01
# A mask goes by size if its median entry is smaller than all but this share of the others.
_BY_SIZE_QUANTILE = 0.02
# A mask has moved if so many entries have joined it, and as many have left it.
_LEAST_MOVED = 4
# It must move in so many steps in a row. Pruning with regrowth moves its mask only now and then.
_MOVES_IN_A_ROW = 2


def _follows_batch(is_still: Mask, is_touched: Mask, noised: Array) -> bool:
    """Whether one tensor's entries stand still for being untouched, whatever their noised size."""
    still = np.count_nonzero(is_still)
    if still < _LEAST_STILL or still == len(is_still):
        return False
    if np.count_nonzero(is_still & is_touched) > _MOST_TOUCHED_SHARE * still:
        return False
    # Keeping the largest noised entries, or rounding the smallest away, is harmless.
    sizes = np.abs(noised)
    if np.median(sizes[is_still]) < np.quantile(sizes[~is_still], _BY_SIZE_QUANTILE):
        return False
    return bool(-still * np.log(np.mean(~is_touched)) > _SURPRISE)


class _Suspect(NamedTuple):
    """A tensor's last ``mask``, the ``draw_number`` of its entries, and its ``moves`` in a row."""

    draw_number: int
    mask: Mask
    moves: int

    def moves_with(self, draw_number: int, mask: Mask) -> int:
        """The moves in a row once ``mask`` has followed."""
        if draw_number != self.draw_number:
            return 0
        # Entries must come back as well as go, which a growing pruning mask never does.
        left = np.count_nonzero(self.mask & ~mask)
        joined = np.count_nonzero(mask & ~self.mask)
        return self.moves + 1 if min(left, joined) >= _LEAST_MOVED else 0


class _MaskTracker:
    """Keeps the ``suspects``: the tensors whose still entries were untouched in the last step."""

    def __init__(self) -> None:
        self.suspects: dict[int, _Suspect] = {}

    def observe(self, record: StepRecord, is_still: Mask) -> list[int]:
        """The tensors whose still entries have now moved with the batch for long enough."""
        earlier = self.suspects
        self.suspects = {}
        if np.count_nonzero(is_still) < _LEAST_STILL:
            return []
        assert record.from_records is not None
        assert record.noised is not None
        coordinates = record.coordinates
        draw_number = coordinates.draw_number(record.step)
        still_by_tensor = coordinates.total_by_tensor(is_still) * record.present
        for tensor in np.flatnonzero(still_by_tensor).tolist():
            part = coordinates.parts[tensor]
            mask = is_still[part]
            if _follows_batch(mask, record.from_records[part] != 0, record.noised[part]):
                moves = earlier[tensor].moves_with(draw_number, mask) if tensor in earlier else 0
                self.suspects[tensor] = _Suspect(draw_number, mask, moves)
        return [tensor for tensor, each in self.suspects.items() if each.moves >= _MOVES_IN_A_ROW]


class TouchedEntries(Check):
    """A fixed mask, as in pruning, looks the same in one step. This one moves with the batch."""

    name = "touched_entries"
    needs = ("applied", "noise")
    takes_spot_checks = False

    def __init__(self, run: Run) -> None:
        self._in_update = _MaskTracker()
        self._until_next_update = _MaskTracker()
        self._previous: StepRecord | None = None

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.applied is not None
        previous = self._previous
        self._previous = record
        if previous is not None and previous.coordinates is not record.coordinates:
            self._in_update = _MaskTracker()
            self._until_next_update = _MaskTracker()

        is_still = record.applied == 0
        if record.weights is not None:
            before, after = record.weights
            is_still |= before == after
        tensors = self._in_update.observe(record, is_still)
        if record.weights and previous and previous.weights and record.follows(previous):
            # The loop may put the untouched entries back after the update.
            is_put_back = previous.weights[0] == record.weights[0]
            tensors += self._until_next_update.observe(previous, is_put_back)

        self.wants_full_reads = bool(self._in_update.suspects or self._until_next_update.suspects)
        for tensor in tensors:
            yield Finding(
                "applied_gradient",
                record.step,
                f"{record.names[tensor]} is updated only where the batch touched it, so the "
                "entries that change show what the batch held",
            )
