"""Turning SIGTERM and Ctrl-C into a request to save and exit."""

import contextlib
import signal
import threading
from collections.abc import Iterator
from types import FrameType


@contextlib.contextmanager
def deferred_signals() -> Iterator[list[int]]:
    """Collect signals in the list in place of dying. A second Ctrl-C stops at once."""
    received: list[int] = []

    def collect(number: int, _frame: FrameType | None) -> None:
        # Schedulers and torchrun may send SIGTERM more than once, so that never hurries us.
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.append(number)

    on_main = threading.current_thread() is threading.main_thread()
    numbers = (signal.SIGINT, signal.SIGTERM) if on_main else ()
    earlier = [signal.signal(number, collect) for number in numbers]
    try:
        yield received
    finally:
        for number, handler in zip(numbers, earlier, strict=True):
            signal.signal(number, handler)
