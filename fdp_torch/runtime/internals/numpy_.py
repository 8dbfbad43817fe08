"""The private parts of NumPy that we use."""

import contextlib
import ctypes
import gc
from collections.abc import Callable, Iterator
from types import ModuleType

import numpy as np

from fdp_torch.runtime.internals import attribute


def entropy_source() -> tuple[ModuleType, str]:
    """The module and the name of the function from which an unseeded generator takes its seed."""
    module = attribute(np.random, "bit_generator")
    attribute(module, "randbits")
    return module, "randbits"


@contextlib.contextmanager
def with_method(kind: type, name: str, method: Callable[..., object]) -> Iterator[None]:
    """Replace a method of one of NumPy's generators, whose compiled classes refuse ``setattr``."""
    # The class shows its table through a read-only view, and caches what it has looked up there.
    (table,) = gc.get_referents(vars(kind))
    forget_lookups = ctypes.PYFUNCTYPE(None, ctypes.py_object)(
        ("PyType_Modified", ctypes.pythonapi)
    )
    original = table[name]
    try:
        table[name] = method
        forget_lookups(kind)
        yield
    finally:
        table[name] = original
        forget_lookups(kind)
