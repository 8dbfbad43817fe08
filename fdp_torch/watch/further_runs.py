"""All the further runs of one program, and what they have to say."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fdp_torch.errors import CannotTestError
from fdp_torch.monitor.budget import split_budget
from fdp_torch.results.findings import Statement, Untested, gap_of
from fdp_torch.results.gaps import Gap
from fdp_torch.watch import probe_checks
from fdp_torch.watch.probe_checks import Probing
from fdp_torch.watch.probe_run import probe_loop
from fdp_torch.watch.real_run import FIRST_SHARE
from fdp_torch.watch.tasks import Ending, Launch
from fdp_torch.watch.twins import statements as twin_statements
from fdp_torch.watch.twins.comparison import NoStepError, Twins
from fdp_torch.watch.twins.run import TwinRun
from fdp_torch.watch.twins.trace import Trace

_MOST_SETUPS = 3


@dataclass
class Further:
    """Of the kinds that each part tests, those which none of its statements names have passed.

    Attributes:
        unseen: what the twin runs did not get to; None if none were compared.
        made_no_step: whether the first run failed or ended before any private step.
        seeds: those of the noise in the first run. One that the real run has too is fixed.
    """

    of_probes: list[Statement] = field(default_factory=list)
    of_twins: list[Statement] = field(default_factory=list)
    unseen: list[str] | None = None
    made_no_step: bool = False
    seeds: frozenset[int] = frozenset()

    @classmethod
    def not_made(cls, gap: Gap) -> "Further":
        parts = probe_checks.KINDS, twin_statements.KINDS
        return cls(*([Untested(kind, gap) for kind in kinds] for kinds in parts))  # type: ignore[arg-type]


def make_further_runs(
    launch: Launch, first: TwinRun, significance: float, declared: Sequence[str]
) -> Further:
    # How the first run failed, with and without shortened epochs.
    failures: dict[bool, str | None] = {}

    def launch_twin(task: TwinRun) -> Ending[Trace]:
        ending = launch(task)
        if task.moments is None:
            failures[task.shortens] = ending.failure
        return ending

    twins = Twins(launch_twin, first, declared)
    try:
        comparison = twins.compare()
    except CannotTestError as error:
        further = Further.not_made(gap_of(error))
        further.made_no_step = isinstance(error, NoStepError)
    else:
        option = "declared=[…]" if first.is_function else "--declare"
        found = list(twin_statements.statements(comparison, option))
        unseen = twin_statements.beyond_reach(comparison, failures[comparison.is_shortened])
        further = Further([], found, unseen, seeds=frozenset(comparison.first.seeds))
    if not twins.setups:
        return further
    # The first training's monitor has no probe, and so leaves this share unspent.
    budget = split_budget(FIRST_SHARE * significance, one_step=True, direct_checks=True)
    further.of_probes = []
    for training, step in twins.setups[:_MOST_SETUPS]:
        probing = Probing(step=step, level=budget["sensitivity"] / _MOST_SETUPS, seed=first.seed)
        further.of_probes += probe_loop(launch, training, probing)
    if len(twins.setups) > _MOST_SETUPS:
        reason = f"only the first {_MOST_SETUPS} of its models and modes were probed"
        further.of_probes.append(Untested("sensitivity", Gap.undecided(reason)))
    return further
