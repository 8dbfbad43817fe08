"""A loop that draws and clips whole users, though its indices are those of records.

``owners`` gives each record's user. If a batch shows that the loop draws by user, the checks are
given a data set whose entries are users.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fdp_torch.instrument.probing.probe import IndexedRecords
from fdp_torch.monitor.coordinates import Indices

# A loop that draws single records is taken for one that draws users by less than this chance.
_BY_CHANCE = 1e-4


def draws_whole_users(batch: Indices, owners: Indices, rate: float) -> bool:
    """Whether the batch holds all records of each of its users, and not by chance."""
    users, times = np.unique(owners[batch], return_counts=True)
    further_records = len(batch) - len(users)
    if not further_records or not np.array_equal(times, np.bincount(owners)[users]):
        return False
    # Drawn one by one, each record after a user's first would have come along by the chance `rate`.
    return rate >= 1 or further_records * math.log(rate) < math.log(_BY_CHANCE)


class Users:
    """A data set whose entries are the lists of each user's records."""

    def __init__(self, dataset: IndexedRecords, owners: Indices) -> None:
        self._dataset = dataset
        self._records_by_user = np.argsort(owners, kind="stable")
        self._starts = np.r_[0, np.bincount(owners).cumsum()]

    def __len__(self) -> int:
        return len(self._starts) - 1

    def __getitem__(self, user: int) -> list[object]:
        own = self._records_by_user[self._starts[user] : self._starts[user + 1]]
        return [self._dataset[index] for index in own.tolist()]


def by_users(function: Callable[[list[Any]], object]) -> Callable[[Sequence[list[Any]]], object]:
    """A function of records, as one of users."""
    return lambda users: function([record for user in users for record in user])
