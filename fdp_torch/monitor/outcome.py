"""What the monitor found in a run."""

from dataclasses import dataclass, field
from typing import Any

from fdp_torch.monitor.coverage import Coverage, untested_sentences
from fdp_torch.monitor.findings import Finding
from fdp_torch.sequential.notes import Note
from fdp_torch.sequential.result import AuditResult


@dataclass(frozen=True, kw_only=True, eq=False)
class RunOutcome:
    """The audit of a run so far.

    Attributes:
        findings: the violations, earliest first.
        warnings: what may be a violation, but was not shown to be one. Each has a ``kind``.
        notes: what is odd but no violation. Each has a ``kind``.
        coverage: each kind of fault, as passed, failed or not tested.
        unseen: what no check looks at, in this set-up or in any.
        whole_run: the audit of the canaries' scores, at this report's share of the significance.
            None only if no step was ever noised.
        significance: the chance of any false alarm in the whole run.
        budget: its split over the parts.
        looks: every look at the whole-run scores, with its step, share and outcome.
    """

    findings: tuple[Finding, ...]
    warnings: tuple[Note, ...]
    notes: tuple[Note, ...]
    coverage: tuple[Coverage, ...]
    unseen: tuple[str, ...]
    steps: int
    whole_run: AuditResult | None
    significance: float
    budget: dict[str, float]
    looks: tuple[dict[str, Any], ...]
    settings: dict[str, Any] = field(repr=False)
    history: tuple[tuple[float, float, int], ...] = field(repr=False)
    timeline: tuple[dict[str, float], ...] = field(repr=False)
    one_step_pairs: int | None = field(repr=False)

    @property
    def violated(self) -> bool:
        """Whether anything was found. False is no proof of privacy."""
        return bool(self.findings)

    @property
    def not_tested(self) -> tuple[str, ...]:
        """Sentences on each kind that was not tested, and how to enable it; then ``unseen``."""
        return (*untested_sentences(self.coverage), *self.unseen)

    @property
    def inconclusive(self) -> bool:
        """Whether nothing was found because no step could be scored."""
        return self.whole_run is None and not self.findings

    @property
    def samples_used(self) -> int:
        """The pairs of canaries in the first look that rejected, or else in this one."""
        rejected = [look["samples_used"] for look in self.looks if look["violated"]]
        return rejected[0] if rejected else self.whole_run.samples_used if self.whole_run else 0

    @property
    def mu_lower(self) -> float:
        """The lower bound on μ for the steps so far."""
        return self.whole_run.mu_lower if self.whole_run else 0.0
