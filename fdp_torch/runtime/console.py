"""Printing that never raises, so that a broken terminal or log costs no result."""

import contextlib
import os
import sys
from typing import TextIO

_SPELLED_OUT = {
    "α": "alpha",
    "β": "beta",
    "γ": "gamma",
    "δ": "delta",
    "ε": "epsilon",
    "μ": "mu",
    "σ": "sigma",
    "≈": "~",
    "≤": "<=",
    "≥": ">=",
    "∞": "inf",
    "…": "...",
}


def _encodable(text: str, encoding: str) -> str:
    for symbol, spelling in _SPELLED_OUT.items():
        if not symbol.encode(encoding, "ignore"):
            text = text.replace(symbol, spelling)
    return text.encode(encoding, "backslashreplace").decode(encoding)


def _drop_unwritten(stream: TextIO) -> None:
    """Empty the stream's buffer. Python would try it again at exit, and then exit with 120."""
    descriptor = stream.fileno()
    with os.fdopen(os.dup(descriptor), "wb") as original, open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), descriptor)
        try:
            stream.flush()
        finally:
            os.dup2(original.fileno(), descriptor)


def flush_streams() -> None:
    """Write what has been printed. A child would print it again, and ``os._exit`` never."""
    for stream in sys.stdout, sys.stderr:
        with contextlib.suppress(AttributeError, OSError, ValueError):
            stream.flush()


def show(text: str, stream: TextIO | None = None, end: str = "\n") -> None:
    """Print a line, by default to stdout. If the pipe is closed or the disk is full, it is lost.

    Symbols that the stream's encoding lacks are spelled out.
    """
    stream = stream or sys.stdout
    # A closed stream raises ValueError.
    with contextlib.suppress(OSError, ValueError):
        line = _encodable(text, getattr(stream, "encoding", None) or "utf-8")
        try:
            print(line, end=end, file=stream, flush=True)
        except OSError:
            _drop_unwritten(stream)


def aligned(rows: list[list[str]]) -> list[str]:
    """A table as lines, with the first column on the left and the others on the right."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])])
        for label, *cells in rows
    ]
