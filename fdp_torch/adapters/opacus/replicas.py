"""Counting processes that merge their gradients while each optimizer takes itself to be alone.

If they also sample the same records, each record takes part that many times as often as is
accounted. Such processes need not step together, so they leave notes in the group's key-value
store and never wait. A note is a checksum of the data set and of the gradient that was applied.
"""

import zlib
from typing import TYPE_CHECKING

from torch import distributed

from fdp_torch.adapters.peers import is_in_process_group, shared_store
from fdp_torch.monitor.record import StepRecord

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

# One step would do, since two checksums agree by chance once in four billion times.
_STEPS_COMPARED = 3


class ReplicaCount:
    """Give `after` each step's record.

    Attributes:
        is_needed: whether there are other processes, of which the optimizer knows nothing.
    """

    def __init__(self, optimizer: "DPOptimizer") -> None:
        has_others = is_in_process_group() and distributed.get_world_size() > 1
        self.is_needed = has_others and getattr(optimizer, "world_size", 1) == 1
        self._last_note: str | None = None
        self._notes_left = _STEPS_COMPARED
        self._count = 1

    def after(self, record: StepRecord, data: int | None) -> int:
        """How many processes applied an earlier step's very gradient, on the same ``data``.

        Args:
            data: a digest of the records; None if this process samples only a share of them.
        """
        store = shared_store("replicas")
        if self._last_note is not None:
            # If they merge their gradients, all have ended that step by now.
            self._count = max(self._count, store.add(self._last_note, 0))
            self._last_note = None
        if record.applied is None or data is None or not self._notes_left:
            return self._count
        is_merged = record.is_finite and not record.actual_divisor
        if is_merged:
            # Every process reads each tensor's first entries, whatever its canaries are.
            first_entries = record.coordinates.sign_at[0]
            checksum = zlib.crc32(record.applied[first_entries[first_entries >= 0]])
            self._last_note = f"{record.step} {data} {checksum}"
            store.add(self._last_note, 1)
            self._notes_left -= 1
        return self._count
