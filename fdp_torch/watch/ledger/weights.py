"""A few entries of each tensor of a model, by which its weights are recognised later.

Tensors go in, and `Weights` come out. Which entries are taken follows from a tensor's shape alone,
so a copy has the same sample, and an average has the average of the samples.
"""

import functools
import hashlib
import math
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fdp_torch.instrument.tensors import is_sharded, local_part

Values = NDArray[np.float32]
Shape = tuple[int, ...]
# A tensor's shape, and how many tensors of that shape come before it in its model.
Slot = tuple[Shape, int]

# This bounds what a training leaves in memory. Two layers then tell hundreds of clients apart.
_MOST_ENTRIES = 256


@dataclass(frozen=True, eq=False)
class Weights:
    """The sampled ``values`` of tensors with these ``shapes``, one tensor after the other."""

    shapes: tuple[Shape, ...]
    values: Values

    @classmethod
    def of(cls, tensors: Iterable[Tensor | np.ndarray]) -> "Weights":
        """Sample those that can be weights. It waits for their device."""
        kept = [tensor for tensor in tensors if can_be_weights(tensor)]
        return cls(shapes_of(kept), on_host(sample(kept)))

    @functools.cached_property
    def checksum(self) -> int:
        return checksum_of(self.values)

    @property
    def slots(self) -> dict[Slot, slice]:
        """Where each tensor's entries are in ``values``."""
        return _slots(self.shapes)

    def at(self, slots: tuple[Slot, ...]) -> Values | None:
        """The entries of these tensors; None if it lacks one of them."""
        places = _places(self.shapes, slots)
        return None if places is None else self.values[places]

    def is_clamped(self, earlier: "Weights") -> bool:
        """Whether these are the ``earlier`` ones, with some entries cut down to one size."""
        if self.shapes != earlier.shapes:
            return False
        is_same = self.values == earlier.values
        sizes = np.abs(self.values[~is_same])
        # Zeros may be a new start.
        is_smaller = (sizes > 0) & (sizes < np.abs(earlier.values[~is_same]))
        has_kept_some = self.values[is_same].any()
        return bool(has_kept_some and is_smaller.all() and len(np.unique(sizes)) == 1)

    def with_sample(self, is_sampled: Sequence[bool], values: Values) -> "Weights":
        """The same, with new ``values`` for the tensors that were sampled again."""
        slots = tuple(slot for slot, is_new in zip(self.slots, is_sampled, strict=True) if is_new)
        changed = self.values.copy()
        changed[_places(self.shapes, slots)] = values
        return Weights(self.shapes, changed)


def can_be_weights(value: object) -> bool:
    """Whether it is a dense tensor or an array, with real numbers that can be read."""
    if isinstance(value, np.ndarray):
        return value.dtype.kind == "f" and value.size > 0
    if not isinstance(value, Tensor) or torch.nn.parameter.is_lazy(value):
        return False
    is_dense = value.layout == torch.strided and not value.is_nested and not value.is_meta
    return is_dense and value.is_floating_point() and value.numel() > 0


def shapes_of(tensors: Iterable[Tensor | np.ndarray]) -> tuple[Shape, ...]:
    local = [local_part(tensor) if is_sharded(tensor) else tensor for tensor in tensors]
    return _shared(tuple(tuple(tensor.shape) for tensor in local))


def sample(tensors: Sequence[Tensor | np.ndarray]) -> list[Tensor]:
    """Copies of the tensors' sampled entries. They stay on their devices, so nothing waits."""
    entries = []
    for tensor in tensors:
        if isinstance(tensor, np.ndarray):
            entries.append(torch.from_numpy(tensor.flat[:: _stride(tensor.size)].astype("float32")))
        else:
            flat = local_part(tensor.detach()).reshape(-1)
            entries.append(flat[:: _stride(flat.numel())])
    if len({(each.device, each.dtype) for each in entries}) == 1:
        return [torch.cat(entries)]
    return [each.clone() for each in entries]


def on_host(entries: Sequence[Tensor]) -> Values:
    """What `sample` gave, as one array."""
    return np.concatenate([np.zeros(0, np.float32), *(e.cpu().float().numpy() for e in entries)])


def checksum_of(values: Values) -> int:
    return int.from_bytes(hashlib.blake2b(values.tobytes(), digest_size=8).digest(), "little")


def _stride(size: int) -> int:
    """An odd one, so that the entries do not all lie in one column."""
    return math.ceil(size / _MOST_ENTRIES) | 1


@functools.lru_cache(maxsize=256)
def _shared(shapes: tuple[Shape, ...]) -> tuple[Shape, ...]:
    """One copy for the thousands of samples of one model."""
    return shapes


@functools.lru_cache(maxsize=256)
def _slots(shapes: tuple[Shape, ...]) -> dict[Slot, slice]:
    slots = {}
    earlier: Counter[Shape] = Counter()
    start = 0
    for shape in shapes:
        size = math.prod(shape)
        end = start + math.ceil(size / _stride(size))
        slots[shape, earlier[shape]] = slice(start, end)
        earlier[shape] += 1
        start = end
    return slots


@functools.lru_cache(maxsize=1024)
def _places(shapes: tuple[Shape, ...], wanted: tuple[Slot, ...]) -> NDArray[np.int64] | None:
    slots = _slots(shapes)
    if not all(slot in slots for slot in wanted):
        return None
    ranges = [np.arange(slots[slot].start, slots[slot].stop) for slot in wanted]
    return np.concatenate([np.zeros(0, np.int64), *ranges])
