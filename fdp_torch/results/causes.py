"""Telling causes from symptoms: one fault often trips several checks, and is reported once."""

from collections.abc import Iterable
from dataclasses import dataclass

from fdp_torch.results.findings import Finding
from fdp_torch.results.kinds import KINDS


@dataclass(frozen=True)
class Diagnosis:
    """What a set of findings comes to.

    Attributes:
        causes: the findings to report, one of each kind, earliest first.
        symptoms: each kind that is not reported, with the kind of the cause that explains it.
    """

    causes: tuple[Finding, ...]
    symptoms: dict[str, str]


def diagnose(findings: Iterable[Finding]) -> Diagnosis:
    """Sort out ``findings``, given in any order. Only an earlier finding explains a later one."""
    causes: dict[str, Finding] = {}
    symptoms: dict[str, str] = {}
    for finding in sorted(findings, key=_precedence):
        kind = finding.check
        if kind in causes or kind in symptoms:
            continue
        explanations = [cause for cause in KINDS[kind].symptom_of if cause in causes]
        if explanations:
            symptoms[kind] = explanations[0]
        else:
            causes[kind] = finding
    return Diagnosis(tuple(causes.values()), symptoms)


def _precedence(finding: Finding) -> tuple[int, int, str, str]:
    """The last two entries only break ties, so that the order of arrival never does."""
    return finding.step, finding.rank, finding.check, finding.message
