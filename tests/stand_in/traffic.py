"""Counts what the host asks of an accelerator, real or stand-in."""

import sys
from collections import Counter
from pathlib import Path

import torch
from torch import Tensor
from torch.utils._python_dispatch import TorchDispatchMode

aten = torch.ops.aten
_ROOT = Path(__file__).parents[2]
_SOURCES = tuple(str(_ROOT / folder) for folder in ("fdp_torch", "training"))
_COPIES = {aten.copy_, aten._to_copy}
_INDEXING = {aten.index, aten.index_put, aten.index_put_, aten._index_put_impl_}
# The host waits for a value, or for the size of the result.
_WAITING = {
    aten._local_scalar_dense,
    aten._unique2,
    aten.allclose,
    aten.bincount,
    aten.equal,
    aten.is_nonzero,
    aten.item,
    aten.masked_select,
    aten.nonzero,
    aten.unique_consecutive,
    aten.unique_dim,
}
# These start no kernel.
_FREE = {
    aten._unsafe_view,
    aten.empty,
    aten.empty_like,
    aten.empty_strided,
    aten.new_empty,
    aten.new_empty_strided,
}


class Traffic(TorchDispatchMode):
    """Inside ``with Traffic() as traffic``, counts by the library's source line.

    Attributes:
        reads: where the host waits for the device, as in ``.item()``, ``.cpu()`` or ``x[mask]``.
        uploads: copies from the host to the device.
        waits: the reads, and the uploads that block, since those wait for the device as well.
        calls: all other operators on the device, except views and bare allocations.

    Each is a ``Counter``, so ``traffic.reads.total()`` is the number. Work on the CPU is left out.
    """

    def __init__(self):
        super().__init__()
        self.reads, self.uploads, self.calls = Counter(), Counter(), Counter()
        self._blocking = Counter()

    @property
    def waits(self):
        return self.reads + self._blocking

    def __torch_dispatch__(self, operator, types, args=(), kwargs=None):
        if operator.overloadpacket is aten.to:
            # Inference mode hands this over whole, and it may or may not copy.
            with self:
                return operator.decompose(*args, **(kwargs or {}))
        result = operator(*args, **(kwargs or {}))
        if not operator.is_view and operator.overloadpacket not in _FREE:
            for counter in self._counters(operator, args, kwargs or {}, result):
                counter[_source_line()] += 1
        return result

    def _counters(self, operator, args, kwargs, result):
        name = operator.overloadpacket
        if not _on_device([args, result]):
            return
        if name in _COPIES and not _on_device(result):
            yield self.reads
        elif name in _COPIES and not _on_device(args[1] if name is aten.copy_ else args[0]):
            yield self.uploads
            if not kwargs.get("non_blocking", name is aten.copy_ and len(args) > 2 and args[2]):
                yield self._blocking
        elif name in _WAITING or (
            operator is aten.repeat_interleave.Tensor and kwargs.get("output_size") is None
        ):
            yield self.reads
        else:
            yield self.calls
            for index in args[1] if name in _INDEXING else ():
                if index is not None and not _on_device(index):
                    yield from (self.uploads, self._blocking)
                elif index is not None and index.dtype == torch.bool:
                    yield self.reads
            # As in x[index] = 0.
            if name in _INDEXING and name is not aten.index and not _on_device(args[2]):
                yield from (self.uploads, self._blocking)

    def __str__(self):
        lines = []
        for name in ("waits", "uploads", "calls"):
            counter = getattr(self, name)
            lines.append(f"{counter.total()} {name}")
            lines += [f"{count:7} {place}" for place, count in counter.most_common(20)]
        return "\n".join(lines)


def _on_device(value):
    if isinstance(value, list | tuple):
        return any(map(_on_device, value))
    return isinstance(value, Tensor) and not value.is_cpu


def _source_line():
    frame = sys._getframe()
    while frame and not frame.f_code.co_filename.startswith(_SOURCES):
        frame = frame.f_back
    if frame is None:
        return "outside the library"
    return f"{Path(frame.f_code.co_filename).relative_to(_ROOT)}:{frame.f_lineno}"
