"""A loop that draws and clips whole users, though its indices are those of records."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from fdp_torch.monitor.coordinates import Indices


def draws_whole_users(batch: Indices, owners: Indices, rate: float) -> bool:
    """Whether the batch holds all records of each of its users, and not by chance."""
    users, times = np.unique(owners[batch], return_counts=True)
    further = len(batch) - len(users)
    is_whole = further > 0 and np.array_equal(times, np.bincount(owners)[users])
    return bool(is_whole and (rate >= 1 or further * math.log(rate) < math.log(1e-4)))


class Users:
    """A data set whose entries are the lists of each user's records."""

    def __init__(self, dataset: Any, owners: Indices) -> None:
        self._dataset = dataset
        self._order, self._ends = (
            np.argsort(owners, kind="stable"),
            np.r_[0, np.bincount(owners).cumsum()],
        )

    def __len__(self) -> int:
        return len(self._ends) - 1

    def __getitem__(self, user: int) -> list[Any]:
        own = self._order[self._ends[user] : self._ends[user + 1]]
        return [self._dataset[index] for index in own.tolist()]


def by_users(function: Callable[[list[Any]], Any]) -> Callable[[Sequence[list[Any]]], Any]:
    """A function of records, as one of users."""
    return lambda users: function([record for user in users for record in user])
