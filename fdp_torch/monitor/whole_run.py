"""Looks at the whole-run scores: two sets of scores and a claim go in, a test's result comes out.

The scores change at every step, so each look is a new test. The n-th look of a kind, "reports" or
"online_looks", spends `nth_share` of that kind's part of the error budget.
"""

import dataclasses
from collections.abc import Mapping
from typing import Any

from torch import Tensor

from fdp_torch.claims import Claim
from fdp_torch.errors import require_count
from fdp_torch.monitor.budget import nth_share
from fdp_torch.results.findings import RANK_OF_SCORES, Finding, Remark, Statement
from fdp_torch.results.views import rejection_in_words
from fdp_torch.sequential.betting import Betting
from fdp_torch.sequential.caveats import holds_small_levels
from fdp_torch.sequential.method import EDITION
from fdp_torch.sequential.result import AuditResult
from fdp_torch.sequential.stored import audit_checked
from fdp_torch.storage.stateful import Stateful

ONLINE = "online_looks"
REPORT = "reports"
# The default looks fall on this step and its doublings. It sets their cost, and not their level.
_FIRST_LOOK = 10
_HANDED_OVER = Remark(
    "handed_over",
    "APT does not hold its level on a claim like this one, so the betting test took this look, "
    "and any later one like it.",
)


class WholeRunAudit(Stateful):
    """Keeps the steps that the canaries have been through, and the looks that were taken.

    Attributes:
        history: the (σ, rate, steps) so far, as accounted.
        looks: for each look its kind, step, significance, outcome and pairs.
    """

    _saved = ("history", "looks", "_passed_over", "_edition")

    def __init__(
        self, settings: dict[str, Any], budget: Mapping[str, float], look_every: int | None
    ) -> None:
        """``settings`` are those of `audit_checked`, but for the claim and the significance."""
        self._settings = settings
        self._budget = budget
        self._every = None if look_every is None else require_count("look_every", look_every)
        self.history: list[tuple[float, float, int]] = []
        self.looks: list[dict[str, Any]] = []
        self._passed_over: list[tuple[str, int]] = []
        self._edition = EDITION
        # No online look is due before this step. That saves counting the looks at every step.
        self._not_before = 0

    def add_step(self, sigma: float, rate: float) -> None:
        steps = 1
        if self.history and self.history[-1][:2] == (sigma, rate):
            steps += self.history.pop()[2]
        self.history.append((sigma, rate, steps))

    def is_due(self, step: int) -> bool:
        """Whether an online look falls on this step: by default 10, 20, 40 and so on."""
        if step >= self._not_before:
            taken = self.looks_before(ONLINE, step)
            self._not_before = self._every * (taken + 1) if self._every else _FIRST_LOOK * 2**taken
        return step >= self._not_before

    def looks_before(self, kind: str, step: int) -> int:
        """How many looks of this kind fell on earlier steps, with or without scores."""
        all_looks = {(look["kind"], look["step"]) for look in self.looks}
        all_looks.update(self._passed_over)
        return sum(its_kind == kind and its_step < step for its_kind, its_step in all_looks)

    def pass_over(self, kind: str, step: int) -> None:
        """Note a look for which there were no scores."""
        self._passed_over.append((kind, step))

    def look(
        self, sides: tuple[Tensor, Tensor], claim: Claim, kind: str, step: int
    ) -> tuple[AuditResult, list[Statement]]:
        """Test the members' and the others' scores. Repeating a look at one step costs nothing."""
        level = self._budget[kind] * nth_share(self.looks_before(kind, step) + 1)
        settings: dict[str, Any] = self._settings | {"claim": claim, "significance": level}
        statements: list[Statement] = []
        if not holds_small_levels(settings["method"], claim):
            # The choice rests on the claim and not on the scores, so it costs no significance.
            settings["method"] = Betting()
            statements.append(_HANDED_OVER)
        result = audit_checked(*sides, settings, self._edition)
        result = dataclasses.replace(result, members_score_higher=True)
        entry = {
            "kind": kind,
            "step": step,
            "significance": level,
            "violated": result.violated,
            "samples_used": result.samples_used,
        }
        if entry not in self.looks:
            self.looks.append(entry)
        if result.violated:
            message = rejection_in_words(result)
            statements.append(Finding("whole_run", step, message, rank=RANK_OF_SCORES))
        return result, statements
