"""The records that could take part in a training, in a form that tells whether two share any.

A loader goes in, and its `Rows` come out. Subsets of one data set are told apart by their indices,
and nothing more is read of them. Records of different data sets are compared by keyed hashes. The
key is never written down, and no hash reaches a report.
"""

import hashlib
import os
import secrets
import time
import zlib
from collections.abc import Iterator, Sequence, Sized
from dataclasses import dataclass
from typing import Any, NamedTuple, cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch.utils.data import (
    ConcatDataset,
    Dataset,
    RandomSampler,
    SequentialSampler,
    SubsetRandomSampler,
    TensorDataset,
    WeightedRandomSampler,
)
from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.errors import CannotTestError, log_caught
from fdp_torch.instrument.data_sets import whole_data_set
from fdp_torch.instrument.loaders import Loader
from fdp_torch.instrument.probing.sandbox import sandbox
from fdp_torch.instrument.sampler_tap import logical_sampler
from fdp_torch.records.fields import fields, numbers_of
from fdp_torch.runtime.seeding import seed_global_generators
from fdp_torch.watch import run_files

Indices = NDArray[np.int64]
Hashes = NDArray[np.uint64]

# Two data sets of one size are the same if they agree in so many distinct records, in place.
_RECORDS_COMPARED = 32
# A data set that would take longer to read is left unread, and its overlap is unknown.
_MOST_SECONDS = 30.0
_RECORDS_A_READ = 512
# Labels tell one list of records from another if their order takes this many bytes to write down.
_TELLING_BYTES = 16


class Contents(NamedTuple):
    """What some records hold.

    Attributes:
        inputs: a hash of each one's largest field. Two tasks may give one record two labels.
        labels: one hash of all their other fields in order; None if many lists may have those.
    """

    inputs: Hashes
    labels: bytes | None


@dataclass(eq=False)
class Rows:
    """The records of one or more trainings.

    Attributes:
        key: is the same for the same records of the same data set, in any process.
        source: the same for the data set beneath any ``Subset``.
        indices: the records in that data set; None if the sampler does not show them.
        contents: None if they were not needed, or could not be read.
    """

    key: bytes
    source: bytes
    indices: Indices | None
    contents: Contents | None = None


class RowReader:
    """Reads each of a process's data sets at most once, and leaves it as it was."""

    def __init__(self) -> None:
        self._key = bytes.fromhex(os.environ.get(run_files.KEY) or secrets.token_hex(16))
        self._known: dict[bytes, Rows] = {}
        self._sources: set[bytes] = set()
        self._unread: list[tuple[Rows, object, torch.device]] = []
        self._full_signatures: dict[tuple[int, bytes], bytes] = {}
        self._tokens = WeakIdKeyDictionary()

    def rows_of(self, loader: Loader, device: torch.device, *, is_distributed: bool) -> Rows:
        """The same object for the same records.

        Args:
            device: the one whose generator a record's augmentation may draw from.
            is_distributed: whether other processes draw the rest of the data set.
        """
        if isinstance(loader.dataset, range):
            # The loop draws by index, from data that we do not know.
            return self._unknown(self._token(loader))
        try:
            whole, indices = _records_of(loader, is_distributed=is_distributed)
        except Exception as error:
            log_caught(error)
            return self._unknown(self._token(logical_sampler(loader)))
        source = self._signature(whole, device)
        key = self._hash(source + indices.tobytes())
        if key not in self._known:
            self._known[key] = Rows(key, source, indices)
            self._unread.append((self._known[key], whole, device))
            self._sources.add(source)
        if len(self._sources) > 1:
            self.read_contents()
        return self._known[key]

    def read_contents(self) -> None:
        """For all rows so far, since they are to be compared with those of another data set."""
        signatures: dict[int, bytes] = {}
        for rows, whole, device in self._unread:
            if id(whole) not in signatures:
                signatures[id(whole)] = self._signature(whole, device)
            # The program may have put other records into it since.
            is_as_it_was = signatures[id(whole)] == rows.source
            if is_as_it_was and rows.indices is not None and not self._is_token(whole):
                try:
                    rows.contents = self._contents(whole, rows.indices, device)
                except Exception as error:
                    log_caught(error)
        self._unread.clear()

    def _unknown(self, key: bytes) -> Rows:
        return self._known.setdefault(key, Rows(key, key, None))

    def _signature(self, whole: Any, device: torch.device) -> bytes:
        """The same for data sets with the same records; a token for one that cannot be read."""
        if self._is_token(whole):
            return self._token(whole)
        try:
            size = len(whole)
            spread = np.unique(np.arange(_RECORDS_COMPARED) * size // _RECORDS_COMPARED)
            twice = list(_read(whole, np.tile(spread, 2), device))
            records = twice[: len(spread)]
            if records != twice[len(spread) :]:
                raise CannotTestError("a record changes from one reading to the next")
            signature = self._hash(b"%d" % size + b"".join(map(b"".join, records)))
            if len(set(records)) == len(records):
                return signature
            # A table with few distinct rows may agree with another in these.
            key = id(whole), signature
            if key not in self._full_signatures:
                contents = self._contents(whole, np.arange(size), device)
                self._full_signatures[key] = self._hash(signature + contents.inputs.tobytes())
            return self._full_signatures[key]
        except Exception as error:
            log_caught(error)
            return self._token(whole)

    def _contents(self, whole: object, indices: Indices, device: torch.device) -> Contents:
        inputs = []
        labels = []
        for largest, others in _read(whole, indices, device):
            inputs.append(self._hash(largest))
            labels.append(others if len(others) <= 8 else self._hash(others))
        disorder = _compressed_size(labels) - _compressed_size(sorted(labels))
        in_order = self._hash(b"".join(labels)) if disorder >= _TELLING_BYTES else None
        return Contents(np.frombuffer(b"".join(inputs), dtype=np.uint64), in_order)

    def _hash(self, content: bytes) -> bytes:
        return hashlib.blake2b(content, digest_size=8, key=self._key).digest()

    def _is_token(self, owner: object) -> bool:
        return hasattr(type(owner), "__weakref__") and owner in self._tokens

    def _token(self, owner: object) -> bytes:
        """Stands for this very object. One that cannot be remembered gets a new token each time."""
        token = secrets.token_bytes(8)
        return (
            self._tokens.setdefault(owner, token) if hasattr(type(owner), "__weakref__") else token
        )


def _records_of(loader: Loader, *, is_distributed: bool) -> tuple[object, Indices]:
    """The data set beneath any ``Subset``, and which of its records the loader can draw."""
    whole, indices = whole_data_set(cast(Sized, loader.dataset))
    drawn = indices if is_distributed else indices[_drawn_from(loader)]
    return whole, np.unique(drawn % len(cast(Sized, whole)))


def _drawn_from(loader: Loader) -> Indices | slice:
    batches = logical_sampler(loader)
    if hasattr(batches, "sample_rate") and not hasattr(batches, "indices"):
        return slice(getattr(batches, "num_samples", None))
    sampler = getattr(batches, "sampler", None)
    if type(sampler) in (RandomSampler, SequentialSampler):
        return slice(len(sampler.data_source))  # type: ignore[union-attr]
    if type(sampler) is SubsetRandomSampler:
        return np.asarray(sampler.indices, dtype=np.int64)
    if type(sampler) is WeightedRandomSampler:
        return np.flatnonzero(sampler.weights.cpu().numpy())
    if isinstance(sampler, list | tuple | range | np.ndarray):
        return np.asarray(sampler, dtype=np.int64)
    raise CannotTestError("the sampler does not show which records it can draw")


def _read(whole: Any, indices: Indices, device: torch.device) -> Iterator[tuple[bytes, bytes]]:
    """The bytes of each record's largest fields, and those of its others."""
    started = time.monotonic()
    for first in range(0, len(indices), _RECORDS_A_READ):
        some = indices[first : first + _RECORDS_A_READ]
        yield from map(_as_bytes, _fetch(whole, some, device))
        share_read = (first + len(some)) / len(indices)
        if share_read < 1 and time.monotonic() - started > max(share_read * _MOST_SECONDS, 1):
            raise CannotTestError("the data set takes too long to read")


def _fetch(whole: Any, indices: Indices, device: torch.device) -> Iterator[Sequence[object]]:
    """The fields of these records. Random transforms draw the same numbers for each of them."""
    if type(whole) is TensorDataset:
        columns = [numbers_of(tensor[torch.from_numpy(indices)]) for tensor in whole.tensors]
        return zip(*columns, strict=True)
    if _holds_an_iterator(whole):
        raise CannotTestError("a reading may take records that the training would have got")
    records = []
    with sandbox([whole], device=device, fix_randomness=False):
        for index in indices.tolist():
            seed_global_generators(0, device)
            records.append([value for _, value in fields(whole[index])])
    return iter(records)


def _holds_an_iterator(dataset: object) -> bool:
    """Such as a generator or an open file, whose position no sandbox puts back."""
    seen = set()
    waiting = [dataset]
    while waiting:
        each = waiting.pop()
        if id(each) not in seen:
            seen.add(id(each))
            values = list(getattr(each, "__dict__", {}).values())
            if any(isinstance(value, Iterator) for value in values):
                return True
            waiting += [value for value in values if isinstance(value, Dataset)]
            waiting += each.datasets if isinstance(each, ConcatDataset) else []
    return False


def _as_bytes(record: Sequence[object]) -> tuple[bytes, bytes]:
    contents = [_field_bytes(value) for value in record]
    most = max(map(len, contents))
    largest = [content for content in contents if len(content) == most]
    return b"".join(largest), b"".join(content for content in contents if len(content) < most)


def _field_bytes(value: object) -> bytes:
    if isinstance(value, np.ndarray | np.generic) and value.dtype != object:
        return value.tobytes()
    if isinstance(value, str | bytes | os.PathLike | None):
        return repr(value).encode()
    numbers = np.asarray(value) if hasattr(value, "__array_interface__") else numbers_of(value)
    if numbers is None or numbers.dtype == object:
        raise CannotTestError(f"a record holds a {type(value).__name__}")
    return numbers.tobytes()


def _compressed_size(labels: Sequence[bytes]) -> int:
    return len(zlib.compress(b"".join(labels)))
