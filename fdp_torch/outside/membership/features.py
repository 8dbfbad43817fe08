"""A fixed number of features for a record of any form, which no trained model has a part in.

They serve the test for a shift and the linear probe, and never leave memory.
"""

import re
import zlib
from collections import defaultdict
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Features = NDArray[np.float32]
# A record's inputs: arrays, and strings.
Content = Sequence[np.ndarray | str]

# The features of a record's numbers, and as many again of its tokens.
_WIDTH = 128
# Far from float32's limit even when squared and summed.
_LARGEST = 1e12
_WORD = re.compile(r"\w+|[^\w\s]")
SUMMARIES = ("size", "mean", "spread", "roughness", "least value", "greatest value")


@dataclass(frozen=True, eq=False)
class Described:
    """Features of some records.

    Attributes:
        sketch: [records, features]. Up to 128 numbers stand as they are, but for their signs. More
            are added up with fixed random signs. Counts of hashed tokens or words follow.
        summaries: [records, SUMMARIES] of all the numbers in a record.
    """

    sketch: Features
    summaries: Features


def describe(contents: Sequence[Content]) -> Described:
    """Each record's features depend on that record alone."""
    sketch = np.zeros((len(contents), 2 * _WIDTH), np.float32)
    summaries = np.zeros((len(contents), len(SUMMARIES)), np.float32)
    by_size = defaultdict(list)
    for row, content in enumerate(contents):
        arrays = [_words(part) if isinstance(part, str) else part for part in content]
        for array in arrays:
            if array.ndim == 1 and array.dtype == np.int64:
                sketch[row, _WIDTH:] += np.bincount(array % _WIDTH, minlength=_WIDTH)
        by_size[sum(array.size for array in arrays)].append((row, arrays))

    for size, group in by_size.items():
        if not size:
            continue
        rows = [row for row, _ in group]
        padded = np.zeros((len(rows), -(-size // _WIDTH) * _WIDTH), np.float32)
        numbers = padded[:, :size]
        with np.errstate(over="ignore"):
            for line, (_, arrays) in zip(numbers, group, strict=True):
                np.concatenate(arrays, axis=None, out=line, casting="unsafe")
        if not -_LARGEST <= numbers.min() <= numbers.max() <= _LARGEST:
            numbers[:] = np.nan_to_num(numbers).clip(-_LARGEST, _LARGEST)
        summaries[rows] = _summaries(numbers)
        padded *= np.random.default_rng(0).choice(np.array([-1, 1], np.float32), padded.shape[1])
        sketch[rows, :_WIDTH] = padded.reshape(len(rows), -1, _WIDTH).sum(axis=1)
    return Described(sketch, summaries)


def _words(text: str) -> np.ndarray:
    hashes = [zlib.crc32(word.encode(errors="replace")) for word in _WORD.findall(text)]
    return np.array(hashes, np.int64)


def _summaries(numbers: Features) -> Features:
    size = numbers.shape[1]
    # Blur, noise and compression change how much neighbouring entries differ.
    roughness = np.abs(np.diff(numbers, axis=1)).sum(axis=1) / size
    columns = [np.full(len(numbers), size), numbers.mean(axis=1), numbers.std(axis=1), roughness]
    return np.stack([*columns, numbers.min(axis=1), numbers.max(axis=1)], axis=1)


def standardised(features: Features) -> Features:
    """The columns that vary, each with mean 0 and deviation 1."""
    varying = features[:, features.min(axis=0) < features.max(axis=0)]
    varying -= varying.mean(axis=0, dtype=np.float64)
    varying /= varying.std(axis=0).clip(min=1 / _LARGEST)
    return varying
