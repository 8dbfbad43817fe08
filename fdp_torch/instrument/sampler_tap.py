"""Recording which records a loader's batch sampler draws, without changing what it draws.

A `SamplerTap` is put on a sampler, and `take` gives each batch since then as a `Draw`.
"""

import copy
import itertools
from collections import deque
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
from torch import Tensor

from fdp_torch.errors import InputError
from fdp_torch.instrument.probing.sandbox import between_sandboxes, in_sandbox
from fdp_torch.monitor.coordinates import Indices

# Draws that no update takes are forgotten beyond this many.
_MOST_KEPT = 4096


@dataclass(frozen=True)
class Draw:
    """One batch of a sampler.

    Attributes:
        indices: the records in it.
        epoch: the number of the pass over the sampler, from 0.
        rows: the rows that the loader makes of it. An empty batch may be padded to one.
    """

    indices: Indices
    epoch: int
    rows: int


class SamplerTap:
    """Records each batch that a sampler yields, whichever loader or worker it is for.

    A loader's sampler cannot be replaced, and Python looks ``__iter__`` up on the class. So the
    sampler is given a subclass of its own class, which copies and pickles as the original.

    Args:
        rows_when_empty: the rows with which the loader pads an empty batch.
    """

    def __init__(self, sampler: object, *, rows_when_empty: int = 0) -> None:
        self._sampler = sampler
        self._original = type(sampler)
        self._rows_when_empty = rows_when_empty
        self._epochs = itertools.count()
        self._untaken: deque[Draw] = deque(maxlen=_MOST_KEPT)
        # This tap's queue, and that of each branch.
        self._queues = [self._untaken]
        self._is_open = True
        try:
            sampler.__class__ = _tapped_class(self._original, self)
        except TypeError:
            # A list of batches, or no sampler at all.
            self._is_open = False

    def recorded(self, batches: Iterator[object]) -> Iterator[object]:
        """The same pass over the sampler, whose batches are recorded as they go by."""
        return self._record(batches, next(self._epochs))

    def _record(self, batches: Iterator[object], epoch: int) -> Iterator[object]:
        for batch in _drawn_between_sandboxes(batches):
            indices = _as_indices(batch) if self._is_open and not in_sandbox() else None
            if indices is not None:
                for queue in self._queues:
                    queue.append(Draw(indices, epoch, len(indices) or self._rows_when_empty))
            yield batch

    def take(self) -> list[Draw]:
        """The draws since the last call."""
        draws = list(self._untaken)
        self._untaken.clear()
        return draws

    def branch(self) -> "SamplerTap":
        """A further tap, which also gets what the current pass has drawn so far."""
        current_pass = [draw for draw in self._untaken if draw.epoch == self._untaken[-1].epoch]
        branch = copy.copy(self)
        branch._untaken = deque(current_pass, maxlen=_MOST_KEPT)
        self._queues.append(branch._untaken)
        return branch

    def remove(self) -> None:
        """Stop recording, and give the sampler its class back unless another tap came later."""
        self._queues[:] = [queue for queue in self._queues if queue is not self._untaken]
        if tap_of(self._sampler) is self:
            self._sampler.__class__ = self._original
        self._is_open = False


def _drawn_between_sandboxes(sampler: Iterable[object]) -> Iterator[object]:
    batches = iter(sampler)
    while True:
        with between_sandboxes():
            batch = next(batches, None)
        if batch is None:
            return
        yield batch


def _tapped_class(original: Any, tap: SamplerTap) -> type:
    def iterate(sampler: Iterable[object]) -> Iterator[object]:
        # Not a generator, since a sampler may do its seeding when it is asked to iterate.
        return tap.recorded(original.__iter__(sampler))

    def reduce(sampler: object, protocol: int) -> tuple[object, ...]:
        sampler.__class__ = original
        try:
            return (object.__new__, (original,), *sampler.__reduce_ex__(protocol)[2:])
        finally:
            sampler.__class__ = subclass

    members = {
        "__iter__": iterate,
        "__reduce_ex__": reduce,
        "__module__": original.__module__,
        "__slots__": (),
        "_tap": tap,
    }
    subclass = type(original)(original.__name__, (original,), members)
    return subclass


def tap_of(sampler: object) -> SamplerTap | None:
    """The latest tap on a sampler."""
    return vars(type(sampler)).get("_tap")


def untapped_type(sampler: object) -> type:
    """The class that a sampler had before any tap."""
    return next(kind for kind in type(sampler).__mro__ if "_tap" not in vars(kind))


def logical_sampler(loader: object) -> Any:
    """The sampler of the logical batches, which ``BatchMemoryManager`` wraps in its own."""
    sampler = getattr(loader, "batch_sampler", None)
    if hasattr(sampler, "max_batch_size"):
        return getattr(sampler, "sampler", sampler)
    return sampler


def _as_indices(batch: object) -> Indices | None:
    """None for keys that are not whole numbers."""
    try:
        array = np.asarray(batch.cpu() if isinstance(batch, Tensor) else batch)
    except (TypeError, ValueError, RuntimeError):
        return None
    if array.ndim != 1 or (len(array) and array.dtype.kind not in "iu"):
        return None
    return array.astype(np.int64)


def checked_indices(batch: object, records: int) -> Indices:
    """The indices that a user names for a batch, out of so many ``records``."""
    indices = _as_indices(batch)
    if indices is None or not np.all((indices >= 0) & (indices < records)):
        raise InputError(f"a batch's indices must be whole numbers from 0 to {records - 1:,}")
    return indices
