"""What we use of other libraries' private parts, in one module for each library.

A release of a library may drop or rename such a part. pyproject.toml therefore bounds the versions,
and every part is fetched through `imported` or `attribute`. A part that is gone never breaks an
import of ours. Its use raises `MissingInternalError`, which makes what needed it "not tested".
"""

import importlib
import traceback
from collections.abc import Iterator
from types import FrameType
from typing import Any

from fdp_torch.errors import CannotTestError


class MissingInternalError(CannotTestError):
    """The installed version of a library lacks a private part that we use."""

    def __init__(self, part: str) -> None:
        super().__init__(f"fdp-torch needs {part}, which the installed version does not have")


def attribute(owner: object, name: str) -> Any:
    """A private attribute of a library's object, class or module."""
    try:
        return getattr(owner, name)
    except AttributeError:
        title = getattr(owner, "__name__", type(owner).__name__)
        raise MissingInternalError(f"{title}.{name}") from None


def imported(module: str, name: str) -> Any:
    """A private function or class. If it is gone, a class that raises when it is called."""
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError):

        class Missing:
            """Stands in for it."""

            def __new__(cls, *_args: object, **_kwargs: object) -> "Missing":
                raise MissingInternalError(f"{module}.{name}")

        Missing.__name__ = name
        return Missing


def running_methods() -> Iterator[FrameType]:
    """The frames of the methods on this thread's call stack, the nearest first."""
    for frame, _ in traceback.walk_stack(None):
        if frame.f_code.co_varnames[:1] == ("self",):
            yield frame


def running_variables(kind: type, name: str) -> dict[str, Any] | None:
    """The variables of the nearest running method in the module of ``kind`` that has this one.

    Frameworks tell their callbacks less than an audit needs, such as a checkpoint's path.
    """
    for frame in running_methods():
        if frame.f_globals.get("__name__") == kind.__module__ and name in frame.f_locals:
            return dict(frame.f_locals)
    return None
