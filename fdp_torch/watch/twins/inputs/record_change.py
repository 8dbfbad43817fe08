"""Giving some records of a table other values, and leaving all the rest as it is.

A table comes in as its reader has returned it, and goes out with those records changed. A record's
new value depends only on its row, its column and the seed. So a file that is read twice is changed
alike, and a change of more records contains a change of fewer.

Records stay valid as far as can be seen: keys stay, a missing value stays missing, and a label
becomes another label of the table.
"""

import enum
import functools
import itertools
from dataclasses import dataclass

import numpy as np

from fdp_torch.records.column import Column, with_entries_if_possible
from fdp_torch.records.fields import Record, content_of
from fdp_torch.records.summary import Summary
from fdp_torch.watch.twins.bold_record import Boldness, out_of_range
from fdp_torch.watch.twins.columns import Data
from fdp_torch.watch.twins.inputs.profile import Kind, Profile, generator, is_missing, value_at
from fdp_torch.watch.twins.inputs.tables import Address, map_single_columns, writable_copy

# New numbers come from this stretch of a column's values. Most records then cross the median in
# one direction, which moves it, and no filter takes them for outliers.
_UPPER_STRETCH = (0.7, 0.9)
# With fewer, a column is a flag, for which no program expects a further value.
_LEAST_OPEN_CLASSES = 3
_DONORS_TRIED = 64
# Fractions are made of whole numbers, since a twin run takes other draws for the program's noise.
_STEPS = 2**20


class Scope(enum.Enum):
    """Which columns are changed. Keys never are."""

    ALL = enum.auto()
    ALL_BUT_LABELS = enum.auto()
    MEASUREMENTS = enum.auto()


@dataclass(frozen=True, kw_only=True)
class RecordChange:
    """What a twin run does to the records that its readers return.

    Attributes:
        tables: those that hold the records, such as one of features and one of labels.
        rows: the records.
        seed: chooses their new values.
        label_classes: a column with so many different values may hold the labels.
        scope: the columns to change.
        half: 0 or 1 changes only every second one of those; None changes all.
        boldness: how far the values go beyond those of the table.
    """

    tables: frozenset[Address]
    rows: tuple[int, ...]
    seed: int
    label_classes: frozenset[int]
    scope: Scope
    half: int | None = None
    boldness: Boldness = Boldness.SWAPPED

    def applied_to(self, table: Data) -> Data:
        """A changed copy of the table."""
        places = itertools.count()

        def change(column: Column) -> Column:
            profile = Profile(column)
            if not self._covers(profile) or self.half not in (None, next(places) % 2):
                return column
            new = []
            for row in self.rows:
                own = value_at(column, row)
                if not is_missing(own):
                    new.append((row, self._new_value(profile, own, row)))
            return with_entries_if_possible(writable_copy(column), new)

        return map_single_columns(table, change)

    def _may_be_labels(self, profile: Profile) -> bool:
        return profile.classes in self.label_classes

    def _covers(self, profile: Profile) -> bool:
        if profile.kind is Kind.KEYS or profile.classes < 2:
            return False
        if self._may_be_labels(profile):
            return self.scope is Scope.ALL
        return profile.kind is Kind.MEASUREMENTS or self.scope is not Scope.MEASUREMENTS

    def _new_value(self, profile: Profile, own: Record, row: int) -> Record:
        other = _other_value(profile, own, _draws(self.seed, row))
        if self.boldness is Boldness.SWAPPED or self._may_be_labels(profile):
            return other
        is_boldest = self.boldness is Boldness.NEW_WORDS
        if profile.kind is Kind.CATEGORIES:
            is_open = is_boldest and profile.classes >= _LEAST_OPEN_CLASSES
            return _new_category(profile) if is_open else other
        if profile.is_whole:
            return _beyond_range(profile) if is_boldest else other
        sample = profile.values if profile.numbers is None else profile.numbers
        return out_of_range(other, Summary(sample), self.boldness)


@functools.cache
def _draws(seed: int, row: int) -> list[float]:
    """The same for all columns of a row, so that arrays which belong together have one donor."""
    return list(generator(seed, row).integers(_STEPS, size=_DONORS_TRIED) / _STEPS)


def _other_value(profile: Profile, own: Record, draws: list[float]) -> Record:
    """That of another record, which differs from ``own``."""
    values = profile.values
    is_number = profile.numbers is not None
    # The values are in order, so one of the two at the ends differs.
    shares = [*draws, 0.0, 1.0]
    if profile.kind is Kind.MEASUREMENTS and is_number:
        low, high = _UPPER_STRETCH
        shares.insert(0, low + draws[0] * (high - low))
    for share in shares:
        value = values[min(int(share * len(values)), len(values) - 1)]
        differs = value != own if is_number else content_of(value) != content_of(own)
        if differs:
            return value
    return own


def _new_category(profile: Profile) -> Record:
    """It comes last in order, so the codes that a label encoder gives the others stay the same."""
    last = profile.values[-1]
    if profile.is_whole:
        return _within_type(profile, last + 1)
    return out_of_range(last, Summary([last]), Boldness.NEW_WORDS)


def _beyond_range(profile: Profile) -> Record:
    """Twice the range and no more, since a program may make a table with a row for each number."""
    low = profile.values[0]
    high = profile.values[-1]
    # At exactly twice, half of the scaled values would be ones that other records had before.
    return _within_type(profile, high + (high - low) + 1)


def _within_type(profile: Profile, number: int) -> int:
    assert profile.numbers is not None
    if profile.numbers.dtype.kind == "f":
        return number
    return min(number, int(np.iinfo(profile.numbers.dtype).max))
