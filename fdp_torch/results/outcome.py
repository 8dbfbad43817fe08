"""What an audit of a run, a trainer or a trained model has found."""

from dataclasses import dataclass, field
from typing import Any, Literal

from fdp_torch.claims.promise import Promise
from fdp_torch.monitor.arithmetic import AsRun
from fdp_torch.results.coverage import Coverage, untested_sentences
from fdp_torch.results.findings import Finding
from fdp_torch.sequential.notes import Note
from fdp_torch.sequential.result import AuditResult

Sees = Literal["steps", "weights", "record_weights", "outputs"]

# The best informed attacker comes first.
SEES = {
    "steps": "every step",
    "weights": "the final weights",
    "record_weights": "the records in the weights",
    "outputs": "the outputs",
}


@dataclass(frozen=True, eq=False)
class View:
    """What one attacker gets.

    Attributes:
        sees: every step; the final weights, with gradient canaries or with canary records in them;
            or only the model's outputs.
        independence: whether the scores are exactly independent in a correct run.
        result: the audit of that attacker's scores.
    """

    sees: Sees
    independence: Literal["exact", "approximate"]
    result: AuditResult

    @classmethod
    def of_monitor(cls, score: str | None, result: AuditResult) -> "View":
        """The monitor's view. Its score "mean" keeps the real records' gradients."""
        return cls("steps", "approximate" if score == "mean" else "exact", result)

    def findings(self, step: int = 0) -> list[Finding]:
        """The rejection of the claim, if there was one."""
        message = (
            f"from {SEES[self.sees]}, the canaries are easier to tell apart than "
            f"{self.result.claim} allows (rejected after {self.result.samples_used:,} pairs)"
        )
        return [Finding("whole_run", step, message)] if self.result.violated else []


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Outcome:
    """The values of a `RunReport`.

    Attributes:
        findings: the violations, with the earliest or the cause first.
        accepted: those that the user has set aside, each with the reason.
        views: one for each attacker, the main one first. Empty if no step could be scored.
        significance: the chance of any false alarm.
        doubt: why the audit means little even if it found nothing; None if it means what it says.
        warnings: what may be a violation, but was not shown to be one. Each has a ``kind``.
        notes: what is worth knowing but no violation.
        coverage: each kind of fault, as passed, failed or not tested.
        unseen: what no check looks at, in this set-up or in any.
        steps: the steps that were seen.
        budget: a monitor's split of the significance over its parts.
        looks: a monitor's looks at the whole-run scores, each with its step, share and outcome.
        promise: whom the claim was for, and against what change; None for a record, added or not.
        as_run: `epsilon_as_run` with its ``delta``, its ``basis`` and the ``run`` in words.
        seeded_noise: whether the noise was seen to follow a fixed seed. That is a condition on
            the ε, and changes neither the verdict nor the basis.
        settings: a monitor's options; empty for an audit from outside.
    """

    findings: tuple[Finding, ...]
    views: tuple[View, ...]
    significance: float
    accepted: tuple[tuple[Finding, str], ...] = ()
    doubt: str | None = None
    warnings: tuple[Note, ...] = ()
    notes: tuple[str, ...] = ()
    coverage: tuple[Coverage, ...] = ()
    unseen: tuple[str, ...] = ()
    steps: int = 0
    budget: dict[str, float] = field(default_factory=dict)
    looks: tuple[dict[str, Any], ...] = ()
    promise: Promise | None = None
    as_run: AsRun | None = None
    seeded_noise: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    history: tuple[tuple[float, float, int], ...] = ()
    timeline: tuple[dict[str, float], ...] = ()
    one_step_pairs: int | None = None

    @property
    def violated(self) -> bool:
        """Whether anything was found. False is no proof of privacy."""
        return bool(self.findings)

    @property
    def inconclusive(self) -> bool:
        """Whether nothing was found, but there is a `doubt`."""
        return not self.violated and self.doubt is not None

    @property
    def epsilon_as_run(self) -> float | None:
        """The ε that can be shown for the run as it was measured; None if nothing can."""
        return self.as_run.epsilon if self.as_run else None

    @property
    def not_tested(self) -> tuple[str, ...]:
        """Sentences on each kind that was not tested, and how to enable it; then ``unseen``."""
        return (*untested_sentences(self.coverage), *self.unseen)

    @property
    def whole_run(self) -> AuditResult | None:
        """The first view's audit, with every bound. None only if no step could be scored."""
        return self.views[0].result if self.views else None

    @property
    def samples_used(self) -> int:
        """The pairs of canaries in the first look that rejected, or else in this one."""
        rejected = [look["samples_used"] for look in self.looks if look["violated"]]
        return rejected[0] if rejected else self.whole_run.samples_used if self.whole_run else 0

    @property
    def mu_lower(self) -> float:
        """The first view's lower bound on μ."""
        return self.whole_run.mu_lower if self.whole_run else 0.0
