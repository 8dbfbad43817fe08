"""Standing between a program and the real numbers that it reads out of tensors."""

import os
import sys
from collections.abc import Callable

from torch import Tensor

from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.sandbox import in_sandbox

# The frames from our wrapper up to the code that reads: the wrapper's, then that of `Patches`.
_DEPTH_OF_READER = 2


def intercept_scalar_reads(patches: Patches, on_read: Callable[[float, str], float]) -> None:
    """Pass each result of ``tensor.item()`` and ``float(tensor)`` through ``on_read``.

    Args:
        patches: it lasts until these are undone.
        on_read: is given the number, and the file and line that read it, which may be a
            library's. It returns the number that the program gets.
    """

    def around(original: Callable[[Tensor], object], tensor: Tensor) -> object:
        value = original(tensor)
        if not isinstance(value, float) or in_sandbox():
            return value
        reader = sys._getframe(_DEPTH_OF_READER)
        # A monitor in the program reads much, and changes nothing by it.
        if str(reader.f_globals.get("__name__")).startswith("fdp_torch."):
            return value
        return on_read(value, f"{os.path.basename(reader.f_code.co_filename)}:{reader.f_lineno}")

    patches.wrap(Tensor, "item", around)
    patches.wrap(Tensor, "__float__", around)
