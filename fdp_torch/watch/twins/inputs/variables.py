"""Fingerprints of a program's variables line by line, which tell where a leak begins.

The user's own lines are traced until the first private step. After each, the arrays, data frames
and numbers that it names are kept as one hash a row. It is slow, so only a finding gets it.
"""

import contextlib
import functools
import linecache
import re
import sys
from collections import Counter
from collections.abc import Callable, Sequence
from numbers import Real
from types import FrameType
from typing import Any, NamedTuple

import numpy as np
import torch
from numpy.typing import NDArray

from fdp_torch.instrument.patches import Patches
from fdp_torch.records.column import is_a
from fdp_torch.records.fields import numbers_of
from fdp_torch.runtime.user_line import Line, is_library_file
from fdp_torch.watch.twins.inputs.rows import hashes_of

# These two bound the time that it takes.
_MOST_VISITS = 8
_MOST_ENTRIES = 2**24


class Variable(NamedTuple):
    """The variable of this ``name`` after a ``line`` has run for the ``visit``-th time."""

    name: str
    line: Line
    visit: int


Variables = dict[Variable, NDArray[np.uint64]]
_Tracer = Callable[[FrameType, str, Any], Any]


def _line_in(frame: FrameType, number: int | None) -> Line:
    return Line(frame.f_code.co_filename, number or 0, frame.f_code.co_name)


@functools.cache
def _names_in(line: Line) -> list[str]:
    return re.findall(r"(?:self\.)?\w+", linecache.getline(line.file, line.number))


@functools.cache
def _is_users(file: str) -> bool:
    return not file.startswith("<") and not is_library_file(file)


class VariableTracer:
    """Traces this thread until `stop`, or until ``patches`` are undone, and fills ``seen``."""

    def __init__(self, patches: Patches, seen: Variables) -> None:
        self._seen = seen
        self._visits: Counter[Line] = Counter()
        self.stop = functools.partial(sys.settrace, sys.gettrace())
        patches.callback(self.stop)
        sys.settrace(self._on_call)
        # The script itself is running already.
        frame: FrameType | None = sys._getframe()
        while frame is not None:
            frame.f_trace = self._tracer_for(frame)
            frame = frame.f_back

    def _on_call(self, frame: FrameType, _event: str, _argument: object) -> _Tracer | None:
        caller = frame.f_back
        tracer = self._tracer_for(frame)
        if tracer is not None and caller is not None and _is_users(caller.f_code.co_filename):
            # The arguments were computed in the caller's line.
            self._note(_line_in(caller, caller.f_lineno), frame, frame.f_code.co_varnames)
        return tracer

    def _tracer_for(self, frame: FrameType) -> _Tracer | None:
        if not _is_users(frame.f_code.co_filename):
            return None
        last = frame.f_lineno

        def trace(frame: FrameType, _event: str, _argument: object) -> Any:
            nonlocal last
            line = _line_in(frame, last)
            self._note(line, frame, _names_in(line))
            last = frame.f_lineno
            return trace

        return trace

    def _note(self, line: Line, frame: FrameType, names: Sequence[str]) -> None:
        self._visits[line] += 1
        if self._visits[line] > _MOST_VISITS:
            return
        held = dict(frame.f_locals)
        held |= {f"self.{key}": each for key, each in _attributes(held.get("self")).items()}
        for name in names:
            # A value may refuse to be read in any way, and the program must not notice.
            with contextlib.suppress(Exception):
                if (hashes := _row_hashes(held[name])) is not None:
                    self._seen[Variable(name, line, self._visits[line])] = hashes


def _attributes(owner: object) -> dict[str, object]:
    with contextlib.suppress(AttributeError):
        return dict(object.__getattribute__(owner, "__dict__"))
    return {}


def _row_hashes(value: Any) -> NDArray[np.uint64] | None:
    if is_a(value, "pandas", "DataFrame") or is_a(value, "pandas", "Series"):
        return np.asarray(sys.modules["pandas"].util.hash_pandas_object(value, index=False))
    if not isinstance(value, Real | np.ndarray | torch.Tensor):
        return None
    numbers = np.atleast_1d(np.asarray(numbers_of(value), dtype=np.float32))
    if numbers.size > _MOST_ENTRIES:
        return None
    matrix = numbers.reshape(len(numbers), -1)
    # A further column of zeros counts here, since it shows where a category was added.
    return hashes_of(matrix) + np.uint64(matrix.shape[1])
