"""Matching the optimizer's updates with the accountant's steps, and asking it for its ε."""

import copy
import warnings
from typing import Any

from fdp_torch.errors import InputError
from fdp_torch.monitor.journal import Journal
from fdp_torch.results.findings import Remark
from fdp_torch.storage.stateful import Stateful

# Some accountants take a second for each (σ, rate), so a schedule is asked about its start.
_MOST_PHASES = 4


class AccountantReader(Stateful):
    """Reads an Opacus accountant's history, and never writes to it."""

    _saved = ("_before", "_read")

    def __init__(self, accountant: Any, journal: Journal) -> None:
        if not isinstance(getattr(accountant, "history", None), list):
            raise InputError("accountant must be an Opacus accountant, such as engine.accountant")
        self._accountant, self._journal = accountant, journal
        self._before = self._read = self.total
        self.is_slow = type(accountant).__name__ in ("PRVAccountant", "RDPAccountant")

    @property
    def total(self) -> int:
        return sum(steps for _, _, steps in self._accountant.history)

    @property
    def accounted(self) -> int:
        """The steps that it has recorded since the audit began."""
        return max(0, self.total - self._before)

    def start(self, *, accounted: bool) -> None:
        """Call in the first step: a checkpoint loaded since attach brings steps of its own."""
        if self.total - self._before not in (0, 1):
            self._before = self._read = self.total - accounted

    def start_new_round(self) -> None:
        """Take the updates so far as accounted elsewhere."""
        self._before, self._read = self.total - self._journal.step, self.total
        message = (
            "a new accountant took over. Its ε covers its own round alone; the canaries are held "
            "to all rounds together."
        )
        self._journal.enter(Remark("new_accountant", message))

    def take(self) -> tuple[float, float] | None:
        """The σ and rate that the accountant holds for the latest update; None if it has none."""
        if self.accounted < self._journal.step:
            return None
        fresh, self._read = self.total - self._read, self.total
        sigma, rate, _ = self._accountant.history[-1]
        if fresh > 1:
            message = f"the accountant took {fresh} steps for one update, so its ε may be too high."
            self._journal.enter(Remark("over_accounting", message))
            # They may stand for the parts of one large batch.
            rate *= fresh
        return float(sigma), min(1.0, float(rate))

    def history(self) -> list[tuple[float, float, int]]:
        entries = self._accountant.history[:_MOST_PHASES]
        return [(float(sigma), min(1.0, float(rate)), int(steps)) for sigma, rate, steps in entries]

    def epsilon(self, history: list[tuple[float, float, int]], delta: float) -> float:
        twin = copy.copy(self._accountant)
        twin.history = list(history)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return float(twin.get_epsilon(delta))
