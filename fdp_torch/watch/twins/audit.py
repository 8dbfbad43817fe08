"""The entry point of the twin runs: a way to launch runs comes in, and what they show goes out."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fdp_torch.results.findings import Statement, Untested
from fdp_torch.results.gaps import Code, Gap, GapError
from fdp_torch.watch.tasks import Launch
from fdp_torch.watch.twins.comparison import Twins
from fdp_torch.watch.twins.run import TwinRun
from fdp_torch.watch.twins.statements import beyond_reach, statements
from fdp_torch.watch.twins.trace import IN_TRAINING, KINDS

__all__ = ["KINDS", "TwinAudit", "audit_by_twins"]

_NO_STEP = Gap.failed("a further run made no private step", Code.NO_STEP)


@dataclass(frozen=True, kw_only=True)
class TwinAudit:
    """What twin runs have shown.

    Attributes:
        statements: each of the `KINDS` that none of them names has passed.
        unseen: what the runs did not get to; None if none were compared.
        setups: each DP optimizer's number, with the steps at which a probe run should look.
        why_no_setup: the reason, if there are none.
        seeds: those of the noise in the first run.
        made_no_step: whether the first run failed or ended before any private step.
    """

    statements: list[Statement]
    unseen: list[str] | None = None
    setups: list[tuple[int, int]] = field(default_factory=list)
    why_no_setup: Gap = _NO_STEP
    seeds: frozenset[int] = frozenset()
    made_no_step: bool = False


def audit_by_twins(launch: Launch, first: TwinRun, declared: Sequence[str]) -> TwinAudit:
    """Make as many twin runs as the answer needs.

    Args:
        launch: makes one further run of the program.
        first: the run on the program's own data, from which the others are derived.
        declared: the names of values that come from private mechanisms of their own.
    """
    twins = Twins(launch, first, declared)
    try:
        comparison = twins.compare()
    except GapError as error:
        return TwinAudit(
            statements=[Untested(kind, error.gap) for kind in KINDS],
            setups=twins.setups,
            why_no_setup=error.gap,
            made_no_step=error.gap.blocks_pass and not twins.has_first_run,
        )
    option = "declared=[…]" if first.is_function else "--declare"
    found = list(statements(comparison, option))
    if not comparison.first.steps:
        # A function need not train. These count only if its real call does.
        found += [Untested(kind, _NO_STEP) for kind in IN_TRAINING]
    return TwinAudit(
        statements=found,
        unseen=beyond_reach(comparison),
        setups=twins.setups,
        seeds=frozenset(comparison.first.seeds),
    )
