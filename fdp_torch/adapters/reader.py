"""Reading samples of torch tensors at several moments of a step, with one wait for the device.

Lists of tensors go in, one list for each row. Each is sampled at the step's `Coordinates`, and the
row waits on the device. At the end of the step, all rows come to the host together as one array.
"""

import math
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fdp_torch.adapters.control_entries import ControlEntries, require_agreement
from fdp_torch.adapters.gathering import AllJoined, TensorByTensor
from fdp_torch.instrument.tensors import is_sharded
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.wealth import Array

# On an accelerator, one copy of a model up to this size is cheaper than a kernel for each tensor.
_MOST_JOINED = 2**22


class TensorReader:
    """Holds ``slots`` rows, each a sample of one list of tensors. A row is 0 until it is read.

    Args:
        coordinates: the entries that are sampled.
        like: tensors with the shapes, shards and device of those that will be read.
    """

    def __init__(self, coordinates: Coordinates, like: Sequence[Tensor], slots: int) -> None:
        self.coordinates = coordinates
        self.device = like[0].device
        is_double = any(tensor.dtype == torch.float64 for tensor in like)
        self._dtype = torch.float64 if is_double else torch.float32
        self._width = int(coordinates.edges[-1])
        self._rows = [torch.zeros(self._width, dtype=self._dtype, device=self.device)] * slots
        self._by_tensor = TensorByTensor(coordinates, like, self._dtype)
        self._joined: AllJoined | None = None
        saves_kernels = self.device.type != "cpu" and not coordinates.is_whole
        is_small = sum(coordinates.sizes) <= _MOST_JOINED
        if saves_kernels and is_small and not any(map(is_sharded, like)):
            self._joined = AllJoined(coordinates, like, self._dtype)
        # They are dropped once the first fetch has borne them out.
        self._control: ControlEntries | None = ControlEntries(coordinates, like, self._dtype)

    def read(self, slot: int, tensors: Sequence[Tensor | None], step: int) -> None:
        """Sample ``tensors`` into a row. A missing tensor counts as zeros."""
        # This does what no_grad does, at half the cost.
        with torch.set_grad_enabled(False):
            row = self._joined.gather(tensors, step) if self._joined else None
            self._rows[slot] = self._by_tensor.gather(tensors, step) if row is None else row
            if self._control is not None:
                self._control.note(slot, tensors, step)

    @torch.no_grad()
    def add_canaries(
        self, sums: Sequence[Tensor | None], took_part: NDArray[np.bool_], amount: float, step: int
    ) -> None:
        """Add ``amount`` to ``sums``, in place, at the canaries that take part."""
        if amount > torch.finfo(self._dtype).max:
            amount = math.inf
        places = self.coordinates.canary_at[took_part]
        if self._joined is None or not self._joined.add(sums, places, amount, step):
            self._by_tensor.add(sums, places, amount, step)

    def add_up(self, slots: int, over_processes: Callable[[Tensor], Tensor]) -> None:
        """Replace the first rows by their sums over all processes."""
        rows = torch.stack(self._rows)
        if self._control is not None:
            self._control.close(rows)
        self._rows[:slots] = over_processes(rows[:slots]).unbind()

    def fetch(self) -> Array:
        """All rows [slots, entries], in the one read that stalls the device."""
        return self.fetch_with({})[0]

    def fetch_with(self, others: Mapping[str, Tensor]) -> tuple[Array, dict[str, Array]]:
        """All rows, and some small ``others`` in the same read. Those come back flat.

        Raises:
            CannotTestError: if the reader's first rows are not what the tensors held.
        """
        parts = self._rows + [
            each.to(self.device, self._dtype).view(-1) for each in others.values()
        ]
        if self._control is not None:
            parts.append(self._control.close(torch.stack(self._rows)))
        flat = torch.cat(parts).cpu().numpy().astype(np.float64)
        end_of_rows = len(self._rows) * self._width
        end = end_of_rows
        fetched = {}
        for name, tensor in others.items():
            fetched[name] = flat[end : end + tensor.numel()]
            end += tensor.numel()
        if self._control is not None:
            require_agreement(flat[end:])
            self._control = None
        rows = flat[:end_of_rows].reshape(len(self._rows), self._width)
        return rows, fetched
