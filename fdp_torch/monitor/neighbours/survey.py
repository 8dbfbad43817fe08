"""A bounded look through a data set, for its extreme records and its typical ones.

A data set goes in, of which evenly spread records are read once. Out come the records that are
likeliest to move a clipped sum far, those that make a plain batch, and each column's range.
"""

import math
from collections import Counter
from collections.abc import Collection
from typing import NamedTuple

import numpy as np

from fdp_torch.monitor.abilities import Record, Records
from fdp_torch.monitor.neighbours.variants import Candidate
from fdp_torch.records.fields import numbers_in
from fdp_torch.records.ranges import Ranges

# These bound the time and the memory. A kind of record that is 0.5% of the data is among 1,024
# with a chance of 99%.
_MOST_RECORDS = 1024
_LEAST_RECORDS = 16
_MOST_ENTRIES = 2**23
# The check clips an extreme record alone only if it is this many times from the median. A closer
# one is like the ordinary record that it clips anyway, with its gradient scaled far up.
_OUTLIER_RATIO = 1.25
_SMALLEST = "smallest"


class _Traits(NamedTuple):
    """What records are compared by.

    Attributes:
        length: that of its longest field, without padding.
        norm: that of its real numbers.
        label: its fields of one whole number.
        entries: how many numbers it has in all.
    """

    length: int
    norm: float
    label: tuple[float, ...]
    entries: int


def _length(field: np.ndarray) -> int:
    """Real numbers are padded with zeros, and whole ones with their commonest value."""
    if field.dtype.kind == "f":
        return int(np.count_nonzero(field))
    _, counts = np.unique(field, return_counts=True)
    return int(field.size - counts.max())


def _traits(arrays: Collection[np.ndarray]) -> _Traits:
    reals = [each for each in arrays if each.dtype.kind == "f"]
    singles = [each.item() for each in arrays if each.size == 1]
    return _Traits(
        length=max((_length(each) for each in arrays if each.size > 1), default=0),
        norm=math.sqrt(sum(np.square(each, dtype=np.float64).sum() for each in reals)),
        label=tuple(value for value in singles if float(value).is_integer()),
        entries=sum(each.size for each in arrays),
    )


def _traits_of(record: Record) -> _Traits:
    (numbers,) = numbers_in([record])
    return _traits(numbers.values())


def magnitude(record: Record) -> float:
    """The norm of its real numbers, infinite for a NaN; or the length of a record without any."""
    traits = _traits_of(record)
    if math.isnan(traits.norm):
        return math.inf
    return traits.norm or traits.length


def _spread_indices(data: Records) -> list[int]:
    (first,) = data.fetch([0])
    affordable = _MOST_ENTRIES // max(_traits_of(first).entries, 1)
    count = min(len(data), _MOST_RECORDS, max(_LEAST_RECORDS, affordable))
    indices: list[int] = np.linspace(0, len(data) - 1, count).astype(int).tolist()
    return indices


def _scores(
    traits: Collection[_Traits], labels: Counter[tuple[float, ...]]
) -> dict[str, list[float]]:
    """For each way to be extreme, the records' scores. The most extreme has the highest."""
    return {
        "longest": [each.length for each in traits],
        "rarest label": [-labels[each.label] for each in traits],
        "largest": [each.norm for each in traits],
        _SMALLEST: [-each.norm for each in traits],
        "shortest": [-each.length for each in traits],
    }


def _stands_out(scores: list[float]) -> bool:
    """Whether the highest of the ``scores``, which have one sign, is far from their median."""
    smaller, larger = sorted([abs(max(scores)), abs(float(np.median(scores)))])
    return larger > _OUTLIER_RATIO * smaller


class Survey:
    """Reads the records when it is made. Apart from the extremes, it keeps only their indices.

    Attributes:
        extremes: the longest, the rarest label, the largest, the smallest and the shortest.
        outliers: those of them that lie far from the median.
        ordinary: the other indices.
        typical: the same, those with the commonest label and the least length first.
        non_finite: a record with a NaN or an infinity, if there is one. It is in none of the above.
        sizes: the number of entries in each surveyed record, by its index.
        ranges: what each column has held.
    """

    def __init__(self, data: Records) -> None:
        indices = _spread_indices(data)
        records = dict(zip(indices, data.fetch(indices), strict=True))
        numbers = numbers_in(list(records.values()))
        self.ranges = Ranges()
        self.ranges.add(numbers)

        of_all = {
            index: _traits(each.values()) for index, each in zip(records, numbers, strict=True)
        }
        finite = {index: each for index, each in of_all.items() if math.isfinite(each.norm)}
        self.non_finite = next((index for index in of_all if index not in finite), None)
        traits = finite or of_all
        self.sizes = {index: each.entries for index, each in traits.items()}
        labels = Counter(each.label for each in traits.values())

        extremes: dict[int, Candidate] = {}
        outlying: set[int] = set()
        for way, scores in _scores(traits.values(), labels).items():
            if not max(scores) > min(scores):
                continue
            index = list(traits)[scores.index(max(scores))]
            extremes.setdefault(
                index, Candidate(index, records[index], is_smallest=way == _SMALLEST)
            )
            if _stands_out(scores):
                outlying.add(index)
        self.extremes = list(extremes.values())
        self.outliers = [each for each in self.extremes if each.index in outlying]
        self.ordinary = [index for index in traits if index not in extremes] or list(traits)
        self.typical = sorted(
            self.ordinary, key=lambda index: (-labels[traits[index].label], traits[index].length)
        )
