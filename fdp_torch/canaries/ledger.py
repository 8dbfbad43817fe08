"""Matching the optimizer's updates with the accountant's steps."""

from typing import Any

from fdp_torch.canaries.findings import Journal
from fdp_torch.canaries.state import Stateful


class Ledger(Stateful):
    """Reads an Opacus accountant's history, and never writes to it."""

    _saved = ("_before", "_read")

    def __init__(self, accountant: Any, journal: Journal) -> None:
        self._accountant, self._journal = accountant, journal
        self._before = self._read = self._total()

    def _total(self) -> int:
        return sum(steps for _, _, steps in self._accountant.history)

    def start(self, *, accounted: bool) -> None:
        """Call in the first step: a checkpoint loaded since attach brings steps of its own."""
        if self._total() - self._before not in (0, 1):
            self._before = self._read = self._total() - accounted

    @property
    def is_behind(self) -> bool:
        return self._total() - self._before < self._journal.step

    def take(self) -> tuple[float, float] | None:
        """The σ and rate that the accountant holds for the latest update; None if it has none."""
        if self.is_behind:
            return None
        total = self._total()
        fresh, self._read = total - self._read, total
        sigma, rate, _ = self._accountant.history[-1]
        if fresh > 1:
            self._journal.note(
                "over_accounting",
                f"the accountant took {fresh} steps for one update, so its ε may be too high.",
            )
            # They may stand for the parts of one large batch.
            rate *= fresh
        return float(sigma), min(1.0, float(rate))

    def check(self, slack: int = 0) -> None:
        """Every update so far must have been accounted, but for the last ``slack``."""
        updates, accounted = self._journal.step, max(0, self._total() - self._before)
        if accounted < updates - slack:
            self._journal.find(
                "accounting",
                f"the accountant has recorded {accounted} of {updates} updates, so its ε is too "
                "low; its step hook may have been replaced, or its state not restored",
            )
