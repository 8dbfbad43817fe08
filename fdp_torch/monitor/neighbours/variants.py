"""Changed copies of real records, which are likely to move a clipped sum far.

Ordinary records and the ranges of the data set's columns go in. Out come copies with their input
scaled up, scaled down, or made of a single token, each as far as is safe on the device.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from fdp_torch.monitor.abilities import Record
from fdp_torch.records.fields import Path, fields, like, numbers_in, with_fields
from fdp_torch.records.ranges import Range, Ranges

# An input so many times as large outweighs the rest of a small batch, and still fits float16.
SCALED_UP = 100.0
# An input this small has next to no share in any statistic of its batch.
SCALED_DOWN = 1e-4
_TOKENS_TRIED = 64


@dataclass(frozen=True)
class Candidate:
    """The data set's record ``index``, as the ``record`` that a probe is given.

    Attributes:
        change: how it was altered, in words that quote nothing; None for a real record.
        factor: what its input was multiplied by.
        is_smallest: whether it is the real record with the smallest input.
    """

    index: int
    record: Record
    change: str | None = None
    factor: float = 1.0
    is_smallest: bool = False

    @property
    def is_chosen_for_scale(self) -> bool:
        return self.is_smallest or self.factor != 1


class _Change(NamedTuple):
    """The values that are ``wanted`` in the field at ``path``, and the ``words`` for that."""

    path: Path
    wanted: np.ndarray
    words: str
    factor: float = 1.0


def _scalings(numbers: dict[Path, np.ndarray], ranges: Ranges) -> Iterator[_Change]:
    """Of a record's first field of real numbers. Its columns of whole numbers stay."""
    reals = [path for path, values in numbers.items() if values.dtype.kind == "f" and values.size]
    if not reals:
        return
    own = numbers[reals[0]]
    factors = [SCALED_DOWN]
    # Values up to 1 may be probabilities, and a loop that refuses one must be started anew.
    if own.min() < 0 or own.max() > 1:
        factors = [SCALED_UP, SCALED_DOWN]
    is_whole = ranges.of(reals[0], own.shape).is_whole
    for factor in factors:
        wanted = np.where(is_whole, own, own * factor)
        yield _Change(reals[0], wanted, f"its input times {factor:g}", factor)


def _token_to_repeat(tokens: np.ndarray, held: Range) -> np.ndarray:
    """One of a record's own tokens: the first that the most positions may hold, and no padding."""
    options = tokens[tokens > 0][:_TOKENS_TRIED]
    if not len(options):
        options = tokens.ravel()[:1]
    positions = [np.sum((held.low <= token) & (token <= held.high)) for token in options]
    token: np.ndarray = options[np.argmax(positions)]
    return token


def _repetitions(numbers: dict[Path, np.ndarray], ranges: Ranges) -> Iterator[_Change]:
    """Of a record's first field of several whole numbers. Their gradients then add up."""
    for path, own in numbers.items():
        if own.dtype.kind in "iu" and own.size > 1:
            token = _token_to_repeat(own, ranges.of(path, own.shape))
            yield _Change(path, np.full_like(own, token), "every token set to one value")
            return


def changed(plain: Sequence[Candidate], ranges: Ranges, *, is_strict: bool) -> Iterator[Candidate]:
    """Each record with its input scaled up, scaled down, or made of one token.

    A change goes as far as `Range.allowed` lets it, and one that changes nothing is dropped.

    Args:
        plain: the real records.
        ranges: what each column has held. These records are added to it.
        is_strict: whether real numbers must stay in their range too, as on an accelerator.
    """
    read = numbers_in([each.record for each in plain])
    # An augmentation may give a record other values each time that it is read.
    ranges.add(read)
    for original, numbers in zip(plain, read, strict=True):
        for change in (*_scalings(numbers, ranges), *_repetitions(numbers, ranges)):
            own = numbers[change.path]
            held = ranges.of(change.path, own.shape)
            values = held.allowed(own, change.wanted, is_strict=is_strict)
            if not np.array_equal(values, own, equal_nan=True):
                yield _with_values(original, change, own, values)


def _with_values(
    original: Candidate, change: _Change, own: np.ndarray, values: np.ndarray
) -> Candidate:
    """The ``original``, with what ``values`` a ``change`` was allowed in place of its ``own``."""
    in_full = change.wanted if change.factor == 1 else own * change.factor
    words = change.words
    if not np.array_equal(values, in_full, equal_nan=True):
        words += ", as far as each column's range allows"
    field = dict(fields(original.record))[change.path]
    record = with_fields(original.record, {change.path: like(field, values)})
    return Candidate(original.index, record, words, change.factor)
