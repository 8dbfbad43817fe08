"""Two ways to gather a step's sampled entries from a list of tensors, on their own device.

Each gives one row, laid out as `Coordinates` says. Each can also add a row of amounts to those
entries, which is how canaries get into a sum. Neither waits for the device, and no kernel is given
a view to write its result to: on MPS it would write to the start of the storage.

A *row* is a vector of the sampled entries, tensor after tensor.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fdp_torch.errors import CannotTestError
from fdp_torch.instrument.tensors import is_sharded, local_part, local_range
from fdp_torch.monitor.coordinates import Coordinates, Indices
from fdp_torch.runtime.accelerator import upload
from fdp_torch.runtime.internals.torch_ import add_each

# Up to about this many entries, the one call of ``take`` is quicker than the two of any other way.
_MOST_TAKEN = 1024


def _uploaded(indices: Indices, device: torch.device) -> Tensor:
    return upload(torch.from_numpy(indices), device)


class TensorByTensor:
    """Takes any tensors, at one kernel for each that is sampled, and one for all of them.

    Of a sharded tensor, each process fills in its own entries and leaves the others 0.

    Args:
        like: tensors with the shapes, shards and device of those that will be read.
        dtype: that of the rows.
    """

    def __init__(
        self, coordinates: Coordinates, like: Sequence[Tensor], dtype: torch.dtype
    ) -> None:
        self._coordinates = coordinates
        self._dtype = dtype
        self._device = like[0].device
        self._is_sharded = any(map(is_sharded, like))
        self._held = [local_range(tensor) for tensor in like]
        # The number of the sample of entries that the fields below are for; -1 before the first.
        self._draw = -1
        # For each tensor, the flat indices in its local part; None if all of that is read.
        self._picks: list[Tensor | None] = []
        self._counts: list[int] = []
        # Where this process's entries stand in a row; None if they are all of it.
        self._own_places: Tensor | None = None

    def gather(self, tensors: Sequence[Tensor | None], step: int) -> Tensor:
        """The row of this step. A missing tensor counts as zeros."""
        self._aim(step)
        parts = []
        for number, pick in enumerate(self._picks):
            tensor = tensors[number]
            if tensor is None:
                count = self._counts[number]
                parts.append(torch.zeros(count, dtype=self._dtype, device=self._device))
            else:
                parts.append(_picked(self._dense(tensor, number), pick))
        own = torch.cat(parts)
        if own.dtype != self._dtype or own.device != self._device:
            own = own.to(self._device, self._dtype)
        if self._own_places is None:
            return own
        row = own.new_zeros(int(self._coordinates.edges[-1]))
        row[self._own_places] = own
        return row

    def add(self, tensors: Sequence[Tensor | None], at: Indices, amount: float, step: int) -> None:
        """Add ``amount`` in place to the entries that stand ``at`` these places of a row."""
        self._aim(step)
        edges = self._coordinates.edges
        row = torch.zeros(int(edges[-1]), dtype=self._dtype, device=self._device)
        row.index_fill_(0, _uploaded(at, self._device), amount)
        own = row if self._own_places is None else row[self._own_places]
        amounts = own.split(self._counts)
        whole_tensors = []
        whole_amounts = []
        for number in np.unique(np.searchsorted(edges, at, side="right") - 1).tolist():
            tensor = tensors[number]
            if tensor is None:
                continue
            total = self._dense(tensor, number)
            pick = self._picks[number]
            if pick is None:
                whole_tensors.append(total)
                whole_amounts.append(amounts[number].view(total.shape))
            elif total.is_contiguous():
                total.view(-1).index_add_(0, pick, amounts[number].to(total.dtype))
            else:
                total[_unravelled(pick, total.shape)] += amounts[number].to(total.dtype)
        if whole_tensors:
            add_each(whole_tensors, whole_amounts)

    def _dense(self, tensor: Tensor, number: int) -> Tensor:
        local = local_part(tensor) if self._is_sharded else tensor
        if local.numel() != len(self._held[number]):
            raise CannotTestError("a gradient or a clipped sum differs from its parameter in size")
        return local.to_dense() if local.is_sparse else local

    def _aim(self, step: int) -> None:
        """Follow the sample as it moves on."""
        coordinates = self._coordinates
        draw = coordinates.draw_number(step)
        if draw == self._draw:
            return
        self._draw = draw
        self._picks = []
        own_places = []
        layout = zip(coordinates.parts, coordinates.entries(step), self._held, strict=True)
        for part, entries, held in layout:
            if entries is None:
                self._picks.append(None)
                own_places.append(part.start + np.arange(held.start, held.stop))
            else:
                own = np.flatnonzero((entries >= held.start) & (entries < held.stop))
                self._picks.append(_uploaded(entries[own] - held.start, self._device))
                own_places.append(part.start + own)
        self._counts = [len(places) for places in own_places]
        if self._is_sharded:
            self._own_places = _uploaded(np.concatenate(own_places), self._device)


def _picked(tensor: Tensor, index: Tensor | None) -> Tensor:
    """The entries at these flat indices, or all. A tensor is not copied to pick a few."""
    if index is None:
        return tensor if tensor.ndim == 1 else tensor.ravel()
    if tensor.is_cpu and index.numel() <= _MOST_TAKEN:
        return tensor.take(index)
    if tensor.is_contiguous():
        return tensor.view(-1).index_select(0, index)
    return tensor[_unravelled(index, tensor.shape)]


def _unravelled(index: Tensor, shape: torch.Size) -> tuple[Tensor, ...]:
    """As torch.unravel_index, which takes several uploads."""
    return tuple(index // math.prod(shape[axis + 1 :]) % size for axis, size in enumerate(shape))


_Axes = tuple[int, ...]
"""A tensor's axes in memory, from the slowest to the fastest; empty if it is contiguous."""


class _Flattened(NamedTuple):
    """Each tensor's entries in the order of its memory, and that order."""

    views: list[Tensor]
    layout: tuple[_Axes, ...]


class AllJoined:
    """Copies all tensors into one, and samples that: two kernels, however many tensors there are.

    It takes only tensors that are all there, dense, and of the rows' type and device.
    """

    def __init__(
        self, coordinates: Coordinates, like: Sequence[Tensor], dtype: torch.dtype
    ) -> None:
        self._coordinates = coordinates
        self._dtype = dtype
        self._device = like[0].device
        self._shapes = [tensor.shape for tensor in like]
        self._draw = -1
        # For each way in which the tensors lie in memory: where a row's entries stand in the copy.
        self._places: dict[tuple[_Axes, ...], tuple[Indices, Tensor]] = {}

    def gather(self, tensors: Sequence[Tensor | None], step: int) -> Tensor | None:
        """The row of this step; None if the tensors cannot be joined."""
        flat = self._flattened(tensors)
        if flat is None:
            return None
        _, places = self._places_in_copy(flat.layout, step)
        return torch.cat(flat.views).index_select(0, places)

    def add(self, tensors: Sequence[Tensor | None], at: Indices, amount: float, step: int) -> bool:
        """As `TensorByTensor.add`. It returns False, and adds nothing, if they cannot be joined."""
        flat = self._flattened(tensors)
        if flat is None:
            return False
        places, _ = self._places_in_copy(flat.layout, step)
        sizes = self._coordinates.sizes
        amounts = torch.zeros(sum(sizes), dtype=self._dtype, device=self._device)
        amounts.index_fill_(0, _uploaded(places[at], self._device), amount)
        add_each(flat.views, amounts.split(sizes))
        return True

    def _flattened(self, tensors: Sequence[Tensor | None]) -> _Flattened | None:
        views = []
        layout = []
        for tensor, shape in zip(tensors, self._shapes, strict=False):
            if tensor is None or tensor.shape != shape or tensor.layout != torch.strided:
                return None
            if tensor.dtype != self._dtype or tensor.device != self._device:
                return None
            axes = _axes_in_memory(tensor)
            if axes is None:
                return None
            in_order = tensor.permute(axes) if axes else tensor
            views.append(in_order.view(-1))
            layout.append(axes)
        return _Flattened(views, tuple(layout))

    def _places_in_copy(self, layout: tuple[_Axes, ...], step: int) -> tuple[Indices, Tensor]:
        """On the host, and on the device."""
        draw = self._coordinates.draw_number(step)
        if draw != self._draw:
            self._draw = draw
            self._places.clear()
        if layout not in self._places:
            parts = []
            start = 0
            tensors = zip(self._coordinates.entries(step), self._shapes, layout, strict=True)
            for entries, shape, axes in tensors:
                flat = np.arange(shape.numel()) if entries is None else entries
                parts.append(start + _places_in_memory(flat, shape, axes))
                start += shape.numel()
            places = np.concatenate(parts)
            self._places[layout] = places, _uploaded(places, self._device)
        return self._places[layout]


def _axes_in_memory(tensor: Tensor) -> _Axes | None:
    """As in channels-last; None if the tensor has gaps."""
    if tensor.is_contiguous():
        return ()
    axes = tuple(sorted(range(tensor.ndim), key=tensor.stride, reverse=True))
    return axes if tensor.permute(axes).is_contiguous() else None


def _places_in_memory(flat: Indices, shape: torch.Size, axes: _Axes) -> Indices:
    if not axes:
        return flat
    position = np.unravel_index(flat, shape)
    return np.ravel_multi_index([position[axis] for axis in axes], [shape[axis] for axis in axes])
