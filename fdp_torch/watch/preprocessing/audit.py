"""The entry point of the test of preprocessing: twin runs come in, and what it shows goes out.

Files and values are named, and no record is quoted or numbered.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from fdp_torch.results.findings import Finding, Remark, Statement, Tested, Untested
from fdp_torch.results.gaps import Code, Gap, GapError
from fdp_torch.results.kinds import PREPROCESSING
from fdp_torch.watch.preprocessing.effects import Reach
from fdp_torch.watch.preprocessing.leaks import GRADIENTS, ROWS, Doubts, Judge, Leak
from fdp_torch.watch.preprocessing.origin import origin_of
from fdp_torch.watch.preprocessing.sources import Source, sources_in
from fdp_torch.watch.preprocessing.trial import Trial
from fdp_torch.watch.twins.audit import TwinAudit
from fdp_torch.watch.twins.series import Series
from fdp_torch.watch.twins.statements import listed, noised, on_declared, with_advice

_FITTED = "fitted_on_data"
# Each that is not private costs about six runs.
_MOST_SOURCES = 4
_READERS = "pandas, PyArrow, np.load, np.loadtxt, np.genfromtxt or torch.load"
_HIDDEN = Gap.not_offered("another finding may hide it; mend that and run again", Code.HIDDEN)
_FOUND_FITTED = Gap.not_offered("it ended at a value that is fitted on the data", Code.FOUND_OTHER)
_NO_TABLE = Gap.not_offered(
    f"the records were not seen to come from a file that is read whole by {_READERS}. "
    "fdp_torch.audit_pipeline tests other data"
)
_SAME_ROWS = Gap.failed(
    "the training's records stay the same when fit is given other data", Code.NO_EFFECT
)


@dataclass
class _Outcome:
    """Of the trial of one source. It is private if the training's rows are its records."""

    trial: Trial
    is_private: bool
    leak: Leak | None
    doubts: Doubts


def audit_preprocessing(
    twins: TwinAudit, files: Sequence[str], declared: Sequence[str]
) -> list[Statement]:
    """Make as many runs as the answer needs: two for a clean script, and none if it reads no file.

    Args:
        twins: what the other twin runs have shown.
        files: the private files or their folders, as the user has named them; none finds them.
        declared: the names of values that come from private mechanisms of their own.
    """
    series = twins.series
    if series is None:
        # The gap of the other twin runs already blocks a pass, if it should.
        return [Untested(PREPROCESSING, replace(twins.why_no_setup, blocks_pass=False))]
    if any(isinstance(each, Finding) and each.check == _FITTED for each in twins.statements):
        return [Untested(PREPROCESSING, _HIDDEN)]
    is_function = series.reference.run.is_function
    if is_function and not series.reference.trace.steps:
        return _of_result_alone(twins)
    try:
        sources = _sources(series, files)
        outcomes = list(_outcomes(series, sources, twins.judged, files, declared))
    except GapError as error:
        gap = replace(error.gap, blocks_pass=error.gap.code is Code.TIMED_OUT or bool(files))
        return [Untested(PREPROCESSING, gap)]
    return list(_statements(series, outcomes, files))


def _of_result_alone(twins: TwinAudit) -> list[Statement]:
    """A function that trains nothing is all preprocessing, and its result has been compared."""
    for each in twins.statements:
        if isinstance(each, Untested) and each.kind == _FITTED:
            return [Untested(PREPROCESSING, replace(each.gap, blocks_pass=False))]
    return [Tested(PREPROCESSING)]


def _sources(series: Series, files: Sequence[str]) -> list[Source]:
    inputs = series.reference.trace.inputs
    if inputs.error:
        raise GapError(Gap.failed(inputs.error))
    sources = sources_in(inputs) if inputs.rows else []
    for file in files:
        if not any(source.is_in(file) for source in sources):
            name = os.path.basename(file)
            is_read = file in inputs.paths
            why = "was not seen to hold the records" if is_read else f"is not read by {_READERS}"
            raise GapError(Gap.failed(f"--data names {name}, which {why}", Code.NO_EFFECT))
    if not sources:
        raise GapError(_NO_TABLE)
    if files:
        return [source for source in sources if any(map(source.is_in, files))]
    return sources[:_MOST_SOURCES]


def _outcomes(
    series: Series,
    sources: list[Source],
    judged: Collection[str],
    files: Sequence[str],
    declared: Sequence[str],
) -> Iterator[_Outcome]:
    """Up to the first leak, and until a private source is found, or one in each named file."""
    waiting = list(files)
    for source in sources:
        named = [file for file in waiting if source.is_in(file)]
        if files and not named:
            continue
        trial = Trial(series, source)
        judge = Judge(series, trial, judged, declared)
        leak = next(filter(None, map(judge.leak_in, trial.pairs())), None)
        # A file of several tables may hold public ones too.
        is_known = series.reference.run.is_function or any(
            sum(each.is_in(file) for each in sources) == 1 for file in named
        )
        is_private = trial.has_effect and (is_known or trial.is_trained_on())
        yield _Outcome(trial, is_private, leak, judge.doubts)
        if is_private:
            waiting = [file for file in waiting if file not in named]
            if leak is not None or not waiting:
                return


def _statements(
    series: Series, outcomes: list[_Outcome], files: Sequence[str]
) -> Iterator[Statement]:
    is_function = series.reference.run.is_function
    private = [each for each in outcomes if each.is_private]
    if private and (leak := private[-1].leak):
        finding = _finding(leak, private[-1].trial.source)
        if place := _place_of(series, leak):
            finding = replace(finding, message=f"{finding.message}. {place}")
        if finding.check == _FITTED:
            yield with_advice(finding, "declared=[…]" if is_function else "--declare")
            yield Untested(PREPROCESSING, _FOUND_FITTED)
        else:
            yield finding
        return

    gaps: list[Gap] = []
    for outcome in private:
        gaps += _gaps_in(outcome, is_function=is_function)
        yield from _remarks_on(outcome, is_function=is_function)
    for file in files:
        if not any(each.trial.source.is_in(file) for each in private):
            own = [each for each in outcomes if each.trial.source.is_in(file)]
            gaps.append(replace(_why_not_private(own or outcomes), blocks_pass=True))
    if not private and not files:
        has_failed = any(each.trial.failure for each in outcomes)
        gaps.append(_SAME_ROWS if is_function and not has_failed else _why_not_private(outcomes))
    yield from (Untested(PREPROCESSING, gap) for gap in gaps)
    if _SAME_ROWS in gaps:
        yield Untested(_FITTED, _SAME_ROWS)
    if not gaps:
        yield Tested(PREPROCESSING)
    if private and not is_function:
        yield from _on_other_files(series, private)


def _on_other_files(series: Series, private: list[_Outcome]) -> Iterator[Remark]:
    """A scaler may be fitted on a second file of the same people, and no twin has changed that."""
    tested = {table.address.path for each in private for table in each.trial.source.tables}
    others = [
        table.name
        for source in sources_in(series.reference.trace.inputs)
        for table in source.tables
        if table.address.path not in tested and not table.is_fresh
    ]
    if others:
        text = (
            f"What is fitted on {listed(others)} was not tested. If it holds private records, "
            "name it in --data."
        )
        yield Remark("other_files", text)


def _why_not_private(outcomes: list[_Outcome]) -> Gap:
    for outcome in outcomes:
        if outcome.trial.failure is not None and not outcome.trial.has_effect:
            return replace(outcome.trial.failure, blocks_pass=False)
    names = listed(each.trial.source.name for each in outcomes)
    text = f"the training's records were not seen to come from {names}"
    if any(each.trial.has_effect for each in outcomes):
        text += ", though they depend on it. If that is private, name it in --data"
    return Gap.not_offered(text, Code.NO_EFFECT)


def _gaps_in(outcome: _Outcome, *, is_function: bool) -> Iterator[Gap]:
    doubts = outcome.doubts
    if doubts.noised:
        yield noised(doubts.noised, is_function=is_function)
    elif doubts.unclear:
        yield Gap.undecided(doubts.unclear[0])
    elif ROWS in doubts.declared:
        yield Gap.not_offered(f"{ROWS} were declared to come from a private mechanism")
    elif not outcome.trial.has_isolated_a_record:
        yield Gap.undecided(
            f"each change to {outcome.trial.source.name} made the program choose other records, "
            "as sorting or filtering before a random split does"
        )


def _remarks_on(outcome: _Outcome, *, is_function: bool) -> Iterator[Remark]:
    doubts = outcome.doubts
    if doubts.unclear and not doubts.noised:
        text = f"{doubts.unclear[0]}. That may be a leak, which twin runs could not settle."
        yield Remark("depends_on_data", text[0].upper() + text[1:], warning=True)
    if doubts.declared:
        yield on_declared(sorted(doubts.declared))
    if not is_function:
        text = f"Preprocessing was tested by changing records of {outcome.trial.source.name}."
        yield Remark("data_file", text)


def _place_of(series: Series, leak: Leak) -> str:
    """A sentence with the program's line; empty if it is not known."""
    if line := leak.pair.base.save_lines.get(leak.names[0]):
        return f"It is saved at {line}"
    return origin_of(series, leak.pair)


def _finding(leak: Leak, source: Source) -> Finding:
    pair = leak.pair
    effect = pair.effect
    if effect.reach is Reach.COPIES:
        message = (
            f"one record of {source.name} stands in {effect.rows:,} rows of the training data, as "
            "after oversampling. DP-SGD protects one row, and not all of them together"
        )
        return Finding(PREPROCESSING, 0, message)
    if pair.records == 1:
        message = f"one changed record of {source.name} changes "
    else:
        message = f"{pair.records} changed records of {source.name} change "
    if leak.names == [ROWS]:
        message += (
            f"{effect.rows:,} of the {effect.of_rows:,} training records, as when they are scaled, "
            "encoded, filled in or mixed by what was fitted on the raw data"
        )
    elif leak.names == [GRADIENTS]:
        message += f"{GRADIENTS}, as when the loop scales or weights them by the raw data"
    else:
        # Another shape gives all later layers other first weights.
        shapes = [name for name in leak.names if name.startswith("the shape of")]
        message += f"{listed(shapes or leak.names)}, and no noise hides that"
    return Finding(_FITTED, 0, message)
