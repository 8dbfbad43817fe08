"""Giving a twin run other private records, inside a program that is not ours.

There are two ways. A script's data set is overwritten as soon as it is made, so that the set-up
sees the change too; that needs a data set which holds its records in arrays. And any loader can be
made to fetch other records than it was asked for, which changes the training alone.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

import contextlib
from collections.abc import Callable, Sized
from typing import Any

import numpy as np
from torch.utils.data import Dataset

from fdp_torch.instrument.data_sets import (
    DataSetNumbers,
    is_writable,
    overwrite,
    redirect_fetches,
    whole_data_set,
)
from fdp_torch.instrument.patches import Patches
from fdp_torch.records.column import Column, Rows, is_a, taken
from fdp_torch.records.donors import donors
from fdp_torch.runtime.seeding import derive_seed
from fdp_torch.watch.twins.changes import DataChange, possible_identifiers
from fdp_torch.watch.twins.columns import columns_of, held_columns
from fdp_torch.watch.twins.trace import DataSetAddress, SeenData

# Batches come from one in so many records, so that they are unlike the real ones on average too.
_ONE_SERVED_IN = 16


class PrivateData:
    """Finds a program's private records, and changes them until ``patches`` are undone.

    Args:
        patches: those of the run.
        seed: chooses the other records.
        on_data_set: is given the number of each data set that is made, and the data set.

    Attributes:
        seen: what the trace says of the data.
    """

    def __init__(
        self, patches: Patches, seed: int, on_data_set: Callable[[int, Dataset[Any]], None]
    ) -> None:
        self.seen = SeenData()
        self._seed = seed
        self._numbers = DataSetNumbers(patches, on_data_set)
        # By the id of a whole data set: that data set, which keeps the id, and its private rows.
        self._redirected: dict[int, tuple[object, Rows]] = {}
        redirect_fetches(patches, self._other_indices)

    def note_private(self, dataset: Sized) -> None:
        """Say that a DP optimizer begins to train on these records."""
        self.seen.sizes.append(len(dataset))
        if self.seen.address is None:
            whole, rows = whole_data_set(dataset)
            self.seen.address = DataSetAddress(self._numbers.number_of(whole), rows)
            # Columns that cannot be read cannot be overwritten either.
            with contextlib.suppress(Exception):
                columns = columns_of(dict(enumerate(_own_columns(whole))))
                self.seen.possible_identifiers = possible_identifiers(columns)

    def overwrite(self, dataset: Dataset[Any], rows: Rows, change: DataChange) -> None:
        """Change these ``rows`` in place, if the data set lets us. The others stay as they are."""
        seed = derive_seed(self._seed, "change", change.attempt)
        # Arrays may refuse it in many ways, which leaves it to the loader to change the records.
        with contextlib.suppress(Exception):
            columns = _own_columns(dataset)
            if not columns or not all(map(is_writable, columns)):
                return
            private = [_rows_of(column, rows) for column in columns]
            for column, values in zip(columns, _changed(private, change, seed), strict=True):
                overwrite(column, rows, values)
            self.seen.was_overwritten = True

    def fetch_others_of(self, dataset: Sized) -> None:
        """From now on, loaders get other records for these, by whichever ``Subset`` they ask."""
        whole, rows = whole_data_set(dataset)
        # Clients may each have a part of one data set.
        _, earlier = self._redirected.get(id(whole), (whole, rows))
        self._redirected[id(whole)] = whole, np.union1d(earlier, rows)

    def _other_indices(self, dataset: Sized, indices: object) -> Rows | None:
        """The indices to fetch instead; None if these are not all of private records."""
        if not self._redirected:
            return None
        asked = np.asarray(indices)
        if asked.dtype.kind not in "iu":
            return None
        whole, rows = whole_data_set(dataset)
        if id(whole) not in self._redirected:
            return None
        _, private_rows = self._redirected[id(whole)]
        is_private = np.isin(rows, private_rows)
        if not is_private[asked].all():
            return None
        shuffled = np.random.default_rng(self._seed).permutation(np.flatnonzero(is_private))
        served = shuffled[: max(2, len(shuffled) // _ONE_SERVED_IN)]
        return served[(asked + 1) % len(served)]


def _own_columns(dataset: object) -> list[Column]:
    """Each once, though several attributes may hold it."""
    return list({id(column): column for column in held_columns(dataset)}.values())


def _changed(columns: list[Column], change: DataChange, seed: int) -> list[Column]:
    data = dict(enumerate(columns))
    if change.one_record is not None:
        return list(change.applied_to(data, seed).values())
    plain = [column for column in columns if not is_a(column, "pandas", "DataFrame")]
    chosen = donors(plain, len(columns[0]), seed)
    replaced = {place: _rows_of(column, chosen) for place, column in data.items()}
    return list(change.with_own_identifiers(replaced, data).values())


def _rows_of(column: Column, rows: Rows) -> Column:
    if hasattr(column, "iloc"):
        # pandas would put a column back by its index, and not by position.
        return column.iloc[rows].reset_index(drop=True)
    return taken(column, rows)
