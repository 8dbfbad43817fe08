"""What a hand-written loop says of its batches, as the fields of a step record.

The loop gives each batch's size or its indices, or neither. With the data set's size, those become
`Sizes` and `Draws`.
"""

from typing import NamedTuple

import numpy as np
import torch
from numpy.typing import ArrayLike

from fdp_torch.adapters.loop.clipper import FunctionRecords
from fdp_torch.adapters.loop.users import Users, by_users, draws_whole_users
from fdp_torch.errors import InputError, require_count
from fdp_torch.instrument.probing.probe import IndexedRecords, SandboxedRecords
from fdp_torch.instrument.sampler_tap import checked_indices
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import Draws, Sizes


class Batch(NamedTuple):
    """`StepRecord` has the meanings. What is None was not said."""

    rows: int | None = None
    sizes: Sizes | None = None
    draws: Draws | None = None


def checked_dataset(dataset: IndexedRecords | None, records: int | None) -> IndexedRecords | None:
    """The data set, or a stand-in of its length; None if neither was given."""
    if dataset is None:
        return None if records is None else range(require_count("records", records))
    if not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__") and len(dataset)):
        raise InputError("dataset must hold records by index, as a list or a torch Dataset does")
    if records not in (None, len(dataset)):
        raise InputError(f"records is {records}, but the data set holds {len(dataset):,}")
    return dataset


class Batches:
    """Give `of_step` what the loop says in each step.

    Args:
        data: the records; None if not even their number is known.
        owners: each record's user, if the promise is for users.
        clipper: it is made to take users, should the loop prove to draw those.

    Attributes:
        units: what the loop draws and clips one by one, which is its records or else its users.
    """

    def __init__(
        self,
        data: IndexedRecords | None,
        rate: float,
        owners: Indices | None,
        clipper: FunctionRecords | None,
    ) -> None:
        self._data = data
        self._rate = rate
        self._owners = owners
        self._clipper = clipper
        self.units = None if data is None else SandboxedRecords(data, torch.device("cpu"))
        # None until a batch has shown it.
        self._is_by_user: bool | None = False if owners is None else None

    @property
    def expected_size(self) -> float | None:
        return None if self.units is None else self._rate * len(self.units)

    def of_step(self, size: int | None, indices: ArrayLike | None) -> Batch:
        """The ``indices`` give the ``size``, if there are any."""
        if indices is None:
            return Batch() if size is None else self._of_size(require_count("batch_size", size, 0))
        if self._data is None:
            raise InputError("indices needs the data set's size; give LoopMonitor records=")
        drawn = self._as_units(checked_indices(indices, len(self._data)), self._data)
        if self._is_by_user is None or self.units is None:
            return Batch(rows=0)
        draws = Draws(
            records=len(self.units), batches=(drawn,), used=(drawn,), by_user=self._is_by_user
        )
        return self._of_size(len(drawn), draws)

    def _of_size(self, size: int, draws: Draws | None = None) -> Batch:
        if self.units is None:
            return Batch(rows=size)
        sizes = Sizes(records=(size,), trials=(len(self.units),), rate=self._rate)
        return Batch(size, sizes, draws)

    def _as_units(self, drawn: Indices, data: IndexedRecords) -> Indices:
        """A loop that draws whole users is taken to clip each as one, which the checks test."""
        if self._owners is None:
            return drawn
        if self._is_by_user is None and len(drawn):
            self._is_by_user = draws_whole_users(drawn, self._owners, self._rate)
            if self._is_by_user and self.units is not None:
                self.units = SandboxedRecords(Users(data, self._owners), self.units.device)
            if self._is_by_user and self._clipper is not None:
                self._clipper.function = by_users(self._clipper.function)
        return np.unique(self._owners[drawn]) if self._is_by_user else drawn
