"""Processes that merge their gradients although the DP optimizer takes itself to be alone."""

import zlib
from typing import Any

from torch import distributed

from fdp_torch.adapters.peers import shared_store
from fdp_torch.monitor.record import StepRecord

_STEPS_COMPARED = 3


class ReplicaCount:
    """Such processes need not step together, so they leave notes in the store and never wait."""

    def __init__(self, optimizer: Any) -> None:
        is_group = distributed.is_available() and distributed.is_initialized()
        is_unaware = is_group and getattr(optimizer, "world_size", 1) == 1
        self._store = None
        if is_unaware and distributed.get_world_size() > 1:
            self._store = shared_store("replicas")
        self._key: str | None = None
        self._count, self._steps = 1, 0

    @property
    def is_needed(self) -> bool:
        return self._store is not None

    def after(self, record: StepRecord, data: int | None) -> int | None:
        """How many processes applied the last step's very gradient, on the same ``data``.

        ``data`` is a digest of the records, or None if this process samples only a share of them.
        """
        if self._store is None:
            return None
        if self._key is not None:
            # If they merge their gradients, all have ended that step by now.
            self._count, self._key = max(self._count, self._store.add(self._key, 0)), None
        is_merged = record.applied is not None and record.is_finite and not record.actual_divisor
        if is_merged and data is not None and self._steps < _STEPS_COMPARED:
            assert record.applied is not None
            heads = record.coordinates.sign_at[0]
            self._key = f"{record.step} {data} {zlib.crc32(record.applied[heads[heads >= 0]])}"
            self._store.add(self._key, 1)
            self._steps += 1
        return self._count
