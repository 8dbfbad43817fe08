"""All the further runs of one program, and what they have to say."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fdp_torch.monitor.budget import split_budget
from fdp_torch.results.findings import Statement, Untested
from fdp_torch.results.gaps import Gap
from fdp_torch.watch import probe_checks
from fdp_torch.watch.probe_checks import Probing
from fdp_torch.watch.probe_run import probe_loop
from fdp_torch.watch.real_run import FIRST_SHARE
from fdp_torch.watch.tasks import Launch
from fdp_torch.watch.twins.audit import KINDS as TWIN_KINDS
from fdp_torch.watch.twins.audit import audit_by_twins
from fdp_torch.watch.twins.run import TwinRun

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
        parts = probe_checks.KINDS, TWIN_KINDS
        return cls(*([Untested(kind, gap) for kind in kinds] for kinds in parts))  # type: ignore[arg-type]


def make_further_runs(
    launch: Launch, first: TwinRun, significance: float, declared: Sequence[str]
) -> Further:
    twins = audit_by_twins(launch, first, declared)
    further = Further([], twins.statements, twins.unseen, twins.made_no_step, twins.seeds)
    if not twins.setups:
        further.of_probes = [Untested(kind, twins.why_no_setup) for kind in probe_checks.KINDS]
        return further
    # The first training's monitor has no probe, and so leaves this share unspent.
    budget = split_budget(FIRST_SHARE * significance, one_step=True, direct_checks=True)
    for training, step in twins.setups[:_MOST_SETUPS]:
        probing = Probing(step=step, level=budget["sensitivity"] / _MOST_SETUPS, seed=first.seed)
        further.of_probes += probe_loop(launch, training, probing)
    if len(twins.setups) > _MOST_SETUPS:
        reason = f"only the first {_MOST_SETUPS} of its models and modes were probed"
        further.of_probes.append(Untested("sensitivity", Gap.undecided(reason)))
    return further
