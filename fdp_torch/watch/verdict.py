"""The evidence of a watched program: its real run and its further runs go in, a report comes out.

The ledger of all trainings is held to the promise, together with what their monitors and the
further runs have found.

*Further runs* repeat the program. *Twin runs* test whether a value follows the data without noise,
and *probe runs* test the clipping on batches of our choosing.
"""

from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import replace

from fdp_torch.results.decide import decide
from fdp_torch.results.evidence import Evidence, Fact
from fdp_torch.results.findings import Finding, Remark, Statement, Tested, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import AROUND_THE_STEP, BUFFERS, PREPROCESSING
from fdp_torch.results.run_report import RunReport
from fdp_torch.sequential.notes import Note
from fdp_torch.watch.further_runs import Further
from fdp_torch.watch.ledger.evidence import evidence_of
from fdp_torch.watch.ledger.watched import Watched, merged
from fdp_torch.watch.probe_checks import KINDS as PROBE_KINDS
from fdp_torch.watch.twins.audit import KINDS as TWIN_KINDS

NOTHING_ATTACHED = (
    "nothing was attached, because no Opacus DPOptimizer made a step. For another engine, use "
    "fdp_torch.LoopMonitor or fdp_torch.audit_trainer"
)
_HIDDEN = Gap.not_offered("another finding may hide it; mend that and run again", Code.HIDDEN)
_GHOST_CLIPPING = Gap.not_offered(
    "ghost clipping happens in backward(), and only a probe in the script tests this"
)
_LATER_MODEL = Gap.undecided("a model that trains only after the further runs end was not probed")
# So many kinds of training are described in a report's head.
_MOST_NAMED = 3
# These show that something is wrong, and not what.
_EFFECTS = ("whole_run", "promise", "one_step")
_FITTED = "fitted_on_data"


def combined(
    processes: Sequence[Watched],
    further: Further,
    significance: float,
    seed: int,
    *,
    failure: str | None = None,
    needs_training: bool = True,
) -> RunReport:
    """The report on a program.

    Args:
        processes: what each process of the real run has seen.
        further: what the further runs have found.
        significance: the chance of any false alarm, over all runs.
        seed: that of the audit's own choices.
        failure: how the real run failed, if it did.
        needs_training: False for a function, which need not train to be audited.
    """
    watched = merged(processes)
    promise, own = evidence_of(watched)

    has_trained = bool(watched.trainings)
    statements = _with_further_runs(own, further) if has_trained else _of_twins_alone(further)
    if 0 < further.setups < len({training.name for training in watched.trainings}):
        statements.append(Untested("sensitivity", _LATER_MODEL))
    if has_trained or not needs_training:
        statements += further.of_preprocessing
    if not needs_training:
        statements = [_blocking_if_fitted(statement) for statement in statements]
    statements += [Gap.failed(text, Code.STEPS_NOT_SEEN) for text in watched.failures]
    if failure is not None:
        statements.append(Gap.failed(failure, Code.RUN_FAILED))
    if needs_training and not has_trained:
        statements.append(Gap.failed(NOTHING_ATTACHED, Code.NO_STEP))
    if own.log.settings.get("seed") != seed:
        text = f"To repeat the audit's own choices, give it the seed {seed}."
        statements.append(Remark("seed", text))

    unseen = _still_unseen(own, further)
    if watched.stopped_early:
        text = f"The steps after the first {own.steps:,}, which spend more of the promise."
        unseen.insert(0, Note(text, "later_steps"))
    evidence = replace(
        own, statements=tuple(statements), unseen=tuple(unseen), significance=significance
    )
    return decide(promise, evidence)


def trainings_in_words(processes: Sequence[Watched]) -> str:
    """What was watched; empty if nothing was."""
    counts = Counter(training.description for training in merged(processes).trainings)
    named = counts.most_common(_MOST_NAMED)
    parts = [text if count == 1 else f"{count:,} trainings of {text}" for text, count in named]
    if others := counts.total() - sum(count for _, count in named):
        parts.append(f"and {others:,} more")
    return "; ".join(parts)


def _with_further_runs(own: Evidence, further: Further) -> list[Fact]:
    """The statements of a training's monitor, of the probe runs and of the twin runs."""
    tested = {each.kind for each in own.all_of(Tested)}
    of_probes = list(_completed(further.of_probes, PROBE_KINDS, tested))
    of_twins = list(_completed(further.of_twins, TWIN_KINDS, tested))

    found = [*own.all_of(Finding), *(each for each in of_probes if isinstance(each, Finding))]
    if any(finding.check not in _EFFECTS for finding in found):
        # Any fault of the step itself also lets the data into the private weights.
        of_twins = [
            each for each in of_twins if not (isinstance(each, Finding) and each.check == "update")
        ]

    statements: list[Fact] = []
    for statement in own.statements:
        if not isinstance(statement, Untested):
            statements.append(statement)
        elif statement.gap.code is Code.NO_PROBE:
            # Nobody can give this monitor a probe. The probe runs stand in for it where they can.
            if statement.kind not in PROBE_KINDS:
                statements.append(Untested(statement.kind, _GHOST_CLIPPING))
        elif Tested(statement.kind) not in of_twins:
            # Twin runs see whether a value follows the data, which the monitor can only suspect.
            statements.append(statement)
    return [*statements, *of_probes, *of_twins]


def _of_twins_alone(further: Further) -> list[Fact]:
    """Without a training, only the fitted values could be tested."""
    return [
        statement
        for statement in _completed(further.of_twins, [_FITTED], set())
        if not isinstance(statement, Untested) or statement.kind == _FITTED
    ]


def _completed(
    statements: Sequence[Statement], kinds: Sequence[str], tested: set[str]
) -> Iterator[Statement]:
    """What one sort of further run has said, and its word on the ``kinds`` that it left out.

    Args:
        tested: the kinds that the monitor has tested itself.
    """
    for statement in statements:
        yield _as_sentence(statement) if isinstance(statement, Remark) else statement
    left_open = {each.kind for each in statements if isinstance(each, Untested)}
    has_found = any(isinstance(each, Finding) for each in statements)
    for kind in kinds:
        if kind in left_open:
            continue
        if not has_found:
            yield Tested(kind)
        elif kind not in tested:
            yield Untested(kind, _HIDDEN)


def _as_sentence(remark: Remark) -> Remark:
    if remark.kind == "declared":
        # It begins with a name from the program.
        return remark
    return replace(remark, message=remark.message[0].upper() + remark.message[1:])


def _blocking_if_fitted(statement: Fact) -> Fact:
    """A function is audited for what it fits on the data, so it cannot pass without that test."""
    if isinstance(statement, Untested) and statement.kind == _FITTED:
        return Untested(_FITTED, replace(statement.gap, blocks_pass=True))
    return statement


def _still_unseen(own: Evidence, further: Further) -> list[Note]:
    """The monitor's blind spots, without those that further runs look into."""
    looked_into = {AROUND_THE_STEP, PREPROCESSING}
    if further.unseen is not None:
        looked_into.add(BUFFERS)
    return [*(further.unseen or ()), *(each for each in own.unseen if each.kind not in looked_into)]
