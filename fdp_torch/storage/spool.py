"""Rows of one kind that are kept for reading again, on disk once they are many."""

import tempfile
import weakref
from collections.abc import Iterator
from typing import Any

import numpy as np

_MOST_IN_MEMORY = 2**26


class Spool:
    """Append rows of a NumPy structured ``dtype``, and go through them as often as needed."""

    def __init__(self, dtype: np.dtype) -> None:
        self._dtype, self._count = dtype, 0
        self._file = tempfile.SpooledTemporaryFile(_MOST_IN_MEMORY)  # noqa: SIM115
        weakref.finalize(self, self._file.close)

    def __len__(self) -> int:
        return self._count

    def append(self, *fields: Any) -> None:
        self._file.seek(self._count * self._dtype.itemsize)
        self._file.write(np.array(fields, self._dtype).tobytes())
        self._count += 1

    def __iter__(self) -> Iterator[Any]:
        for number in range(self._count):
            self._file.seek(number * self._dtype.itemsize)
            yield np.frombuffer(self._file.read(self._dtype.itemsize), self._dtype)[0]
