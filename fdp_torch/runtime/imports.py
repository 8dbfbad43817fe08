"""Importing large libraries faster, in a process that is ours and not the user's."""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def lasting_imports() -> Iterator[None]:
    """Keep the garbage collector away from all that exists at the end of this block, for good.

    Imports leave little garbage, and to look for it takes a sixth of their time. A later collection
    would also write to every object, and so copy the whole process's memory into a forked child.
    """
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        if was_enabled:
            gc.enable()
