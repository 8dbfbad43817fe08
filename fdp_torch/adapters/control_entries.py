"""Testing the reader of samples on the device where it runs, before its samples are believed.

A kernel that gathers or copies wrongly would make a correct run look faulty. So in a reader's
first step, a few entries of every tensor are also taken by plain indexing, and the two compared.

A *row* is the sample of one list of tensors, and its *slot* is its number in the `TensorReader`.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fdp_torch.errors import CannotTestError
from fdp_torch.instrument.tensors import local_part, local_range
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.wealth import Array
from fdp_torch.runtime.accelerator import upload


class ControlEntries:
    """The first and the last sampled entry of each tensor, for each of a reader's rows.

    Args:
        like: tensors with the shapes, shards and device of those that will be read.
        dtype: that of the rows.
    """

    def __init__(
        self, coordinates: Coordinates, like: Sequence[Tensor], dtype: torch.dtype
    ) -> None:
        self._coordinates = coordinates
        self._held = [local_range(tensor) for tensor in like]
        self._dtype = dtype
        self._device = like[0].device
        # For each row that was filled: places in the joined rows, and what belongs there.
        self._expected: dict[int, tuple[list[int], Tensor]] = {}
        self._pairs: Tensor | None = None

    def note(self, slot: int, tensors: Sequence[Tensor | None], step: int) -> None:
        """Take the entries of the ``tensors`` that are being sampled into this row."""
        places = []
        values = []
        coordinates = self._coordinates
        row_start = slot * int(coordinates.edges[-1])
        layout = zip(
            tensors, coordinates.parts, coordinates.entries(step), self._held, strict=False
        )
        for tensor, part, entries, held in layout:
            if tensor is None or tensor.is_sparse or part.start == part.stop:
                continue
            for offset in 0, part.stop - part.start - 1:
                index = offset if entries is None else int(entries[offset])
                if index in held:
                    places.append(row_start + part.start + offset)
                    values.append(_entry(local_part(tensor), index - held.start))
        self._expected.pop(slot, None)
        if values:
            self._expected[slot] = places, torch.stack(values).to(self._device, self._dtype)

    def close(self, rows: Tensor) -> Tensor:
        """What belongs in the ``rows``, followed by what stood there at the first call."""
        if self._pairs is None:
            places = [place for own, _ in self._expected.values() for place in own]
            index = upload(torch.from_numpy(np.array(places, dtype=np.int64)), self._device)
            expected = [values for _, values in self._expected.values()]
            self._pairs = torch.cat([*expected, rows.view(-1)[index]])
        return self._pairs


def _entry(tensor: Tensor, flat_index: int) -> Tensor:
    """Whole numbers as indices give a view, and start no kernel."""
    position = np.unravel_index(flat_index, tensor.shape)
    return tensor[tuple(map(int, position))]


def require_agreement(pairs: Array) -> None:
    """Take what `ControlEntries.close` gave, once it is on the host."""
    expected, found = np.split(pairs, 2)
    if not np.array_equal(expected, found, equal_nan=True):
        raise CannotTestError(
            "this device's kernels gave entries other than those that were asked for, so no "
            "sample can be trusted; audit on the CPU or with another version of torch"
        )
