"""Fingerprints of the rows that a private data set gives, by which two runs are compared.

A data set comes in, and its `RowPrints` go out. Reading it changes nothing in the program.
"""

import time
import zlib
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import TensorDataset

from fdp_torch.instrument.data_sets import whole_data_set
from fdp_torch.instrument.probing.sandbox import sandbox
from fdp_torch.records.fields import Record, fields, numbers_in, numbers_of
from fdp_torch.watch.twins.inputs.profile import generator

# These bound the time and memory that it takes. A data set that reads each record from a file of
# its own is slow, and only its first rows are then compared.
_MOST_ROWS = 2**20
_LEAST_ROWS = 128
_ENTRIES_AT_ONCE = 2**20
_MOST_ENTRIES = 2**27
_ENTRIES_IN_ORDER = 16
# An augmentation that so many reads miss leaves most records as they are, which is enough.
_READS_OF_ONE = 8
# A field with no more different values may hold the labels.
_MOST_CLASSES = 1_000


@dataclass(frozen=True, kw_only=True)
class RowPrints:
    """The first rows of one data set.

    Attributes:
        size: the length of the whole data set.
        hashes: one for each row. Zeros at the end of a field do not count, so padding is ignored.
        trends: for each field, whether some of its entries rise (1) or fall (-1) from each row to
            the next. Scaling leaves that as it is, and other records in those rows do not.
        is_whole: for each field, whether those entries are whole numbers.
        label_classes: the number of different values in each field after the first, if few.
        second_largest: of the rows' largest magnitudes, since one record may make one large.
    """

    size: int
    hashes: NDArray[np.uint64]
    trends: list[NDArray[np.int8]]
    is_whole: list[bool]
    label_classes: frozenset[int]
    second_largest: float


def row_prints(dataset: Any, device: torch.device, seconds: float) -> RowPrints:
    """Of as many rows as can be read in about so many ``seconds``.

    Args:
        dataset: one that gives its length, and its records by index.
        device: the one whose generator a record's augmentation may draw from.
        seconds: for a data set that has to be read record by record.
    """
    whole, rows = whole_data_set(dataset)
    if type(whole) is TensorDataset:
        width = sum(tensor[0].numel() for tensor in whole.tensors)
        rows = rows[: min(_MOST_ROWS, max(_LEAST_ROWS, _MOST_ENTRIES // width))]
        pieces = np.array_split(rows, min(len(rows), len(rows) * width // _ENTRIES_AT_ONCE + 1))
        blocks = ([_matrix(tensor[piece]) for tensor in whole.tensors] for piece in pieces)
        return _joined(len(dataset), [list(map(_reduced, block)) for block in blocks])
    deadline = time.monotonic() + seconds
    records = []
    with sandbox([dataset], device=device, fix_randomness=False) as box:
        first = [dataset[0] for _ in range(_READS_OF_ONE)]
        is_random = any(len(set(hashes_of(matrix))) > 1 for matrix in _matrices(first))
        for index in range(min(len(dataset), _MOST_ROWS)):
            if index >= _LEAST_ROWS and time.monotonic() > deadline:
                break
            if is_random:
                # A record is then augmented alike wherever it stands.
                box.reseed()
            records.append(dataset[index])
    return _joined(len(dataset), [list(map(_reduced, _matrices(records)))])


def _matrix(tensor: torch.Tensor) -> NDArray[np.float32]:
    return np.asarray(numbers_of(tensor.to_dense()), dtype=np.float32).reshape(len(tensor), -1)


def _matrices(records: Sequence[Record]) -> list[NDArray[np.float32]]:
    """Each field of all records [records, entries], padded with zeros."""
    by_place: list[dict[int, np.ndarray]] = []
    for row, (record, numbers) in enumerate(zip(records, numbers_in(records), strict=True)):
        for place, (path, field) in enumerate(fields(record)):
            if place == len(by_place):
                by_place.append({})
            by_place[place][row] = np.ravel(numbers[path] if path in numbers else _coded(field))
    matrices = []
    for entries in by_place:
        matrix = np.zeros((len(records), max(1, *map(len, entries.values()))), dtype=np.float32)
        for row, values in entries.items():
            matrix[row, : len(values)] = values
        matrices.append(matrix)
    return matrices


def _coded(field: object) -> np.ndarray:
    """Numbers for a text, an image or another object."""
    if hasattr(field, "__array_interface__") and np.asarray(field).dtype.kind in "biuf":
        return np.asarray(field)
    if hasattr(field, "__dict__"):
        # Its repr may give its address, or only its shapes, as that of a graph does.
        (held,) = numbers_in([getattr(field, "to_dict", lambda: vars(field))()])
        return np.concatenate([np.zeros(1), *map(np.ravel, held.values())])
    checksum = zlib.crc32(repr(field).encode(errors="replace"))
    # Single precision holds 16 bits exactly.
    return np.array(divmod(checksum, 2**16))


@dataclass(frozen=True)
class _Field:
    """One field of some rows: a hash, a few entries and the largest magnitude of each row."""

    hashes: NDArray[np.uint64]
    entries: NDArray[np.float32]
    magnitudes: NDArray[np.float32]


def hashes_of(matrix: NDArray[np.float32]) -> NDArray[np.uint64]:
    """One for each row of a matrix. An entry of zero adds nothing."""
    # Adding zero makes -0 into 0.
    bits = np.where(np.isnan(matrix), np.float32(np.nan), matrix + np.float32(0)).view(np.uint32)
    factors = generator(0).integers(2**63, size=matrix.shape[1], dtype=np.uint64) * np.uint64(2)
    mixed = bits * (factors + np.uint64(1))
    return np.asarray((mixed ^ (mixed >> np.uint64(29))).sum(axis=1, dtype=np.uint64))


def _reduced(matrix: NDArray[np.float32]) -> _Field:
    finite = np.nan_to_num(matrix, posinf=0, neginf=0)
    entries = finite[:, :: matrix.shape[1] // _ENTRIES_IN_ORDER + 1].copy()
    return _Field(hashes_of(matrix), entries, np.abs(finite).max(axis=1))


def _joined(size: int, blocks: list[list[_Field]]) -> RowPrints:
    """``blocks`` holds the fields of one stretch of rows after another."""
    hashes = np.zeros(sum(len(block[0].hashes) for block in blocks), dtype=np.uint64)
    magnitudes = np.zeros(len(hashes), dtype=np.float32)
    trends = []
    is_whole = []
    label_classes = set()
    for pieces in zip(*blocks, strict=True):
        own = np.concatenate([piece.hashes for piece in pieces])
        hashes = hashes * np.uint64(2**32 + 15) + own
        magnitudes = np.maximum(magnitudes, np.concatenate([each.magnitudes for each in pieces]))
        entries = np.concatenate([piece.entries for piece in pieces])
        rises = (entries[1:] > entries[:-1]).astype(np.int8)
        trends.append(rises - (entries[1:] < entries[:-1]))
        is_whole.append(bool((entries % 1 == 0).all()))
        classes = len(np.unique(own))
        is_input = len(trends) == 1
        if not is_input and classes <= min(_MOST_CLASSES, len(own) // 2):
            label_classes.add(classes)
    return RowPrints(
        size=size,
        hashes=hashes,
        trends=trends,
        is_whole=is_whole,
        label_classes=frozenset(label_classes),
        second_largest=float(np.sort(magnitudes)[-2:][0]),
    )
