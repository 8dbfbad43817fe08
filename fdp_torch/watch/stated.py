"""Noting what a program states about its privacy, as it runs.

It states a *target* by calibrating its noise for one, and it *asks* when it reads an accountant's
ε. `Listener` wraps Opacus's functions to note both, and changes no result. What comes out is plain
data, which can leave its process, and from which `watch.promises` chooses the promise.
"""

import contextlib
import inspect
import itertools
import os
import re
import sys
from collections import deque
from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import Any, NamedTuple

from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.adapters.opacus.targets import SEARCH_MODULE, Target, Targets, can_be_promised
from fdp_torch.claims.accountant import History
from fdp_torch.instrument.patches import Patches

# Stands for an accountant in any process: the process's id, and a number within it.
Token = tuple[int, int]

# Of each kind of statement, only so many of the latest are kept.
_MOST_KEPT = 4_096
# The modules whose frames stand between a caller and an accountant.
_IN_BETWEEN = ("opacus.", Patches.__module__, __name__)
# The number right after a word for ε, or else the next with decimals, which is no count of rounds.
_FIGURE = re.compile(
    r"(?:epsilon|(?<![a-z])eps|[εϵ]|privacy|budget)[a-z_]*"
    r"(?:\W{0,5}(\d+(?:\.\d+)?)|.{0,60}?(\d+\.\d+))",
    re.IGNORECASE,
)
# Longer output is no line about ε, and is not searched.
_LONGEST_LINE = 2_000


class Answer(NamedTuple):
    """The ε at ``delta`` that an accountant gave the program, when it held this ``history``.

    ``later`` is its history in the end, which is longer if the program has trained on.
    """

    epsilon: float
    delta: float
    history: History
    later: History = ()


@dataclass
class Stated:
    """What a program has stated for one DP optimizer."""

    target: Target | None = None
    accountant: Token | None = None


@dataclass(frozen=True)
class Said:
    """What one process has stated apart from its targets.

    Attributes:
        answers: the latest of each accountant, in the order in which they were given.
        figures: the numbers, as they were written, that its output and its command give for an ε.
            They reach no report.
    """

    answers: dict[Token, Answer] = field(default_factory=dict)
    figures: frozenset[str] = frozenset()


def history_of(accountant: object) -> History:
    """Its (σ, rate, steps); empty if it keeps no such rows."""
    try:
        rows = getattr(accountant, "history", ())
        return tuple((float(sigma), float(rate), int(steps)) for sigma, rate, steps in rows)
    except (TypeError, ValueError):
        return ()


class Listener:
    """Notes a program's targets, its accountants' answers, and the figures that it prints for ε.

    Attributes:
        targets: those of its searches for σ.
        on_answer: is called whenever the program has read an accountant's ε.
    """

    def __init__(self, patches: Patches, guarded: Callable[..., None]) -> None:
        """``guarded(work, *arguments)`` does some work of ours, and keeps its errors to itself."""
        self._patches = patches
        self._guarded = guarded
        self.targets = Targets()
        self.targets.listen(patches)
        self._line = ""
        self._tokens = WeakIdKeyDictionary()
        self._numbers = itertools.count()
        self.on_answer: Callable[[], object] = lambda: None
        self._answers: dict[Token, tuple[object, Answer]] = {}
        self._figures: deque[str] = deque(maxlen=_MOST_KEPT)
        patches.after_import("opacus.accountants", self._wrap_accountants)

    def said(self) -> Said:
        answers = {
            token: answer._replace(later=history_of(accountant))
            for token, (accountant, answer) in list(self._answers.items())
        }
        return Said(answers, frozenset(self._figures))

    def token_of(self, accountant: object) -> Token:
        if accountant not in self._tokens:
            self._tokens[accountant] = (os.getpid(), next(self._numbers))
        token: Token = self._tokens[accountant]
        return token

    def _wrap_accountants(self, accountants: ModuleType) -> None:
        for name in "get_epsilon", "get_privacy_spent":
            self._patches.wrap_in_family(accountants.IAccountant, name, self._ask)
        self._note_figures(" ".join(sys.argv[1:]) + "\n")
        for stream in sys.stdout, sys.stderr:
            # Not every stream takes an attribute.
            with contextlib.suppress(AttributeError, TypeError):
                self._patches.wrap(stream, "write", self._write)

    def _ask(
        self, original: Callable[..., Any], accountant: object, *args: object, **kwargs: object
    ) -> Any:
        result = original(accountant, *args, **kwargs)
        if _is_called_by_the_program():
            delta = args[0] if args else kwargs.get("delta")
            self._guarded(self._note_answer, accountant, result, delta)
        return result

    def _note_answer(self, accountant: object, result: Any, delta: Any) -> None:
        try:
            # get_privacy_spent also returns the Rényi order.
            epsilon = float(result[0] if isinstance(result, tuple) else result)
            answer = Answer(epsilon, float(delta), history_of(accountant))
        except (TypeError, ValueError):
            return
        token = self.token_of(accountant)
        self._answers.pop(token, None)
        if answer.history and can_be_promised(answer.epsilon, answer.delta):
            self._answers[token] = (accountant, answer)
        if len(self._answers) > _MOST_KEPT:
            del self._answers[next(iter(self._answers))]
        self.on_answer()

    def _write(self, original: Callable[..., object], *args: object, **kwargs: object) -> object:
        if args and isinstance(args[0], str) and len(args[0]) <= _LONGEST_LINE:
            self._note_figures(args[0])
        return original(*args, **kwargs)

    def _note_figures(self, text: str) -> None:
        """``print`` writes each of its arguments by itself, so a line may come in pieces."""
        ended, _, rest = (self._line + text).replace("\r", "\n").rpartition("\n")
        self._line = rest[-_LONGEST_LINE:]
        self._figures.extend(first or second for first, second in _FIGURE.findall(ended))


def _is_called_by_the_program() -> bool:
    """Whether an accountant is being asked neither by Opacus's search for σ nor by the audit."""
    frame = inspect.currentframe()
    while frame is not None:
        module = str(frame.f_globals.get("__name__"))
        if module == SEARCH_MODULE:
            return False
        if not module.startswith(_IN_BETWEEN):
            return not module.startswith("fdp_torch.")
        frame = frame.f_back
    return False
