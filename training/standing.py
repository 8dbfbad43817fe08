"""Where a run stands as it goes: the ε spent, the audit's bound so far, and what was found."""

import time
from dataclasses import dataclass

import fdp_torch as fdp
from fdp_torch.canaries.mu_over_steps import central_mu_lower
from fdp_torch.outside.unfinished_run import scores_in

from .budget import Budget

_FIRST_BOUND_AT = 10
_SECONDS_BETWEEN_BOUNDS = 60
# All bounds together may take this many seconds, and this share of the run's time.
_FREE_SECONDS = 1.0
_SHARE_OF_TIME = 0.01


@dataclass(frozen=True)
class Bound:
    """The audit's lower bounds after ``step``, each at 95% confidence."""

    step: int
    epsilon: float
    mu: float


@dataclass(frozen=True, kw_only=True)
class Standing:
    """A run after ``step``.

    Attributes:
        epsilon: spent so far.
        bound: the latest one, which may be of an earlier step.
        verdict: a few words on the audit so far.
        findings: a sentence on each, with its cause.
    """

    step: int
    epsilon: float
    bound: Bound | None
    verdict: str
    findings: tuple[str, ...]


class Observer:
    """Reads a run's `Standing` from its plan and its monitor, and changes neither.

    A bound is for display. It tests no claim, so it spends none of the audit's significance.
    """

    def __init__(self, monitor: fdp.Monitor, budget: Budget) -> None:
        self._monitor = monitor
        self._budget = budget
        self._bound: Bound | None = None
        self._began = time.monotonic()
        self._tried_at = self._began
        self._next_step = _FIRST_BOUND_AT
        self._seconds_taken = 0.0

    def standing(self, step: int) -> Standing:
        findings = self._monitor.findings
        sentences = [f"Violation at step {each.step}: {each.message}" for each in findings]
        verdict = self._monitor.status
        overspent_at = self._budget.overspent_at
        if findings:
            verdict += f" ({findings[0].check})"
        elif overspent_at is not None and step >= overspent_at:
            # The monitor enters its own finding at its next look.
            verdict = f"OVER BUDGET since step {overspent_at}"
            sentences = [f"Step {overspent_at} spent more than {self._budget.claim} allows"]
        return Standing(
            step=step,
            epsilon=self._budget.spent(step),
            bound=self._bound,
            verdict=verdict,
            findings=tuple(sentences),
        )

    def update_bound(self, step: int) -> None:
        """Take a new bound after four times the steps, or after a minute, if time allows."""
        now = time.monotonic()
        is_due = step >= self._next_step or now - self._tried_at >= _SECONDS_BETWEEN_BOUNDS
        allowed = _FREE_SECONDS + _SHARE_OF_TIME * (now - self._began)
        if not is_due or self._seconds_taken > allowed:
            return
        self._bound = self._measure(step) or self._bound
        self._next_step = 4 * step
        self._tried_at = time.monotonic()
        self._seconds_taken += self._tried_at - now

    def _measure(self, step: int) -> Bound | None:
        """None if there is nothing to bound, as before any step is scored."""
        try:
            scores = scores_in(self._monitor.state_dict())
            result = fdp.audit(
                scores.in_scores,
                scores.out_scores,
                claim=fdp.AccountantClaim(scores.about["history"]),
                method=fdp.Betting(),
                delta=self._budget.delta,
            )
            mu = central_mu_lower(result.in_scores, result.out_scores, result.seed)
            return Bound(step, result.audited_epsilon or 0.0, mu)
        except fdp.InputError:
            return None
