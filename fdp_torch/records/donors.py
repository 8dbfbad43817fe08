"""Choosing ordinary records to take the places of most others.

Columns come in, and for each record the row of the one that replaces it goes out. A twin run gets
such data: every mean, extreme and frequency has changed, and yet no value is new.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from fdp_torch.records.column import Column, Rows, SparseRows, as_table, entries
from fdp_torch.records.fields import Path, fields, numbers_of

# A feature with no more values than this holds categories. A program may count on finding each.
MOST_CATEGORIES = 64
# So each keeps a few records: two stratified splits in a row then still find two of each.
_KEPT_EACH = 4
# Many features, such as the positions of a short text, would together keep every record. The change
# must have an effect, so at least a quarter gets a donor.
_MOST_KEPT_SHARE = 0.75
# The donors are the most ordinary quarter, which leaves out each feature's tails.
_ONE_DONOR_IN = 4
# These two bound the time and memory that it takes.
_MOST_FEATURES = 512
_RECORDS_READ = 1024


class _Feature(NamedTuple):
    """One number for each record. Codes stand for values that have no size, such as words."""

    values: np.ndarray
    is_code: bool = False
    may_be_category: bool = True


def _of_table(table: np.ndarray) -> Iterator[_Feature]:
    """Views of some of its entries, so that no copy of the table is made."""
    shape = table.shape[1:]
    size = int(np.prod(shape))
    for place in range(0, size, size // _MOST_FEATURES + 1):
        values = table.T[np.unravel_index(place, shape)[::-1]]
        yield _Feature(values, may_be_category=size <= MOST_CATEGORIES)


def _of_field(values: list[Any]) -> Iterator[_Feature]:
    shapes = set()
    rows = []
    for value in values:
        numbers = numbers_of(value)
        if numbers is None:
            codes: dict[str, int] = {}
            found = [codes.setdefault(str(each), len(codes)) for each in values]
            yield _Feature(np.array(found), is_code=True)
            return
        shapes.add(numbers.shape)
        rows.append(numbers.ravel()[:: numbers.size // _MOST_FEATURES + 1].copy())
    if len(shapes) == 1:
        yield from _of_table(np.stack(rows))


def _features(column: Column) -> Iterator[_Feature]:
    """Of the fields that all records have in one shape."""
    if isinstance(column, SparseRows):
        yield _Feature(np.diff(column.matrix.indptr))
        yield _Feature(np.asarray(abs(column.matrix).sum(axis=1)).ravel())
    elif (table := as_table(column)) is not None:
        yield from _of_table(table)
    else:
        by_path: dict[Path, list[Any]] = defaultdict(list)
        for record in entries(column):
            for path, field in fields(record):
                by_path[path].append(field)
        for values in by_path.values():
            if len(values) == len(column):
                yield from _of_field(values)


def _distances(values: np.ndarray) -> np.ndarray:
    """From the mean, in standard deviations. A NaN is far."""
    with np.errstate(all="ignore"):
        reals = values.astype(np.float64)
        finite = np.nan_to_num(reals, posinf=0, neginf=0)
        return np.nan_to_num(
            np.abs(reals - finite.mean()) / (finite.std() + 1e-30), nan=1e9, posinf=1e9
        )


def donors(columns: Sequence[Column], records: int, seed: int) -> Rows:
    """For each record, the one that takes its place: the least extreme, and some of each category.

    Args:
        columns: each has an entry for every record.
        records: their number.
        seed: chooses among the ordinary ones.
    """
    random = np.random.default_rng(seed)
    oddness = random.random(records) * 1e-6
    categories = []
    most_categories = min(MOST_CATEGORIES, records // 2)
    for feature in (each for column in columns for each in _features(column)):
        if not feature.is_code:
            oddness = np.maximum(oddness, _distances(feature.values))
        some = feature.values[:_RECORDS_READ]
        if feature.may_be_category and len(np.unique(some)) <= most_categories:
            categories.append(feature.values)
    order = np.argsort(oddness * (1 + 1e-3 * random.random(records)))
    chosen = random.choice(order[: max(1, records // _ONE_DONOR_IN)], records)
    kept = _keepers_of_categories(categories, order)
    chosen[kept] = kept
    return chosen


def _keepers_of_categories(categories: list[np.ndarray], order: Rows) -> Rows:
    """The first few records in ``order`` of each category of these features."""
    records = len(order)
    coded = [np.unique(values, return_inverse=True)[1][order] for values in categories]
    kept = np.zeros(0, dtype=np.int64)
    # Those with few categories first, since labels matter most.
    for codes in sorted(coded, key=lambda codes: int(codes.max())):
        count = min(codes.max() + 1, MOST_CATEGORIES)
        # One feature keeps at most half of the records.
        each = min(_KEPT_EACH, max(1, records // (2 * count)))
        own = np.concatenate([order[codes == code][:each] for code in range(count)])
        together = np.union1d(kept, own)
        if len(together) <= _MOST_KEPT_SHARE * records:
            kept = together
    return kept
