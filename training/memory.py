"""Keeping freed memory in the process, for the next physical batch."""

import ctypes
import platform

# The numbers of two options in glibc's malloc.h.
_TRIM_THRESHOLD = -1
_MMAP_THRESHOLD = -3


def keep_freed_memory() -> None:
    """Have glibc keep up to 1 GB that has been freed. Other C libraries are left as they are.

    By default it returns a batch's activations and gradients to the system. Faulting their pages
    in again for the next batch takes a quarter of a narrow model's step.
    """
    if platform.libc_ver()[0] == "glibc":
        libc = ctypes.CDLL(None)
        libc.mallopt(_MMAP_THRESHOLD, 2**25)
        libc.mallopt(_TRIM_THRESHOLD, 2**30)
