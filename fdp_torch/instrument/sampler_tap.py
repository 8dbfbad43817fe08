"""Hearing which records a sampler draws."""

import copy
import itertools
from collections import deque
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch

from fdp_torch.errors import InputError
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.monitor.coordinates import Indices

# Draws that no update takes are forgotten beyond this many.
_MOST_KEPT = 4096


@dataclass(frozen=True)
class Draw:
    """A batch of ``indices``, from the ``epoch``-th pass over the sampler, that fills ``rows``."""

    indices: Indices
    epoch: int
    rows: int


class SamplerTap:
    """Sees each batch that a sampler yields, whichever loader or worker it is for.

    A loader's sampler cannot be replaced, and Python looks ``__iter__`` up on the class. So the
    sampler is given a subclass of its own class, which copies and pickles as the original.
    """

    def __init__(self, sampler: Any, *, rows_when_empty: int = 0) -> None:
        self._sampler, self._original = sampler, type(sampler)
        self._fresh: deque[Draw] = deque(maxlen=_MOST_KEPT)
        self._queues = [self._fresh]
        self._rows_when_empty, self._epochs = rows_when_empty, itertools.count()
        self._is_open, original = True, type(sampler)

        def tapped(instance: Any) -> Iterator[Any]:
            # Made at once, as a sampler may do its seeding when it is asked to iterate.
            return self.heard(original.__iter__(instance))

        def reduce(instance: Any, protocol: int) -> Any:
            instance.__class__ = original
            try:
                return (object.__new__, (original,), *instance.__reduce_ex__(protocol)[2:])
            finally:
                instance.__class__ = subclass

        members = {"__iter__": tapped, "__reduce_ex__": reduce, "__module__": original.__module__}
        members |= {"__slots__": (), "_tap": self}
        try:
            metaclass: Any = type(original)
            subclass = metaclass(original.__name__, (original,), members)
            sampler.__class__ = subclass
        except TypeError:
            # A list of batches, or no sampler at all.
            self._is_open = False

    def heard(self, batches: Iterator[Any]) -> Iterator[Any]:
        """A pass over the sampler, whose batches are noted as they go by."""
        return self._noted(batches, next(self._epochs))

    def _noted(self, batches: Iterator[Any], epoch: int) -> Iterator[Any]:
        for batch in batches:
            if self._is_open and not in_sandbox() and (indices := _indices(batch)) is not None:
                for queue in self._queues:
                    queue.append(Draw(indices, epoch, len(indices) or self._rows_when_empty))
            yield batch

    def take(self) -> list[Draw]:
        draws = list(self._fresh)
        self._fresh.clear()
        return draws

    def branch(self) -> "SamplerTap":
        """A further listener, which also gets what the current pass has drawn so far."""
        branch = copy.copy(self)
        current = (draw for draw in self._fresh if draw.epoch == self._fresh[-1].epoch)
        branch._fresh = deque(current, maxlen=_MOST_KEPT)
        self._queues.append(branch._fresh)
        return branch

    def remove(self) -> None:
        self._queues[:] = [queue for queue in self._queues if queue is not self._fresh]
        if tap_of(self._sampler) is self:
            self._sampler.__class__ = self._original
        self._is_open = False


def tap_of(sampler: Any) -> SamplerTap | None:
    """The latest tap on a sampler."""
    return vars(type(sampler)).get("_tap")


def untapped_type(sampler: Any) -> type:
    return next(kind for kind in type(sampler).__mro__ if "_tap" not in vars(kind))


def _indices(batch: Any) -> Indices | None:
    """None for keys that are not whole numbers."""
    try:
        array = np.asarray(batch.cpu() if isinstance(batch, torch.Tensor) else batch)
    except (TypeError, ValueError, RuntimeError):
        return None
    whole = array.ndim == 1 and (array.dtype.kind in "iu" or not len(array))
    return array.astype(np.int64) if whole else None


def checked_indices(batch: Any, records: int) -> Indices:
    """The indices that a user names for a batch."""
    indices = _indices(batch)
    if indices is None or not np.all((indices >= 0) & (indices < records)):
        raise InputError(f"a batch's indices must be whole numbers from 0 to {records - 1:,}")
    return indices


def logical_sampler(loader: Any) -> Any:
    """The sampler of the logical batches, which BatchMemoryManager wraps in its own."""
    sampler = getattr(loader, "batch_sampler", None)
    return getattr(sampler, "sampler", sampler) if hasattr(sampler, "max_batch_size") else sampler
