"""All the further runs of one program: twin runs, those on a changed file, and probe runs.

A way to launch one run comes in. What the runs have found, and what they could not test, goes out
as `Further`, which `verdict.combined` adds to the real run's evidence.

A *further run* is a repeat of the user's program. *Twin runs* get different data while their
private steps release noise alone, so they must end alike. A *probe run* tests the clipping on
batches of our choosing.
"""

from collections.abc import Sequence
from dataclasses import dataclass, field

from fdp_torch.monitor.budget import split_budget
from fdp_torch.results.findings import Statement, Tested, Untested
from fdp_torch.results.gaps import Gap
from fdp_torch.results.kinds import PREPROCESSING
from fdp_torch.sequential.notes import Note
from fdp_torch.watch import probe_checks
from fdp_torch.watch.audits import FIRST_SHARE
from fdp_torch.watch.preprocessing.audit import audit_preprocessing
from fdp_torch.watch.probe_checks import Probing
from fdp_torch.watch.probe_run import probe_loop
from fdp_torch.watch.tasks import Launch
from fdp_torch.watch.twins.audit import KINDS as TWIN_KINDS
from fdp_torch.watch.twins.audit import TwinAudit, audit_by_twins
from fdp_torch.watch.twins.run import TwinRun
from fdp_torch.watch.twins.statements import ONLY_BY_LOADER

# Each set-up, which is a model in one mode, costs a probe run and a share of the significance.
# Three cover a GAN, or a model whose layers thaw in stages. The rest are reported as not tested.
_MOST_SETUPS = 3


@dataclass
class Further:
    """What the further runs say. A kind of fault that no statement names has passed their tests.

    Attributes:
        of_probes: on the kinds in `probe_checks.KINDS`.
        of_twins: on the kinds that twin runs test.
        of_preprocessing: on that kind. It says itself whether it has passed.
        unseen: what the twin runs did not get to; None if none were compared.
        setups: how many models and modes they have met, which probe runs then looked at.
        made_no_step: whether the first run failed or ended before any private step.
        seeds: those of the noise in the first run. One that the real run has too is fixed.
    """

    of_probes: list[Statement] = field(default_factory=list)
    of_twins: list[Statement] = field(default_factory=list)
    of_preprocessing: list[Statement] = field(default_factory=list)
    unseen: list[Note] | None = None
    setups: int = 0
    made_no_step: bool = False
    seeds: frozenset[int] = frozenset()

    @classmethod
    def not_made(cls, gap: Gap) -> "Further":
        """Nothing was tested, for this reason."""
        return cls(
            of_probes=probe_checks.untested(gap),
            of_twins=[Untested(kind, gap) for kind in TWIN_KINDS],
            of_preprocessing=[Untested(PREPROCESSING, gap)],
        )


def make_further_runs(
    launch: Launch,
    first: TwinRun,
    significance: float,
    declared: Sequence[str],
    files: Sequence[str] = (),
) -> Further:
    """Make as many runs as the answers need.

    Args:
        launch: makes one further run of the program.
        first: the twin run on the program's own data.
        significance: the chance of a false alarm in the whole audit.
        declared: the names of values that come from private mechanisms of their own.
        files: the real paths of the private files, if the user has named them.
    """
    twins = audit_by_twins(launch, first, declared)
    on_data = audit_preprocessing(twins, files, declared)
    # It may show that the other twin runs could not have failed.
    gaps = [each for each in on_data if isinstance(each, Untested) and each.kind in TWIN_KINDS]
    of_twins = [*twins.statements, *gaps]
    if Tested(PREPROCESSING) in on_data:
        # The records were changed in their file, so the set-up has seen a change after all.
        of_twins = [each for each in of_twins if each != Untested("fitted_on_data", ONLY_BY_LOADER)]
    return Further(
        of_preprocessing=[each for each in on_data if each not in gaps],
        of_probes=_probe_setups(launch, twins, significance, first.seed),
        of_twins=of_twins,
        unseen=twins.unseen,
        setups=len(twins.setups),
        made_no_step=twins.made_no_step,
        seeds=twins.seeds,
    )


def _probe_setups(
    launch: Launch, twins: TwinAudit, significance: float, seed: int
) -> list[Statement]:
    if not twins.setups:
        return probe_checks.untested(twins.why_no_setup)
    # The first training's monitor has no probe, and so leaves this share unspent.
    budget = split_budget(FIRST_SHARE * significance, one_step=True, direct_checks=True)
    level = budget["sensitivity"] / _MOST_SETUPS
    statements: list[Statement] = []
    for training, step in twins.setups[:_MOST_SETUPS]:
        statements += probe_loop(launch, training, Probing(step=step, level=level, seed=seed))
    if len(twins.setups) > _MOST_SETUPS:
        reason = f"only the first {_MOST_SETUPS} of its models and modes were probed"
        statements.append(Untested("sensitivity", Gap.undecided(reason)))
    return statements
