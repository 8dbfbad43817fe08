"""The entry point of the twin runs: a way to launch runs comes in, and what they show goes out.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from fdp_torch.results.findings import Statement, Untested
from fdp_torch.results.gaps import Code, Gap, GapError
from fdp_torch.sequential.notes import Note
from fdp_torch.watch.tasks import Launch
from fdp_torch.watch.twins.baselines import judge_plain_training
from fdp_torch.watch.twins.caches import caches_of
from fdp_torch.watch.twins.comparison import Comparison, compare, first_twin
from fdp_torch.watch.twins.differences import differences
from fdp_torch.watch.twins.run import TwinRun
from fdp_torch.watch.twins.series import KINDS, KINDS_IN_TRAINING, NoStepError, Series
from fdp_torch.watch.twins.statements import on_baselines, statements, unseen
from fdp_torch.watch.twins.trace import Setup

__all__ = ["KINDS", "TwinAudit", "audit_by_twins"]

_NO_STEP = Gap.failed("a further run made no private step", Code.NO_STEP)


@dataclass(frozen=True, kw_only=True)
class TwinAudit:
    """What twin runs have shown.

    Attributes:
        statements: each of the `KINDS` that none of them names has passed.
        unseen: what the runs did not get to; None if none were compared.
        setups: the DP optimizers and steps at which a probe run should look.
        why_no_setup: the reason, if there are none.
        seeds: those of the noise in the reference run.
        made_no_step: whether that run failed or ended before any private step.
        series: the runs, if they were compared. The test of preprocessing goes on with them.
        judged: the names of the values that differed in them.
    """

    statements: list[Statement]
    unseen: list[Note] | None = None
    setups: Sequence[Setup] = ()
    why_no_setup: Gap = _NO_STEP
    seeds: frozenset[int] = frozenset()
    made_no_step: bool = False
    series: Series | None = None
    judged: frozenset[str] = frozenset()


def audit_by_twins(launch: Launch, first: TwinRun, declared: Sequence[str]) -> TwinAudit:
    """Make as many twin runs as the answer needs: two for a clean script.

    Args:
        launch: makes one further run of the program.
        first: the reference run, on the program's own data. The others are derived from it.
        declared: the names of values that come from private mechanisms of their own.
    """
    try:
        series = Series(launch, first)
    except GapError as error:
        return _not_compared(error.gap, made_no_step=isinstance(error, NoStepError))
    reference = series.reference.trace
    if caches := caches_of(series):
        without_caches = replace(first, hidden_files=first.hidden_files | caches)
        return audit_by_twins(launch, without_caches, declared)
    try:
        twin = first_twin(series, declared)
        plain = judge_plain_training(series, twin.trace, declared)
        if plain.set_aside is not None:
            rest = audit_by_twins(launch, replace(first, set_aside=plain.set_aside), declared)
            said = on_baselines(plain, declared, series.reference)
            return replace(rest, statements=[*rest.statements, *said])
        comparison = compare(series, twin, declared, in_use=plain.models)
    except GapError as error:
        return _not_compared(error.gap, setups=reference.setups)
    if not first.replaces_seeds and _may_lack_only_seeds(comparison):
        # Ours are not used at once, because they would hide a seed that is made of the data.
        with_our_seeds = replace(first, purpose="with seeds of ours", replaces_seeds=True)
        repeated = audit_by_twins(launch, with_our_seeds, declared)
        return replace(repeated, seeds=reference.noise_seeds)
    found = [*series.failures, *statements(comparison, series.reference, plain.use)]
    if not reference.steps:
        # A function need not train. These count only if its real call does.
        found += [Untested(kind, _NO_STEP) for kind in KINDS_IN_TRAINING]
    return TwinAudit(
        statements=found,
        unseen=list(unseen(comparison, series.reference)),
        setups=reference.setups,
        seeds=reference.noise_seeds,
        series=series,
        judged=frozenset(differences(reference, comparison.twin.trace)),
    )


def _may_lack_only_seeds(comparison: Comparison) -> bool:
    """Whether nothing was found, and the program may take its seeds from the clock or the system.

    Such seeds move its weights. A choice alone that differs by chance is not tried again, since
    each try may take it for a leak.
    """
    if comparison.leaks or comparison.fitted:
        return False
    return any(not each.role.is_choice for each in comparison.unrepeatable.values())


def _not_compared(
    gap: Gap, *, setups: Sequence[Setup] = (), made_no_step: bool = False
) -> TwinAudit:
    return TwinAudit(
        statements=[Untested(kind, gap) for kind in KINDS],
        setups=setups,
        why_no_setup=gap,
        made_no_step=made_no_step,
    )
