"""Letting the checks and the program's loop take turns, although each is written as the caller.

The checks ask for a clipped sum and wait for it. The loop asks its loader for a batch and waits for
that. So the checks get a thread of their own, and only one of the two threads runs at a time.
"""

import queue
import threading
from collections.abc import Callable
from dataclasses import dataclass, field

from fdp_torch.results.findings import Statement
from fdp_torch.watch.loop_probe import Answer, Ask, NoAnswer, Request


@dataclass
class Probed:
    """How far the checks have come.

    Attributes:
        answers: all that the loop has given, from which a new run can go on.
        statements: what the checks have found; None until they have ended.
        is_waiting: whether the loop has been given a request. If the run dies, it died of that.
    """

    answers: list[Answer | NoAnswer] = field(default_factory=list)
    statements: list[Statement] | None = None
    is_waiting: bool = False


class _Abandoned(BaseException):
    """Ends the checks' thread, past their own handling of errors."""


class Turns:
    """Runs ``checks`` in a thread, and keeps their progress in ``probed``.

    The checks are deterministic. So the answers that ``probed`` holds from earlier runs are given
    to them first, and the loop is asked only for new ones.
    """

    def __init__(self, checks: Callable[[Ask], list[Statement]], probed: Probed) -> None:
        self._checks = checks
        self._probed = probed
        self._asked = 0
        # In both queues, None says that the sender has ended.
        self._requests: queue.SimpleQueue[Request | None] = queue.SimpleQueue()
        self._replies: queue.SimpleQueue[Answer | NoAnswer | None] = queue.SimpleQueue()

    def exchange(self, answer: Answer | NoAnswer) -> Request | None:
        """The loop's turn ends with ``answer``. Returns its next request; None if there is none."""
        if self._probed.is_waiting:
            self._replies.put(answer)
        else:
            threading.Thread(target=self._check, daemon=True).start()
        request = self._requests.get()
        if request is not None:
            self._probed.is_waiting = True
        return request

    def abandon(self) -> None:
        """The loop has ended before the checks have."""
        self._replies.put(None)

    def _check(self) -> None:
        try:
            self._probed.statements = self._checks(self._ask)
        except _Abandoned:
            pass
        finally:
            self._requests.put(None)

    def _ask(self, request: Request) -> Answer | NoAnswer:
        answers = self._probed.answers
        self._asked += 1
        if self._asked > len(answers):
            self._requests.put(request)
            reply = self._replies.get()
            if reply is None:
                raise _Abandoned
            answers.append(reply)
        return answers[self._asked - 1]
