"""The checks that need a probe, made without a monitor."""

import dataclasses
from dataclasses import dataclass
from typing import Any

import numpy as np

from fdp_torch.monitor.abilities import Abilities, Records
from fdp_torch.monitor.checks.base import Run
from fdp_torch.monitor.checks.neighbours import NeighbouringBatches
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.journal import Journal
from fdp_torch.monitor.judge import Judge
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Remark, Statement, Untested, gap_of
from fdp_torch.results.gaps import Gap

KINDS = NeighbouringBatches.covers
_DRIFT = 1e-4
_DRIFTS = (
    "the loop gives another gradient each time that it gets the same batch, by a schedule or by "
    "randomness that cannot be held still"
)


@dataclass(frozen=True, kw_only=True)
class Probing:
    """At which ``step`` the loop is probed, and the ``level`` of the one test that can err."""

    step: int
    level: float
    seed: int


def _record(step: int, setup: int) -> StepRecord:
    """These checks read nothing of a step but its number."""
    none = np.zeros(0, dtype=np.bool_)
    return StepRecord(
        step=step,
        setup=setup,
        noise_multiplier=1.0,
        max_grad_norm=1.0,
        sample_rate=1.0,
        accounted_rate=1.0,
        coordinates=Coordinates([(1,)], np.zeros(0, dtype=np.int64), 0),
        names=(),
        present=none,
        took_part=none,
        precision=0.0,
    )


def probe(clipper: Any, data: Records, physical_rows: int, probing: Probing) -> list[Statement]:
    """What the checks have to say. Of their `KINDS`, each that is not named has passed."""
    journal = Journal(is_live=False)
    budget = {"sensitivity": probing.level}
    judge = Judge(Run(tensors=1, processes=1, budget=budget, delta=0.0, seed=probing.seed), journal)
    try:
        clipper.calibrate(data, physical_rows)
        control = data.fetch(range(min(len(data), 4, clipper.batch_size)))
        before = clipper.clipped_sum(control)
        for number in range(NeighbouringBatches.least_steps):
            journal.step = probing.step
            record = _record(probing.step + number, probing.step)
            judge.examine(record, Abilities(dataset=data, record_clipper=clipper), probing=True)
        drifts = np.linalg.norm(clipper.clipped_sum(control) - before) > _DRIFT * np.linalg.norm(
            before
        )
    except Exception as error:
        return [Untested(kind, gap_of(error)) for kind in KINDS]
    found: list[Statement] = [
        dataclasses.replace(finding, step=probing.step)
        for finding in journal.findings
        # What one record does alone is shown by one round, whatever the others give.
        if not drifts
        or (clipper.rows.extra == 0 and finding.replay and not finding.replay["without"])
    ]
    if drifts:
        return [*found, Untested("sensitivity", Gap.undecided(_DRIFTS))]
    for kind, text in (journal.warnings | journal.notes).items():
        found.append(Remark(kind, text.partition(": ")[2], warning=kind in journal.warnings))
    if failure := judge.failures.get(NeighbouringBatches.name):
        found += [Untested(kind, Gap.failed(failure)) for kind in KINDS]
    return [*found, *(Untested(*item) for item in journal.untested.items())]
