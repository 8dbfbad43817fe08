"""One report from the real run and the further ones."""

import dataclasses
from collections.abc import Sequence

from fdp_torch.monitor.journal import Journal
from fdp_torch.report.run_report import RunReport
from fdp_torch.results.coverage import Coverage
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import AROUND_THE_STEP, BUFFERS, KINDS, NEVER_SEEN, PREPROCESSING
from fdp_torch.results.outcome import Outcome
from fdp_torch.sequential.notes import Note, kind_of
from fdp_torch.watch import probe_checks
from fdp_torch.watch.further_runs import Further
from fdp_torch.watch.real_run import Watched
from fdp_torch.watch.twins.audit import KINDS as TWIN_KINDS

NOTHING_ATTACHED = (
    "nothing was attached, because no Opacus DPOptimizer made a step. For another engine, use "
    "fdp_torch.LoopMonitor or fdp_torch.audit_trainer"
)


_HIDDEN = Gap.not_offered("another finding may hide it; mend that and run again", Code.HIDDEN)


def _lacks_probe(entry: Coverage) -> bool:
    return entry.gap is not None and entry.gap.code is Code.NO_PROBE


def _findings(own: Sequence[Finding], further: Further) -> Journal:
    """The journal knows which finding is only a symptom of an earlier one."""
    journal = Journal(is_live=False)
    probed, twinned = (
        [each for each in part if isinstance(each, Finding)]
        for part in (further.of_probes, further.of_twins)
    )
    causes = [each for each in own if each.check not in ("whole_run", "promise", "one_step")]
    # Any fault of the step itself also lets the data into the private weights.
    twinned = [each for each in twinned if each.check != "update" or not (causes or probed)]
    for finding in sorted([*probed, *causes, *twinned], key=lambda finding: finding.step):
        journal.enter(finding)
    for finding in own:
        journal.enter(finding)
    return journal


def _coverage(own: Sequence[Coverage], further: Further, journal: Journal) -> tuple[Coverage, ...]:
    entries = {entry.check: entry for entry in own}
    parts: list[tuple[Sequence[str], list[Statement]]] = [(["fitted_on_data"], further.of_twins)]
    if own:
        parts = [(TWIN_KINDS, further.of_twins), (probe_checks.KINDS, further.of_probes)]
    for kinds, statements in parts:
        reasons = {
            each.kind: each.gap for each in reversed(statements) if isinstance(each, Untested)
        }
        has_found = any(isinstance(each, Finding) for each in statements)
        for kind in kinds:
            reason = reasons.get(kind, _HIDDEN if has_found else None)
            earlier = entries.get(kind)
            if earlier is not None and earlier.status != "not_tested":
                continue
            is_open = earlier is None or _lacks_probe(earlier) or kind == "unnoised_state"
            if is_open:
                entries[kind] = Coverage(
                    kind, KINDS[kind].title, "not_tested" if reason else "passed", reason
                )
    for kind, entry in entries.items():
        if _lacks_probe(entry):
            reason = (
                "ghost clipping happens in backward(), and only a probe in the script tests this"
            )
            entries[kind] = dataclasses.replace(entry, gap=Gap.not_offered(reason))
    entries |= {
        f.check: Coverage(f.check, KINDS[f.check].title, "failed") for f in journal.findings
    }
    return tuple(entries[kind] for kind in KINDS if kind in entries)


def _remarks(further: Further, *, warning: bool) -> list[Note]:
    remarks = [each for each in (*further.of_probes, *further.of_twins) if isinstance(each, Remark)]
    chosen = {each.kind: each.message for each in remarks if each.warning == warning}
    return [
        Note(text if kind == "declared" else text[0].upper() + text[1:], kind)
        for kind, text in chosen.items()
    ]


def _on_trainings(trainings: Sequence[tuple[str, Outcome]], shown: Outcome) -> list[Note]:
    if len(trainings) < 2:
        return []
    verdicts = [
        f"{description}: "
        + (
            "a violation"
            if each.violated
            else "inconclusive"
            if each.inconclusive
            else "no violation"
        )
        + " (shown here)" * (each is shown)
        for description, each in trainings
    ]
    text = (
        f"There were {len(trainings)} trainings, and each was held to its own promise. Models "
        f"that were trained on the same data reveal more together. {'; '.join(verdicts)}."
    )
    return [Note(text, "several_trainings")]


def combined(
    processes: Sequence[Watched],
    further: Further,
    significance: float,
    seed: int,
    *,
    failure: str | None = None,
    needs_training: bool = True,
) -> RunReport:
    """``failure`` says how the real run failed. A function need not train to be audited."""
    trainings = [training for each in processes for training in each.trainings]
    nothing = Outcome(findings=(), views=(), significance=significance, unseen=NEVER_SEEN)
    outcomes = [outcome for _, outcome in trainings]
    shown = min(
        outcomes, key=lambda each: (not each.violated, not each.inconclusive), default=nothing
    )
    journal = _findings(shown.findings, further)
    coverage = _coverage(shown.coverage, further, journal)
    is_compared = further.unseen is not None
    gaps = {entry.check: entry.gap for entry in coverage if entry.gap is not None}
    blocking = (gaps[kind].text for kind in TWIN_KINDS if kind in gaps and gaps[kind].blocks_pass)
    unfitted = gaps["fitted_on_data"].text if "fitted_on_data" in gaps else None
    doubts = (
        *(obstacle for each in processes for obstacle in each.obstacles),
        failure,
        NOTHING_ATTACHED if needs_training and not trainings else None,
        shown.doubt,
        next(blocking, None),
        None if needs_training or journal.findings else unfitted,
    )
    notes = [*shown.notes, *_remarks(further, warning=False), *_on_trainings(trainings, shown)]
    if shown.settings.get("seed") != seed:
        notes.append(Note(f"To repeat the audit's own choices, give it the seed {seed}.", "seed"))
    warnings = [*shown.warnings, *_remarks(further, warning=True)]
    if failure and journal.findings:
        warnings.append(Note(f"{failure[0].upper()}{failure[1:]}.", "failed_run"))
    covered = {AROUND_THE_STEP, *[BUFFERS] * is_compared, *[PREPROCESSING] * (not needs_training)}
    unseen = [
        *(further.unseen or ()),
        *(each for each in shown.unseen if kind_of(each) not in covered),
    ]
    if any(each.is_cut for each in processes):
        text = f"The steps after the first {shown.steps:,}, which spend more of the promise."
        unseen.insert(0, Note(text, "later_steps"))
    if unwatched := sum(each.unwatched for each in processes):
        text = f"{unwatched:,} further trainings, beyond the {len(trainings)} that were watched."
        unseen.insert(0, Note(text, "further_trainings"))
    return dataclasses.replace(
        RunReport.of(shown),
        findings=journal.findings,
        coverage=coverage,
        significance=significance,
        doubt=next(filter(None, doubts), None),
        notes=tuple(notes),
        warnings=tuple(warnings),
        unseen=tuple(unseen),
        # The monitor's arithmetic knows nothing of what went around it.
        as_run=shown.as_run if set(journal.findings) <= set(shown.findings) else None,
    )
