"""Finding the line of the user's own code that led to a call or to an error.

A message should name the line that its reader can change. That is seldom the innermost one:
``f"{loss:.3f}"`` reads the tensor inside torch, and a wrong shape fails inside a layer.
"""

import inspect
import sysconfig
import traceback
from collections.abc import Iterable
from pathlib import Path
from types import FrameType
from typing import NamedTuple

_LIBRARY_FOLDERS = (Path(sysconfig.get_path("stdlib")), Path(__file__).parents[1])
_FOLDERS_OF_PACKAGES = frozenset({"site-packages", "dist-packages"})
# These are never the user's program, however they were installed.
_NEVER_THE_PROGRAM = frozenset({"fdp_torch", "torch", "opacus", "numpy", "hydra"})


class Line(NamedTuple):
    """A line of source code. It prints as ``train.py:12``."""

    file: str
    number: int
    function: str

    def __str__(self) -> str:
        return f"{Path(self.file).name}:{self.number}"


def is_library_file(file: str) -> bool:
    """Whether a file belongs to Python, to an installed package or to fdp-torch."""
    return _is_installed(file) or any(map(Path(file).is_relative_to, _LIBRARY_FOLDERS))


def line_of_call() -> Line | None:
    """The user's line that is running now in this thread; None if there is none."""
    return _users_line(traceback.walk_stack(inspect.currentframe()))


def line_of_error(error: BaseException) -> Line | None:
    """The user's last line before ``error`` was raised; None if there is none."""
    return _users_line(reversed(list(traceback.walk_tb(error.__traceback__))))


def _is_installed(file: str) -> bool:
    return not _FOLDERS_OF_PACKAGES.isdisjoint(Path(file).parts)


def _users_line(innermost_first: Iterable[tuple[FrameType, int]]) -> Line | None:
    """A program that is itself installed has no file of its own, so a package's line may do."""
    in_a_package = None
    for frame, number in innermost_first:
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package in _NEVER_THE_PROGRAM:
            continue
        line = Line(frame.f_code.co_filename, number, frame.f_code.co_name)
        if _is_own_file(line.file, package):
            return line
        if in_a_package is None and _is_installed(line.file):
            in_a_package = line
    return in_a_package


def _is_own_file(file: str, package: str) -> bool:
    if file.startswith("<"):
        # Code without a file is the user's only at a prompt, in a notebook or after ``-c``.
        return package == "__main__"
    is_installed_command = Path(file).parent == Path(sysconfig.get_path("scripts"))
    return not (is_library_file(file) or is_installed_command)
