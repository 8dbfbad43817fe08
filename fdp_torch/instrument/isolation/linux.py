"""The calls of Linux for which Python has no function."""

import ctypes
import os

_NO_NEW_PRIVILEGES = 38
_WIDE_RESULTS = ("syscall", "mmap", "mremap")


def libc(name: str, *arguments: int | bytes | None) -> int:
    """Call a function of the C library that returns -1 if it fails."""
    function = getattr(ctypes.CDLL(None, use_errno=True), name)
    function.restype = ctypes.c_long if name in _WIDE_RESULTS else ctypes.c_int
    wide = [ctypes.c_long(each) if isinstance(each, int) else each for each in arguments]
    if (result := function(*wide)) == -1:
        raise OSError(ctypes.get_errno(), os.strerror(ctypes.get_errno()))
    return int(result)


def call(number: int, *arguments: int | bytes | None) -> int:
    return libc("syscall", number, *arguments)


def forgo_new_privileges() -> None:
    """Only a thread that has done so may restrict itself."""
    libc("prctl", _NO_NEW_PRIVILEGES, 1, 0, 0, 0)
