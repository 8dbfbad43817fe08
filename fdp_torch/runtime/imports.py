"""Importing large libraries faster, by keeping the garbage collector out of it.

Imports make a million objects and leave little garbage. To look for it takes a sixth of their time.
"""

import contextlib
import gc
from collections.abc import Iterator


@contextlib.contextmanager
def without_collections() -> Iterator[None]:
    """Put off garbage collection in this block. It is safe in the user's process."""
    if not gc.isenabled():
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        if not gc.get_freeze_count():
            # This makes the new objects old without a look at them. They can still be collected.
            gc.freeze()
            gc.unfreeze()
        gc.enable()


@contextlib.contextmanager
def lasting_imports() -> Iterator[None]:
    """Never collect what exists at the end of this block. It is only for processes of our own.

    A collection writes to every object, and so would copy all memory into a forked child.
    """
    with without_collections():
        yield
        gc.freeze()
