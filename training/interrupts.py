"""Turning a scheduler's signals and Ctrl-C into requests that wait for the end of a step."""

import contextlib
import os
import signal
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from types import FrameType


@dataclass
class Requests:
    """What the signals so far have asked for.

    Attributes:
        stop: the number of the signal that ends this process, or 0.
        save: whether to write a checkpoint and go on. Whoever writes it clears this.
    """

    stop: int = 0
    save: bool = False


def _requeue_signal() -> int | None:
    """The signal on which submitit queues this job again, if the job is one of submitit's."""
    number = getattr(signal, "SIG" + os.environ.get("SUBMITIT_PREEMPT_SIGNAL", "USR2"), None)
    return number if number is not None and callable(signal.getsignal(number)) else None


@contextlib.contextmanager
def deferred_signals() -> Iterator[Requests]:
    """Note signals in place of dying. A second Ctrl-C stops at once.

    Under submitit, SIGTERM only saves, since the process must live to see the signal that requeues
    it. That one stops the run, and is passed on to submitit when the block ends.
    """
    requests = Requests()
    received = set()
    requeue = _requeue_signal()

    def collect(number: int, _frame: FrameType | None) -> None:
        # Schedulers and torchrun may send SIGTERM more than once, so that never hurries us.
        if number == signal.SIGINT and number in received:
            raise KeyboardInterrupt
        received.add(number)
        if number == signal.SIGTERM and requeue not in (None, number):
            requests.save = True
        else:
            requests.stop = number

    on_main = threading.current_thread() is threading.main_thread()
    numbers = {signal.SIGINT, signal.SIGTERM, requeue or signal.SIGTERM} if on_main else ()
    earlier = {number: signal.signal(number, collect) for number in numbers}
    try:
        yield requests
    finally:
        for number, handler in earlier.items():
            signal.signal(number, handler)
        if requeue is not None and requeue in received:
            signal.raise_signal(requeue)
