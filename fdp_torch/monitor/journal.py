"""The journal that keeps what a run's checks have said, from step to step and across a resume.

It judges nothing. Statements go in, and come out again as part of the evidence for `decide`.

A *departure* is a difference from textbook DP-SGD, which is a fault only if the promise forbids it.
A *symptom* is a finding that another one explains.
"""

import copy
import logging
from collections.abc import Iterator
from dataclasses import replace
from typing import Any

from fdp_torch.results.causes import diagnose
from fdp_torch.results.evidence import Fact, Sensitivity
from fdp_torch.results.findings import Departure, Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import KINDS
from fdp_torch.storage.stateful import Stateful

_log = logging.getLogger("fdp_torch")

# A stored finding is its fields after the kind, and then its sensitivity by step.
_STORED_FIELDS = 6


class Journal(Stateful):
    """Keeps the first statement of each kind, so that a lasting fault is reported once.

    Attributes:
        step: the logical steps so far.
        findings: the violations so far, earliest first, without those that are only symptoms.
        holds_departures: whether the promise may do without textbook DP-SGD. If not, each
            departure is entered as a finding.
        departures: those that are held back, by kind.
        notes, warnings: the text of each kind of remark.
        untested: the gap of each kind that a check has left open.
    """

    def __init__(self, *, is_live: bool = True) -> None:
        """A finding is logged at once only while the run ``is_live``."""
        self._is_live = is_live
        self.step = 0
        self.findings: tuple[Finding, ...] = ()
        self.holds_departures = False
        self.departures: dict[str, Departure] = {}
        self.notes: dict[str, str] = {}
        self.warnings: dict[str, str] = {}
        self.untested: dict[str, Gap] = {}
        self._fired: dict[str, Finding] = {}
        self._sensitivities: dict[str, dict[int, float]] = {}

    def has_found(self, kind: str) -> bool:
        return any(finding.check == kind for finding in self.findings)

    def has_fired(self, kind: str) -> bool:
        """Whether its check has fired: as a finding, as a symptom of one, or as a departure."""
        return kind in self._fired or kind in self.departures

    def enter(self, *statements: Statement) -> None:
        for statement in statements:
            self._enter(statement)

    def _enter(self, statement: Statement) -> None:
        match statement:
            case Departure(kind) if self.holds_departures:
                if not self.has_fired(kind):
                    self.departures[kind] = statement
            case Departure():
                self._enter_finding(statement.as_finding())
            case Finding():
                self._enter_finding(statement)
            case Remark(kind, message, warning):
                entries = self.warnings if warning else self.notes
                entries.setdefault(kind, f"At step {self.step}: {message}")
            case Untested(kind, gap):
                earlier = self.untested.get(kind)
                if earlier is None or (gap.blocks_pass and not earlier.blocks_pass):
                    self.untested[kind] = gap

    def _enter_finding(self, finding: Finding) -> None:
        kind = finding.check
        if finding.reach is not None:
            by_step = self._sensitivities.setdefault(kind, {})
            by_step[finding.step] = max(float(finding.reach), by_step.get(finding.step, 0.0))
        if kind in self._fired:
            return
        self.departures.pop(kind, None)
        self._fired[kind] = finding
        self.findings = diagnose(self._fired.values()).causes
        if self._is_live and self.has_found(kind):
            text = "privacy violation at step %d: %s"
            _log.warning(text, finding.step, finding.message, extra={"check": kind})

    def statements(self) -> Iterator[Fact]:
        """All that has been entered, as evidence."""
        yield from self._fired.values()
        yield from self.departures.values()
        for by_step in self._sensitivities.values():
            yield Sensitivity(tuple(by_step.items()))
        for kind, text in self.notes.items():
            yield Remark(kind, text)
        for kind, text in self.warnings.items():
            yield Remark(kind, text, warning=True)
        for kind, gap in self.untested.items():
            yield Untested(kind, gap)

    def saved_state(self) -> dict[str, Any]:
        symptoms = [each for each in self._fired.values() if each not in self.findings]
        return {
            "step": self.step,
            "findings": {each.check: self._stored(each) for each in self.findings},
            "notes": dict(self.notes),
            "warnings": dict(self.warnings),
            "untested": {
                kind: (gap.code.value, gap.text, gap.blocks_pass)
                for kind, gap in self.untested.items()
            },
            "explained": {each.check: self._stored(each) for each in symptoms},
            "departures": {kind: self._stored(each) for kind, each in self.departures.items()},
        }

    def _stored(self, finding: Finding) -> tuple[Any, ...]:
        """The usual remedy is left out, so that a later release may improve it."""
        kind = finding.check
        remedy = "" if finding.remedy == KINDS[kind].remedy else finding.remedy
        replay = copy.deepcopy(finding.replay)
        fields = finding.step, finding.message, replay, remedy, finding.reach, finding.rank
        return *fields, dict(self._sensitivities.get(kind, {}))

    def restore(self, state: dict[str, Any]) -> None:
        self.step = state["step"]
        self.notes = dict(state["notes"])
        self.warnings = dict(state["warnings"])
        self.untested = {kind: _stored_gap(entry) for kind, entry in state["untested"].items()}
        self.departures = {
            kind: Departure(kind, *entry[:_STORED_FIELDS])
            for kind, entry in state["departures"].items()
        }
        self._fired = {finding.check: finding for finding in stored_findings(state)}
        for kind, entry in state["explained"].items():
            self._fired.setdefault(kind, self._stored_symptom(kind, entry))
        self._sensitivities = {
            kind: dict(entry[_STORED_FIELDS])
            for kind, entry in (state["explained"] | state["findings"]).items()
            if not isinstance(entry, str) and len(entry) > _STORED_FIELDS
        }
        self.findings = diagnose(self._fired.values()).causes

    def _stored_symptom(self, kind: str, entry: Any) -> Finding:
        """Up to version 3, a state held only the kind of its cause."""
        if not isinstance(entry, str):
            return Finding(kind, *entry[:_STORED_FIELDS])
        cause = self._fired[entry]
        message = f'the check "{KINDS[kind].title}" failed'
        return Finding(kind, cause.step, message, rank=cause.rank + 1)


def stored_findings(state: dict[str, Any]) -> list[Finding]:
    """The findings in a journal's saved ``state``, of any version."""
    findings = []
    for place, (kind, entry) in enumerate(state["findings"].items()):
        finding = Finding(kind, *entry[:_STORED_FIELDS])
        # Up to version 3 they had no rank, and were stored in their order.
        findings.append(finding if len(entry) >= _STORED_FIELDS else replace(finding, rank=place))
    return findings


def _stored_gap(entry: Any) -> Gap:
    """Up to version 3, a state held only its text."""
    if isinstance(entry, str):
        return Gap.undecided(entry)
    code, text, blocks_pass = entry
    return Gap(Code(code), text, blocks_pass)
