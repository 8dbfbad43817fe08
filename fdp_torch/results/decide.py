"""The one builder of verdicts: a promise and the evidence go in, and a `RunReport` comes out.

`decide` is pure, and the order of the statements changes only the order in which notes are
listed. There is a violation if any finding stands. Otherwise the audit is inconclusive if any gap
blocks a pass, and else it has found no violation.

A *gap* is the reason why something was not tested. A *departure* is a way in which a run is not
textbook DP-SGD, and a *release* is a series of noised values, such as one training's gradients.
"""

from collections.abc import Collection, Iterable, Mapping
from dataclasses import replace

from fdp_torch.accounting.ledger import promise_as_held
from fdp_torch.claims import Claim
from fdp_torch.claims.promise import Promise, promised_delta
from fdp_torch.errors import InputError
from fdp_torch.results.arithmetic import hold_to_claim, hold_to_further_claim
from fdp_torch.results.as_run import epsilon_as_run, open_premises
from fdp_torch.results.causes import diagnose
from fdp_torch.results.claims import claim_to_hold, large_delta, promises_nothing
from fdp_torch.results.coverage import Coverage, derive_coverage
from fdp_torch.results.departures import forbidden_departures
from fdp_torch.results.evidence import Evidence, FurtherClaim, Suspect, Withheld
from fdp_torch.results.findings import Departure, Finding, Remark, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import BESIDE_THE_ARITHMETIC
from fdp_torch.results.releases import accounted_claim, epsilon_of_all_outputs
from fdp_torch.results.run_report import RunReport
from fdp_torch.sequential.notes import Note

# These test the promise itself, so their gaps need no check's name in front.
_OF_THE_PROMISE = ("promise", "whole_run")
# These gaps are not worded as a check that "could not run".
_NO_FAILURE = (Code.NOT_OFFERED, Code.UNDECIDED, Code.UNSETTLED, Code.NO_POWER)


def decide(
    promise: Promise, evidence: Evidence, accepted: Mapping[str, str] | None = None
) -> RunReport:
    """Give the verdict, the ε as run, and how firm that ε is.

    Args:
        promise: with a claim that no longer changes, as `as_it_stands` gives it. Without
            a claim, the run is held to the curve of its accounted steps.
        evidence: all that the audit has gathered.
        accepted: kinds of finding that the user sets aside, each with the reason.
    """
    promise = promise_as_held(promise, evidence.releases)
    try:
        claim = _claim_of(promise, evidence)
    except InputError as error:
        claim = None
        concluded = evidence.adding(Untested("promise", unreadable_claim(error)))
    else:
        concluded = _with_conclusions(promise, claim, evidence)

    diagnosis = diagnose(concluded.all_of(Finding))
    coverage = derive_coverage(concluded, diagnosis)
    gaps = _blocking_gaps(concluded, coverage)
    as_run = None
    of_all_outputs = None
    if claim is not None:
        premises = open_premises(concluded, gaps)
        delta = promised_delta(claim, evidence.delta) or evidence.delta
        as_run = epsilon_as_run(concluded, diagnosis.causes, premises, delta, promise.neighbours)
        if as_run and as_run.basis != "lower bound":
            of_all_outputs = epsilon_of_all_outputs(evidence.releases, delta, promise.neighbours)
    warnings = _notes(concluded, warning=True)
    if diagnosis.causes:
        warnings += _failed_runs(concluded)
    report = RunReport(
        findings=diagnosis.causes,
        withheld=_withheld(concluded, diagnosis.causes),
        gaps=gaps,
        coverage=coverage,
        as_run=as_run,
        warnings=warnings,
        notes=_notes(concluded, warning=False),
        promise=promise,
        claim=claim,
        epsilon_of_all_outputs=of_all_outputs,
        evidence=evidence,
        views=evidence.views,
        unseen=evidence.unseen,
        steps=evidence.steps,
        significance=evidence.significance,
        seeded_noise=evidence.seeded_noise,
        history=evidence.accounted,
        **vars(evidence.log),
    )
    reasons = accepted or {}
    return report.accepting(**reasons)


def alarms(promise: Promise, evidence: Evidence) -> list[Finding]:
    """What `decide` would find by arithmetic, for a look during the run. It computes no ε as run.

    Raises:
        InputError: if the claim cannot be read.
    """
    promise = promise_as_held(promise, evidence.releases)
    claim = _claim_of(promise, evidence)
    return _with_conclusions(promise, claim, evidence).all_of(Finding)


def unreadable_claim(error: InputError) -> Gap:
    return Gap.failed(f"no claim was tested, because {error}", Code.NO_CLAIM)


def _claim_of(promise: Promise, evidence: Evidence) -> Claim | None:
    if promise.claim is None and len(evidence.releases) > 1:
        return accounted_claim(evidence.releases, evidence.delta)
    return claim_to_hold(promise, evidence.accounted, evidence.delta)


def _with_conclusions(promise: Promise, claim: Claim | None, evidence: Evidence) -> Evidence:
    """The evidence, with all that follows from holding it to the claim."""
    rejections = [view.rejection(evidence.steps) for view in evidence.views]
    evidence = evidence.adding(*filter(None, rejections))
    evidence = _with_forbidden_departures(promise, evidence)
    if claim is not None and (gap := promises_nothing(claim, evidence.delta)):
        evidence = evidence.adding(gap)
        if evidence.releases:
            evidence = evidence.adding(Untested("promise", gap))
    elif claim is not None and evidence.releases:
        evidence = evidence.adding(*hold_to_claim(claim, promise, evidence))
        evidence = _with_warning_on_delta(claim, evidence)

    found = {finding.check for finding in evidence.all_of(Finding)}
    for suspect in evidence.all_of(Suspect):
        if not found.isdisjoint([*_OF_THE_PROMISE, suspect.cause.check]):
            evidence = evidence.adding(suspect.cause, *suspect.hides)
    # A run with the wrong noise or batches would break every claim that was made for a sound one.
    if evidence.releases and found <= BESIDE_THE_ARITHMETIC:
        for further in evidence.all_of(FurtherClaim):
            evidence = evidence.adding(
                *hold_to_further_claim(further, promise.neighbours, evidence)
            )
    return evidence


def _with_warning_on_delta(claim: Claim, evidence: Evidence) -> Evidence:
    """A monitor warns of a large δ itself, but a script may name its δ only after training."""
    delta = promised_delta(claim, evidence.delta)
    warning = large_delta(delta, min(release.records for release in evidence.releases))
    if warning is None or any(each.kind == warning.kind for each in evidence.all_of(Remark)):
        return evidence
    return evidence.adding(warning)


def _withheld(evidence: Evidence, causes: Collection[Finding]) -> tuple[Finding, ...]:
    """The violations that are not among the ``causes``, and that none of them explains."""
    withheld = [each.finding for each in evidence.all_of(Withheld)]
    # A release that is inferred from the records' moves owes something to their clipping too.
    if not evidence.is_inferred and all(each.check in BESIDE_THE_ARITHMETIC for each in causes):
        withheld += [each for each in evidence.all_of(Finding) if each.check == "promise"]
    return diagnose(withheld).causes


def _with_forbidden_departures(promise: Promise, evidence: Evidence) -> Evidence:
    """The evidence, with a finding in the place of each departure that the promise forbids."""
    runs = [release.measured.run for release in evidence.releases]
    if not runs or not evidence.accounted:
        return evidence
    _, rate, _ = evidence.accounted[-1]
    is_correlated = any(run.correlated_noise for run in runs)
    departures = evidence.all_of(Departure)
    findings = forbidden_departures(departures, promise.claim, rate, is_correlated=is_correlated)
    kinds = {finding.check for finding in findings}
    forbidden = [departure for departure in departures if departure.check in kinds]
    others = [each for each in evidence.statements if each not in forbidden]
    return replace(evidence, statements=(*others, *findings))


def _blocking_gaps(evidence: Evidence, coverage: Iterable[Coverage]) -> tuple[Gap, ...]:
    """One gap for each reason: those of the whole audit, then the checks', then the promise's."""
    of_the_audit = [gap for gap in evidence.all_of(Gap) if gap.blocks_pass]
    of_the_audit.sort(key=lambda gap: (list(Code).index(gap.code), gap.text))
    as_shown = {gap: gap for gap in of_the_audit}
    for entry in sorted(coverage, key=lambda entry: entry.check in _OF_THE_PROMISE):
        gap = entry.gap
        if gap is None or not gap.blocks_pass:
            continue
        text = gap.text
        if entry.check not in _OF_THE_PROMISE and gap.code not in _NO_FAILURE:
            text = f'the check "{entry.title}" could not run: {text}'
        as_shown.setdefault(gap, replace(gap, text=text))
    return tuple(as_shown.values())


def _notes(evidence: Evidence, *, warning: bool) -> tuple[Note, ...]:
    remarks = [remark for remark in evidence.all_of(Remark) if remark.warning == warning]
    return tuple(Note(remark.message, remark.kind) for remark in dict.fromkeys(remarks))


def _failed_runs(evidence: Evidence) -> tuple[Note, ...]:
    """A verdict of violation names no gap, but the reader should still learn that the run died."""
    texts = sorted({gap.text for gap in evidence.all_of(Gap) if gap.code is Code.RUN_FAILED})
    return tuple(Note(f"{text[0].upper()}{text[1:]}.", "failed_run") for text in texts)
