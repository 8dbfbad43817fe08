"""Reading the sampled coordinates of torch tensors, with few operator calls and one host read."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fdp_torch.adapters.control_entries import ControlEntries, require_agreement
from fdp_torch.instrument.tensors import as_array, local_part
from fdp_torch.monitor.coordinates import Coordinates, Indices
from fdp_torch.monitor.wealth import Array
from fdp_torch.runtime.accelerator import upload

# On an accelerator, one copy of a model up to this size is cheaper than a kernel for each tensor.
_MOST_JOINED = 2**22


def _held(tensor: Any) -> tuple[int, int]:
    """The range of flat indices in `local_part`. FSDP cuts along the first dimension."""
    if not hasattr(tensor, "to_local"):
        return 0, tensor.numel()
    mesh = tensor.device_mesh
    each = math.ceil(len(tensor) / mesh.size()) * math.prod(tensor.shape[1:])
    start = min(mesh.get_local_rank() * each, tensor.numel())
    return start, min(start + each, tensor.numel())


def length(tensors: Sequence[Tensor | None]) -> float:
    """The norm of all entries. Row by row, since one long sum loses digits in float32."""
    parts = [local_part(tensor) for tensor in tensors if tensor is not None]
    rows = [torch.atleast_1d(part).norm(dim=-1).float().flatten() for part in parts]
    return float(np.linalg.norm(as_array(torch.cat(rows)))) if rows else 0.0


def _unravelled(index: Tensor, shape: torch.Size) -> tuple[Tensor, ...]:
    """As torch.unravel_index, which takes several uploads."""
    return tuple(index // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape))


def _picked(tensor: Tensor, index: Tensor) -> Tensor:
    """The entries at these flat indices, with no copy of a tensor that is laid out otherwise."""
    if tensor.is_contiguous():
        return tensor.view(-1).index_select(0, index)
    return tensor[_unravelled(index, tensor.shape)]


def _axes_in_memory(tensor: Tensor) -> tuple[int, ...] | None:
    """The axes from the slowest to the fastest, as in channels-last; None if there are gaps."""
    if tensor.is_contiguous():
        return ()
    axes = tuple(sorted(range(tensor.ndim), key=tensor.stride, reverse=True))
    return axes if tensor.permute(axes).is_contiguous() else None


class _Joined(NamedTuple):
    """Tensors as they lie in memory, and where a row's entries stand once those are joined."""

    flats: list[Tensor]
    places: Indices
    places_on_device: Tensor


class TensorReader:
    """A buffer of ``slots`` rows on the tensors' device, each a sample of one list of tensors.

    Tensors that are read whole are copied in one call together, and each other takes one more.
    On an accelerator, a model of a few million parameters is joined and sampled in three calls.
    Of a sharded tensor, each process fills in its own entries and leaves the others 0.
    """

    def __init__(self, coordinates: Coordinates, like: Sequence[Tensor], slots: int) -> None:
        self.coordinates, self.device = coordinates, like[0].device
        self._held = [_held(tensor) for tensor in like]
        self._shapes = [local_part(tensor).shape for tensor in like]
        double = any(tensor.dtype == torch.float64 for tensor in like)
        with torch.inference_mode(False):
            # The last row carries the canaries on their way in.
            self.buffer = torch.zeros(
                slots + 1,
                int(coordinates.edges[-1]),
                dtype=torch.float64 if double else torch.float32,
                device=self.device,
            )
        self._rows, self._draw = self.buffer.unbind(), -1
        self._samples = self.buffer[:-1]
        self._picks: list[Tensor | None] = []
        self._is_sharded = any(hasattr(tensor, "to_local") for tensor in like)
        is_plain = not (self._is_sharded or self.buffer.is_cpu or coordinates.is_whole)
        self._may_join = is_plain and sum(coordinates.sizes) <= _MOST_JOINED
        self._joined_draw = -1
        self._control: ControlEntries | None = ControlEntries(coordinates, self._held, self.buffer)
        self._joined_places: dict[tuple[tuple[int, ...], ...], tuple[Indices, Tensor]] = {}

    def _joined(self, tensors: Sequence[Tensor | None], step: int) -> _Joined | None:
        """None unless all tensors are there, dense, and of the buffer's type and device."""
        if not self._may_join or len(tensors) != len(self._shapes):
            return None
        kind = self.buffer.dtype, self.device, torch.strided
        flats = []
        layouts = []
        for tensor, shape in zip(tensors, self._shapes, strict=True):
            if tensor is None or (tensor.dtype, tensor.device, tensor.layout) != kind:
                return None
            if tensor.shape != shape or (axes := _axes_in_memory(tensor)) is None:
                return None
            flats.append((tensor.permute(axes) if axes else tensor).view(-1))
            layouts.append(axes)
        return _Joined(flats, *self._places_when_joined(tuple(layouts), step))

    def _places_when_joined(
        self, layouts: tuple[tuple[int, ...], ...], step: int
    ) -> tuple[Indices, Tensor]:
        coordinates = self.coordinates
        if (draw := coordinates.draw_number(step)) != self._joined_draw:
            self._joined_draw = draw
            self._joined_places.clear()
        if layouts not in self._joined_places:
            parts = []
            start = 0
            tensors = zip(coordinates.entries(step), self._shapes, layouts, strict=True)
            for entries, shape, axes in tensors:
                own = np.arange(shape.numel()) if entries is None else entries
                if axes:
                    at = np.unravel_index(own, shape)
                    own = np.ravel_multi_index([at[a] for a in axes], [shape[a] for a in axes])
                parts.append(start + own)
                start += shape.numel()
            places = np.concatenate(parts)
            self._joined_places[layouts] = places, self._upload(places)
        return self._joined_places[layouts]

    def _aim(self, step: int) -> None:
        """Follow the sample as it moves on. Only a shard's places in a row move with it."""
        if (draw := self.coordinates.draw_number(step)) == self._draw:
            return
        if self._draw < 0 or self._is_sharded:
            self._lay_out(step)
        else:
            entries = self.coordinates.entries(step)
            self._picks = [None if own is None else self._upload(own) for own in entries]
        self._draw = draw

    def _lay_out(self, step: int) -> None:
        """For each tensor, find its places in a row and the index that picks them from it."""
        self._picks = []
        self._places: list[slice | Tensor] = []
        coordinates = self.coordinates
        layout = zip(coordinates.parts, coordinates.entries(step), self._held, strict=True)
        for part, entries, (start, stop) in layout:
            if entries is None:
                self._picks.append(None)
                self._places.append(slice(part.start + start, part.start + stop))
                continue
            own = np.flatnonzero((entries >= start) & (entries < stop))
            self._picks.append(self._upload(entries[own] - start))
            self._places.append(
                part if len(own) == len(entries) else self._upload(own + part.start)
            )
        self._views = [
            [
                row[place].view(shape if pick is None else -1) if isinstance(place, slice) else None
                for place, pick, shape in zip(self._places, self._picks, self._shapes, strict=True)
            ]
            for row in self.buffer
        ]

    def _upload(self, values: Indices) -> Tensor:
        return upload(torch.from_numpy(values), self.device)

    def _local(self, place: int, tensor: Tensor) -> Tensor:
        tensor = local_part(tensor) if self._is_sharded else tensor
        tensor = tensor.to_dense() if tensor.is_sparse else tensor
        return tensor if tensor.shape == self._shapes[place] else tensor.view(self._shapes[place])

    @torch.no_grad()
    def read(self, slot: int, tensors: Sequence[Tensor | None], step: int) -> None:
        """Sample ``tensors`` into a row. A missing tensor counts as zeros."""
        if self._control is not None:
            self._control.note(slot, tensors, step)
        if joined := self._joined(tensors, step):
            # Not by ``out=``: on MPS that writes to the start of the buffer, whatever the row.
            self._rows[slot].copy_(torch.cat(joined.flats).index_select(0, joined.places_on_device))
            return
        self._aim(step)
        row, targets, sources = self._rows[slot], [], []
        if self._is_sharded or any(tensor is None for tensor in tensors):
            row.zero_()
        layout = zip(tensors, self._picks, self._views[slot], strict=False)
        for place, (tensor, pick, view) in enumerate(layout):
            if tensor is None:
                continue
            values = self._local(place, tensor)
            values = values if pick is None else _picked(values, pick)
            if view is None:
                row[self._places[place]] = values.to(row.dtype)
            else:
                targets.append(view)
                sources.append(values)
        if targets:
            torch._foreach_copy_(targets, sources)

    @torch.no_grad()
    def add_canaries(
        self, sums: Sequence[Tensor | None], took_part: NDArray[np.bool_], amount: float, step: int
    ) -> None:
        """Add ``amount`` to ``sums``, in place, at the canaries that take part."""
        row, targets, sources = self.buffer[-1], [], []
        amount = amount if amount <= torch.finfo(row.dtype).max else math.inf
        if joined := self._joined(sums, step):
            places = self._upload(joined.places[self.coordinates.canary_at[took_part]])
            added = row.new_zeros(sum(self.coordinates.sizes)).index_fill_(0, places, amount)
            torch._foreach_add_(joined.flats, added.split(self.coordinates.sizes))
            return
        self._aim(step)
        row.zero_().index_fill_(0, self._upload(self.coordinates.canary_at[took_part]), amount)
        for place in np.unique(self.coordinates.canary_tensor[took_part]).tolist():
            if (tensor := sums[place]) is None:
                continue
            total, pick = self._local(place, tensor), self._picks[place]
            amounts = self._views[-1][place]
            amounts = row[self._places[place]] if amounts is None else amounts
            if pick is None:
                targets.append(total)
                sources.append(amounts)
            elif total.is_contiguous():
                total.view(-1).index_add_(0, pick, amounts.to(total.dtype))
            else:
                total[_unravelled(pick, total.shape)] += amounts.to(total.dtype)
        if targets:
            torch._foreach_add_(targets, sources)

    def rows_to_add_up(self, slots: int) -> Tensor:
        """The first rows, which the caller replaces by their sums over all processes."""
        if self._control is not None:
            self._control.close()
        return self.buffer[:slots]

    def fetch(self) -> Array:
        """All rows [slots, entries], in the one read that stalls the device."""
        return self.fetch_with({})[0]

    def fetch_with(self, numbers: Mapping[str, Tensor]) -> tuple[Array, dict[str, float]]:
        """All rows, and some single numbers in the same read.

        Raises:
            CannotTestError: if the reader's first rows are not what the tensors held.
        """
        rows = self._samples
        parts = [rows.view(-1), *(number.to(rows).view(1) for number in numbers.values())]
        if self._control is not None:
            parts.append(self._control.close())
        joined = torch.cat(parts) if len(parts) > 1 else parts[0]
        flat = joined.cpu().numpy().astype(np.float64)
        end = rows.numel() + len(numbers)
        if self._control is not None:
            require_agreement(flat[end:])
            self._control = None
        values = flat[rows.numel() : end].tolist()
        return flat[: rows.numel()].reshape(rows.shape), dict(zip(numbers, values, strict=True))
