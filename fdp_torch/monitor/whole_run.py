"""Looks at the whole-run scores, each paid for from the error budget."""

from typing import Any

from torch import Tensor

from fdp_torch.claims import Claim
from fdp_torch.errors import require_count
from fdp_torch.monitor.budget import nth_share
from fdp_torch.monitor.journal import Journal
from fdp_torch.results.findings import RANK_OF_SCORES, Finding, Remark
from fdp_torch.results.views import rejection_in_words
from fdp_torch.sequential.betting import Betting
from fdp_torch.sequential.caveats import holds_small_levels
from fdp_torch.sequential.method import EDITION
from fdp_torch.sequential.result import AuditResult
from fdp_torch.sequential.stored import audit_checked
from fdp_torch.storage.stateful import Stateful

_FIRST_LOOK = 10


class WholeRunAudit(Stateful):
    """The scores change at every step, so each look is a new test and takes a new share.

    Attributes:
        history: the (σ, rate, steps) that the canaries have been through, as accounted.
        looks: one record a look.
    """

    _saved = ("history", "looks", "_passed_over", "_edition")

    def __init__(
        self,
        settings: dict[str, Any],
        budget: dict[str, float],
        look_every: int | None,
        journal: Journal,
    ) -> None:
        self._settings, self._budget, self._journal = settings, budget, journal
        self._every = None if look_every is None else require_count("look_every", look_every)
        self.history: list[tuple[float, float, int]] = []
        self.looks: list[dict[str, Any]] = []
        self._passed_over: list[tuple[str, int]] = []
        self._edition = EDITION

    def record(self, sigma: float, rate: float) -> None:
        repeats = (
            self.history.pop()[2] if self.history and self.history[-1][:2] == (sigma, rate) else 0
        )
        self.history.append((sigma, rate, repeats + 1))

    def is_due(self) -> bool:
        """Whether an online look falls on this step: by default 10, 20, 40 and so on."""
        if self._journal.has_found("whole_run"):
            return False
        taken = self.looks_before("online_looks")
        due = self._every * (taken + 1) if self._every else _FIRST_LOOK * 2**taken
        return self._journal.step >= due

    def looks_before(self, kind: str) -> int:
        """How many looks of this kind fell on earlier steps, with or without scores."""
        all_looks = {*self._passed_over, *((look["kind"], look["step"]) for look in self.looks)}
        return sum(own == kind and step < self._journal.step for own, step in all_looks)

    def pass_over(self, kind: str) -> None:
        """Note a look for which there were no scores."""
        self._passed_over.append((kind, self._journal.step))

    def look(self, in_scores: Tensor, out_scores: Tensor, claim: Claim, kind: str) -> AuditResult:
        """Test the scores on the share ``kind``. Repeating a look at one step costs nothing."""
        step = self._journal.step
        level = self._budget[kind] * nth_share(self.looks_before(kind) + 1)
        settings: dict[str, Any] = self._settings | {"claim": claim, "significance": level}
        if not holds_small_levels(settings["method"], claim):
            # The choice rests on the claim and not on the scores, so it costs no significance.
            settings["method"] = Betting()
            message = (
                "APT does not hold its level on a claim like this one, so the betting test took "
                "this look, and any later one like it."
            )
            self._journal.enter(Remark("handed_over", message))
        result = audit_checked(in_scores, out_scores, settings, self._edition)
        record = {
            "kind": kind,
            "step": step,
            "significance": level,
            "violated": result.violated,
            "samples_used": result.samples_used,
        }
        if record not in self.looks:
            self.looks.append(record)
        if result.violated:
            message = rejection_in_words(result)
            self._journal.enter(Finding("whole_run", step, message, rank=RANK_OF_SCORES))
        return result
