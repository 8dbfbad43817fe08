"""The verdict on a run, a script, a trainer or a model, as `decide` returns it and users get it."""

import difflib
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

from fdp_torch.bounds import Bound
from fdp_torch.claims import Claim
from fdp_torch.claims.accountant import History
from fdp_torch.claims.promise import Promise
from fdp_torch.errors import InputError
from fdp_torch.results.as_run import AsRun
from fdp_torch.results.coverage import Coverage, untested_sentences
from fdp_torch.results.evidence import Evidence
from fdp_torch.results.findings import Finding
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import KINDS
from fdp_torch.results.record_scores import RecordScores
from fdp_torch.results.views import View
from fdp_torch.sequential.notes import Note
from fdp_torch.sequential.presented import Presented
from fdp_torch.sequential.result import AuditResult


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class RunReport(Presented):
    """The audit of a run, a script, a trainer or a model. ``print`` it for a few plain lines.

    Attributes:
        findings: the violations, earliest first.
        views: one for each attacker, the main one first. Empty if no step could be scored.
        significance: the chance of any false alarm.
        accepted: the violations that the user has set aside, each with the reason.
        gaps: what keeps the audit from passing even if it found nothing. Each has a ``code``
            and a ``text``.
        warnings: what may be a violation, but was not shown to be one. Each has a ``kind``.
        notes: what is worth knowing but no violation.
        coverage: each kind of fault, as passed, failed or not tested.
        unseen: what no check looks at, in this set-up or in any.
        steps: the steps that were seen.
        budget: a monitor's split of the significance over its parts.
        looks: each test that a monitor made of the scores so far, with its step, share and outcome.
        promise: what the run was held to: the claim, whom it is for, and against what change.
            Its ``source`` is "given", "target", "asked", or "accounted" if nobody has stated it.
        claim: the curve that it was held to, also where that is only accounted.
        epsilon_of_all_outputs: for one who sees all folds or trials, if they share records.
        as_run: `epsilon_as_run` with its ``delta``, its ``basis``, what it ``assumes``, and the
            ``run`` in words.
        seeded_noise: whether the noise was seen to follow a fixed seed. That is a condition on
            the ε, and changes neither the verdict nor the basis.
        settings: a monitor's options; empty for an audit from outside.
        records: the score of each record, from `audit_model`; None for any other audit.
    """

    findings: tuple[Finding, ...]
    views: tuple[View, ...]
    significance: float
    accepted: tuple[tuple[Finding, str], ...] = ()
    # Violations of their own, which take the place of the findings once all of those are accepted.
    withheld: tuple[Finding, ...] = ()
    gaps: tuple[Gap, ...] = ()
    warnings: tuple[Note, ...] = ()
    notes: tuple[str, ...] = ()
    coverage: tuple[Coverage, ...] = ()
    unseen: tuple[Note, ...] = ()
    steps: int = 0
    budget: dict[str, float] = field(default_factory=dict)
    looks: tuple[dict[str, Any], ...] = ()
    promise: Promise = field(default_factory=lambda: Promise(None))
    claim: Claim | None = None
    as_run: AsRun | None = None
    epsilon_of_all_outputs: float | None = None
    seeded_noise: bool = False
    settings: dict[str, Any] = field(default_factory=dict)
    records: RecordScores | None = None
    # The (σ, rate, steps) that were accounted.
    history: History = ()
    timeline: tuple[dict[str, float], ...] = ()
    one_step_pairs: int | None = None
    # An audit that learns more, as fdp-watch does from its further runs, adds it and decides anew.
    evidence: Evidence = field(default_factory=Evidence)

    @property
    def violated(self) -> bool:
        """Whether anything was found. False is no proof of privacy."""
        return bool(self.findings)

    @property
    def inconclusive(self) -> bool:
        """Whether nothing was found, but there is a `doubt`."""
        return not self.violated and bool(self.gaps)

    @property
    def doubt(self) -> str | None:
        """Why the audit means little even if it found nothing; None if it means what it says."""
        return self.gaps[0].text if self.gaps else None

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
        for look in self.looks:
            if look["violated"]:
                return int(look["samples_used"])
        return self.whole_run.samples_used if self.whole_run else 0

    @property
    def mu_lower(self) -> float:
        """The first view's lower bound on μ."""
        return self.whole_run.mu_lower if self.whole_run else 0.0

    @property
    def epsilon_lower(self) -> float:
        """The first view's lower bound on ε for a curve of any shape, at the level of its test."""
        return self.whole_run.epsilon_lower if self.whole_run else 0.0

    @property
    def bounds(self) -> tuple[Bound, ...]:
        """The first view's one-run and Clopper–Pearson bounds, each at 95%."""
        return self.whole_run.bounds if self.whole_run else ()

    def accepting(self, **reasons: str) -> "RunReport":
        """This report with some findings set aside, each by its name and for a stated reason.

        They are still shown, with their reasons, but no longer make the report a violation:
        ``report.accepting(not_poisson="Shuffling is accounted for in appendix B.")``. A violation
        that they do not explain, and that was left out beside them, is then reported.
        """
        require_reasons(reasons)
        found = {finding.check: finding for finding in (*self.withheld, *self.findings)}
        accepted = [(found[name], reason) for name, reason in reasons.items() if name in found]
        known = {*found, *(finding.check for finding, _ in self.accepted)}
        unused = [
            Note(f"The finding {name} is accepted, but was not made.", "unused_acceptance")
            for name in reasons
            if name not in known
        ]
        findings = tuple(each for each in self.findings if each.check not in reasons)
        withheld = tuple(each for each in self.withheld if each.check not in reasons)
        return replace(
            self,
            findings=findings or withheld,
            withheld=withheld if findings else (),
            accepted=(*self.accepted, *accepted),
            notes=(*self.notes, *unused),
        )


def require_reasons(reasons: Mapping[str, str]) -> None:
    """Refuse to accept a finding under an unknown name, or for no stated reason."""
    for name, reason in reasons.items():
        if name not in KINDS:
            advice = _nearest(name) or "a report gives it in brackets"
            raise InputError(f"no kind of finding is called {name!r}; {advice}")
        if not isinstance(reason, str) or not reason.strip():
            raise InputError(f"to accept {name}, give the reason in words")


def check_names(names: str | Iterable[str]) -> list[str]:
    """The checks that a user names, each once. An unknown name is refused.

    >>> check_names(["sensitivity, clipping", "sensitivity"])
    ['sensitivity', 'clipping']
    """
    entries = [names] if isinstance(names, str) or not isinstance(names, Iterable) else names
    checks = [name.strip() for entry in entries for name in str(entry).split(",")]
    for name in checks:
        if name not in KINDS:
            advice = _nearest(name) or f"the checks are {', '.join(sorted(KINDS))}"
            raise InputError(f"no check is called {name!r}; {advice}")
    return list(dict.fromkeys(checks))


def unmet_requirements(names: str | Iterable[str], coverage: Iterable[Coverage]) -> list[Gap]:
    """A gap that blocks a pass for each of the named checks that was not tested."""
    entries = {entry.check: entry for entry in coverage}
    gaps = []
    for name in check_names(names):
        entry = entries.get(name)
        if entry is None or entry.status == "not_tested":
            reason = entry.reason if entry else "this audit does not make it"
            text = f"the required check {name} was not tested: {reason}"
            gaps.append(Gap.failed(text, Code.REQUIRED))
    return gaps


def requiring(report: RunReport, names: str | Iterable[str]) -> RunReport:
    """The report, which is inconclusive if it found nothing and a named check was not tested."""
    return replace(report, gaps=(*report.gaps, *unmet_requirements(names, report.coverage)))


def _nearest(name: str) -> str | None:
    alike = difflib.get_close_matches(name, KINDS)
    return f"did you mean {' or '.join(alike)}?" if alike else None
