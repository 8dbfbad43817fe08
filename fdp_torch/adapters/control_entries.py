"""Testing the reader of samples on the device where it runs, before its samples are believed.

A kernel that gathers or copies wrongly would make a correct run look faulty. So in a reader's
first step, a few entries of every tensor are also taken by plain indexing, and the two compared.
"""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fdp_torch.errors import CannotTestError
from fdp_torch.instrument.tensors import local_part
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.wealth import Array
from fdp_torch.runtime.accelerator import upload


class ControlEntries:
    """The first and the last sampled entry of each tensor, for each row of a reader's ``buffer``.

    Args:
        held: for each tensor, the range of its flat indices that this process holds.
    """

    def __init__(
        self, coordinates: Coordinates, held: Sequence[tuple[int, int]], buffer: Tensor
    ) -> None:
        self._coordinates = coordinates
        self._held = held
        self._buffer = buffer
        # For each row that was filled: places in the flat buffer, and what belongs there.
        self._rows: dict[int, tuple[list[int], Tensor]] = {}
        self._pairs: Tensor | None = None

    def note(self, slot: int, tensors: Sequence[Tensor | None], step: int) -> None:
        """Take the entries of the ``tensors`` that are being sampled into this row."""
        places: list[int] = []
        values: list[Tensor] = []
        coordinates = self._coordinates
        row_start = slot * self._buffer.shape[1]
        layout = zip(
            tensors, coordinates.parts, coordinates.entries(step), self._held, strict=False
        )
        for tensor, part, entries, (start, stop) in layout:
            if tensor is None or tensor.is_sparse or part.start == part.stop:
                continue
            local = local_part(tensor)
            for offset in 0, part.stop - part.start - 1:
                index = offset if entries is None else int(entries[offset])
                if start <= index < stop:
                    places.append(row_start + part.start + offset)
                    # Whole numbers give a view, and start no kernel.
                    position = tuple(map(int, np.unravel_index(index - start, local.shape or 1)))
                    values.append(torch.atleast_1d(local)[position].to(self._buffer))
        self._rows.pop(slot, None)
        if values:
            self._rows[slot] = places, torch.stack(values)

    def close(self) -> Tensor:
        """What belongs in the buffer, followed by what stands there. It stays on the device."""
        if self._pairs is None:
            places = [place for own, _ in self._rows.values() for place in own]
            index = upload(torch.from_numpy(np.array(places, dtype=np.int64)), self._buffer.device)
            expected = [values for _, values in self._rows.values()]
            self._pairs = torch.cat([*expected, self._buffer.view(-1)[index]])
        return self._pairs


def require_agreement(pairs: Array) -> None:
    """Take what `ControlEntries.close` gave, once it is on the host."""
    expected, found = np.split(pairs, 2)
    if not np.array_equal(expected, found, equal_nan=True):
        raise CannotTestError(
            "this device's kernels gave entries other than those that were asked for, so no "
            "sample can be trusted; audit on the CPU or with another version of torch"
        )
