"""What is asked of a run of the user's program, and what comes back.

The auditor pickles a `Task`. Inside the program's process, the task is given a `Host` and becomes a
`Session`, whose result is pickled in turn. The auditor gets the results of a run as an `Ending`.
"""

import itertools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, Generic, NoReturn, Protocol, TypeVar

from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.readers import Readers

Result = TypeVar("Result", covariant=True)


@dataclass(frozen=True, kw_only=True)
class Host:
    """The process in which the program runs.

    Attributes:
        patches: they last until the program has ended.
        stop: ends the program here and now.
        claim: says that this process has something to tell, so that its result is asked for.
        save: keeps a named part of the result, should the process be killed.
        next_number: counts the trainings of all of the run's processes, from 0.
        numbers_given: how many those have taken so far; 0 where there is only this process.
        say: shows the user a sentence.
        readers: the program's readers of data files; None in the real run.
    """

    patches: Patches
    stop: Callable[[], NoReturn]
    claim: Callable[[], None] = lambda: None
    save: Callable[[object, str], None] = lambda _result, _part: None
    next_number: Callable[[], int] = field(default_factory=lambda: itertools.count().__next__)
    numbers_given: Callable[[], int] = lambda: 0
    say: Callable[[str], None] = lambda _sentence: None
    readers: Readers | None = None


class Session(Protocol[Result]):
    """Follows one run."""

    def result(self, returned: object = None) -> Result:
        """Call once the program has ended, with what it has ``returned`` if it is a function."""
        ...


class Task(Protocol[Result]):
    """Plain values that say what to do in one run."""

    @property
    def purpose(self) -> str:
        """A few words for the user, which follow "further run 2,"."""
        ...

    def start(self, host: Host) -> Session[Result]: ...


@dataclass(frozen=True)
class Ending(Generic[Result]):
    """How a run ended.

    Attributes:
        results: one for each process that had something to tell.
        failure: how the program failed, in words that quote nothing of it; None if it did not.
        output: what a further run printed.
        is_timed_out: whether we ended it because it took too long.
    """

    results: tuple[Result, ...]
    failure: str | None = None
    output: str = ""
    is_timed_out: bool = False


Launch = Callable[[Task[Any]], Ending[Any]]
"""Makes one further run."""
