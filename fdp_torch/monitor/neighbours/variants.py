"""Records that are likely to move a clipped sum far: the data set's extremes, and changed ones."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from fdp_torch.monitor.abilities import Records
from fdp_torch.records.fields import Path, fields, like, numbers_in, with_fields
from fdp_torch.records.ranges import Range, Ranges

_FAINTEST = "the faintest record"
_MOST_RECORDS = 1024
_MOST_ENTRIES = 2**23
_FAR = 1.25
SCALED_UP = 100.0
_SCALED_DOWN = 1e-4


@dataclass(frozen=True)
class Candidate:
    """The data set's record ``index``.

    Attributes:
        change: how it was altered, in words that quote nothing.
        factor: what its input was multiplied by.
    """

    index: int
    record: Any
    change: str | None = None
    factor: float = 1.0
    is_faint: bool = False

    @property
    def is_scaled(self) -> bool:
        return self.is_faint or self.factor != 1


class _Traits(NamedTuple):
    """A record's length without padding, the norm of its real numbers, its label and its size."""

    length: int
    norm: float
    label: tuple[float, ...]
    size: int


def _length(numbers: np.ndarray) -> int:
    if numbers.dtype.kind == "f":
        return int(np.count_nonzero(numbers))
    return int(numbers.size - np.unique(numbers, return_counts=True)[1].max())


def _traits(arrays: Collection[np.ndarray]) -> _Traits:
    squares = sum(np.square(a, dtype=np.float64).sum() for a in arrays if a.dtype.kind == "f")
    return _Traits(
        length=max((_length(a) for a in arrays if a.size > 1), default=0),
        norm=float(squares) ** 0.5,
        label=tuple(a.item() for a in arrays if a.size == 1 and float(a.item()).is_integer()),
        size=sum(a.size for a in arrays),
    )


def _traits_of(record: Any) -> _Traits:
    return _traits(numbers_in([record])[0].values())


def magnitude(record: Any) -> float:
    """The norm of its real numbers, infinite for a NaN; or the length of a record without any."""
    traits = _traits_of(record)
    return float(np.nan_to_num(traits.norm, nan=np.inf, posinf=np.inf)) or traits.length


class Survey:
    """A bounded look through a data set, at evenly spread records.

    Attributes:
        extremes: the longest, the shortest, the largest, the faintest and the rarest label.
        outliers: those of them that lie far from the median.
        bland: the other indices, those with the commonest label and the least length first.
        spoilt: a record that is not finite, if there is one.
        sizes: the number of entries in each surveyed record, by its index.
        ranges: what each column has held.
    """

    def __init__(self, data: Records) -> None:
        entries = max(_traits_of(data.fetch([0])[0]).size, 1)
        count = min(len(data), _MOST_RECORDS, max(16, _MOST_ENTRIES // entries))
        indices = np.linspace(0, len(data) - 1, count).astype(int).tolist()
        records = dict(zip(indices, data.fetch(indices), strict=True))
        numbers = numbers_in(list(records.values()))
        self.ranges = Ranges()
        self.ranges.add(numbers)
        traits = {i: _traits(each.values()) for i, each in zip(records, numbers, strict=True)}
        self.spoilt = next((i for i, each in traits.items() if not np.isfinite(each.norm)), None)
        traits = {i: each for i, each in traits.items() if np.isfinite(each.norm)} or traits
        self.sizes = {index: each.size for index, each in traits.items()}
        labels = Counter(each.label for each in traits.values())
        keys: dict[str, Callable[[int], float]] = {
            "the longest record": lambda i: traits[i].length,
            "the record with the rarest label": lambda i: -labels[traits[i].label],
            "the largest record": lambda i: traits[i].norm,
            _FAINTEST: lambda i: -traits[i].norm,
            "the shortest record": lambda i: -traits[i].length,
        }
        chosen: dict[int, str] = {}
        far: set[int] = set()
        for what, key in keys.items():
            if key(best := max(traits, key=key)) > min(map(key, traits)):
                chosen.setdefault(best, what)
                small, large = sorted(map(abs, (key(best), np.median([*map(key, traits)]))))
                far.update([best] * bool(large > _FAR * small))
        self.extremes = [
            Candidate(index, records[index], is_faint=what == _FAINTEST)
            for index, what in chosen.items()
        ]
        self.outliers = [candidate for candidate in self.extremes if candidate.index in far]
        self.ordinary = [index for index in traits if index not in chosen] or list(traits)
        self.bland = sorted(
            self.ordinary, key=lambda i: (-labels[traits[i].label], traits[i].length)
        )


def _token_to_repeat(tokens: np.ndarray, held: Range) -> np.ndarray:
    """One of a record's own tokens: the first that the most positions may hold, and no padding."""
    options = tokens[tokens > 0][:64] if (tokens > 0).any() else tokens.ravel()[:1]
    room = [np.sum((held.low <= token) & (token <= held.high)) for token in options]
    return options[np.argmax(room)]


def _changes(
    numbers: dict[Path, np.ndarray], ranges: Ranges
) -> Iterator[tuple[Path, np.ndarray, str, float]]:
    """The field, the values that are wanted in it, the words for that, and the factor."""
    reals = next((path for path, a in numbers.items() if a.dtype.kind == "f" and a.size), None)
    if reals is not None:
        own = numbers[reals]
        # Values up to 1 may be probabilities, and a loop that refuses one must be started anew.
        factors = [SCALED_UP, _SCALED_DOWN] if own.min() < 0 or own.max() > 1 else [_SCALED_DOWN]
        is_whole = ranges.of(reals, own.shape).is_whole
        for factor in factors:
            yield (
                reals,
                np.where(is_whole, own, own * factor),
                f"its input times {factor:g}",
                factor,
            )
    tokens = next((p for p, a in numbers.items() if a.dtype.kind in "iu" and a.size > 1), None)
    if tokens is not None:
        own = numbers[tokens]
        token = _token_to_repeat(own, ranges.of(tokens, own.shape))
        yield tokens, np.full_like(own, token), "every token set to one value", 1.0


def changed(plain: Sequence[Candidate], ranges: Ranges, *, is_strict: bool) -> Iterator[Candidate]:
    """Each record with its input scaled up, scaled down, or made of one token.

    A change goes as far as `Range.allowed` lets it, and one that changes nothing is dropped.
    """
    read = numbers_in([each.record for each in plain])
    # An augmentation may give a record other values each time that it is read.
    ranges.add(read)
    for each, numbers in zip(plain, read, strict=True):
        originals = dict(fields(each.record))
        for path, wanted, change, factor in _changes(numbers, ranges):
            own = numbers[path]
            values = ranges.of(path, own.shape).allowed(own, wanted, is_strict=is_strict)
            if np.array_equal(values, own, equal_nan=True):
                continue
            in_full = wanted if factor == 1 else own * factor
            is_exact = np.array_equal(values, in_full, equal_nan=True)
            words = change if is_exact else f"{change}, as far as each column's range allows"
            record = with_fields(each.record, {path: like(originals[path], values)})
            yield Candidate(each.index, record, words, factor)
