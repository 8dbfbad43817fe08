"""Reading an Opacus accountant: what it was told of each update, and the ε that it states.

Only its ``history`` of (σ, rate, steps) is read, and nothing is ever written to it.
"""

import copy
import warnings
from typing import TYPE_CHECKING

from fdp_torch.claims.accountant import History
from fdp_torch.errors import InputError
from fdp_torch.monitor.journal import Journal
from fdp_torch.results.findings import Remark
from fdp_torch.storage.stateful import Stateful

if TYPE_CHECKING:
    from opacus.accountants import IAccountant

# Some accountants take a second for each (σ, rate), so a schedule is asked about its start.
_MOST_PHASES = 4


class AccountantReader(Stateful):
    """Matches the accountant's steps with the updates that the ``journal`` counts.

    Attributes:
        is_slow: whether a question takes so long that it should wait for the report.
    """

    _saved = (("_steps_before", "before"), ("_steps_read", "read"))

    def __init__(self, accountant: "IAccountant", journal: Journal) -> None:
        if not isinstance(getattr(accountant, "history", None), list):
            raise InputError("accountant must be an Opacus accountant, such as engine.accountant")
        self._accountant = accountant
        self._journal = journal
        # Its total when the audit began, and when `take` was last called.
        self._steps_before = self.total
        self._steps_read = self.total
        self.is_slow = type(accountant).__name__ in ("PRVAccountant", "RDPAccountant")

    @property
    def total(self) -> int:
        """All steps that it has recorded."""
        return sum(steps for _, _, steps in self._accountant.history)

    @property
    def accounted(self) -> int:
        """The steps that it has recorded since the audit began."""
        return max(0, self.total - self._steps_before)

    def earlier(self) -> History:
        """The (σ, rate, steps) that it held when the audit began."""
        rows = []
        left = self._steps_before
        for sigma, rate, steps in self._accountant.history:
            if min(steps, left) > 0:
                rows.append((float(sigma), min(1.0, float(rate)), int(min(steps, left))))
            left -= steps
        return tuple(rows)

    def start(self, *, has_had_its_turn: bool) -> None:
        """Call in the first step: a checkpoint loaded since attach brings steps of its own."""
        if self.total - self._steps_before not in (0, 1):
            self._steps_before = self.total - 1 if has_had_its_turn else self.total
            self._steps_read = self._steps_before

    def start_new_round(self) -> None:
        """Take the updates so far as accounted elsewhere."""
        self._steps_before = self.total - self._journal.step
        self._steps_read = self.total
        message = (
            "a new accountant took over. Its ε covers its own round alone; the canaries are held "
            "to all rounds together."
        )
        self._journal.enter(Remark("new_accountant", message))

    def take(self) -> tuple[float, float] | None:
        """The σ and rate that the accountant holds for the latest update; None if it has none."""
        if self.accounted < self._journal.step:
            return None
        total = self.total
        fresh = total - self._steps_read
        self._steps_read = total
        sigma, rate, _ = self._accountant.history[-1]
        if fresh > 1:
            message = f"the accountant took {fresh} steps for one update, so its ε may be too high."
            self._journal.enter(Remark("over_accounting", message))
            # They may stand for the parts of one large batch.
            rate *= fresh
        return float(sigma), min(1.0, float(rate))

    def history(self) -> list[tuple[float, float, int]]:
        """The (σ, rate, steps) that it has recorded, or the start of a long schedule."""
        entries = self._accountant.history[:_MOST_PHASES]
        return [(float(sigma), min(1.0, float(rate)), int(steps)) for sigma, rate, steps in entries]

    def epsilon(self, history: list[tuple[float, float, int]], delta: float) -> float:
        """The ε that a copy of the accountant states for this ``history``."""
        duplicate = copy.copy(self._accountant)
        duplicate.history = list(history)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return float(duplicate.get_epsilon(delta))
