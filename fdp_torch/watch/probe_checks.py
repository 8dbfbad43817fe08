"""The checks that need a probe, made without a monitor.

`probe` is given something that clips chosen records by the program's own step. It runs the checks
on neighbouring batches as a monitor would in its first steps, and returns their statements.
"""

import dataclasses
from dataclasses import dataclass
from typing import Protocol

import numpy as np
from numpy.linalg import norm

from fdp_torch.monitor.abilities import Abilities, RecordClipper, Records, RowCount
from fdp_torch.monitor.checks.base import Run
from fdp_torch.monitor.checks.neighbours import NeighbouringBatches
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.direct_checks import DirectChecks
from fdp_torch.monitor.journal import Journal
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Remark, Statement, Untested, gap_of
from fdp_torch.results.gaps import Gap

KINDS = NeighbouringBatches.covers
# One batch is clipped before the checks and again after them. With the state put back and with
# deterministic kernels, the two sums agree to float32's rounding, about 1e-6 of their length. The
# checks take 1e-2 for a fault. This lies midway, so drift that could mislead them is noticed.
_MOST_DRIFT = 1e-4
_CONTROL_RECORDS = 4
_DRIFTS = Gap.undecided(
    "the loop gives another gradient each time that it gets the same batch, by a schedule or by "
    "randomness that cannot be held still"
)


class Clipper(RecordClipper, Protocol):
    """A record clipper that has yet to find out how large its batches may be."""

    def calibrate(self, data: Records, physical_rows: int) -> RowCount: ...


@dataclass(frozen=True, kw_only=True)
class Probing:
    """How a training is probed.

    Attributes:
        step: after so many of its steps.
        level: the chance of a false alarm in the one test that can err.
        seed: for the choice of records.
    """

    step: int
    level: float
    seed: int


def untested(gap: Gap) -> list[Statement]:
    """The statements of a probe that could not be made."""
    return [Untested(kind, gap) for kind in KINDS]


def probe(clipper: Clipper, data: Records, physical_rows: int, probing: Probing) -> list[Statement]:
    """What the checks have to say. Of their `KINDS`, each that is not named has passed.

    Args:
        clipper: takes records through the program's own step.
        data: the training's records.
        physical_rows: the most rows that a real batch had.
        probing: the step to name, the level and the seed.
    """
    journal = Journal(is_live=False)
    journal.step = probing.step
    budget = {"sensitivity": probing.level}
    checks = DirectChecks(Run(tensors=1, processes=1, budget=budget, delta=0.0, seed=probing.seed))
    abilities = Abilities(dataset=data, record_clipper=clipper)
    try:
        rows = clipper.calibrate(data, physical_rows)
        control = data.fetch(range(min(len(data), _CONTROL_RECORDS, clipper.batch_size)))
        before = clipper.clipped_sum(control)
        for number in range(NeighbouringBatches.least_steps):
            record = _bare_record(probing.step, number)
            journal.enter(*checks.examine(record, abilities, probing=True))
        after = clipper.clipped_sum(control)
    except Exception as error:
        return untested(gap_of(error))
    findings = [dataclasses.replace(each, step=probing.step) for each in journal.findings]
    if norm(after - before) > _MOST_DRIFT * norm(before):
        sure = [finding for finding in findings if _needs_one_round(finding, rows)]
        return [*sure, Untested("sensitivity", _DRIFTS)]
    statements: list[Statement] = [*findings]
    # The journal begins each text with "At step n: ", which is dropped.
    for kind, text in (journal.warnings | journal.notes).items():
        statements.append(Remark(kind, text.partition(": ")[2], warning=kind in journal.warnings))
    if failure := checks.failures.get(NeighbouringBatches.name):
        statements += untested(Gap.failed(failure))
    return [*statements, *(Untested(*item) for item in journal.untested.items())]


def _needs_one_round(finding: Finding, rows: RowCount) -> bool:
    """What one record does alone is shown by one round, whatever the other rounds give."""
    if rows.extra or not finding.replay:
        return False
    # The batch without the added record was empty.
    return not finding.replay["without"]


def _bare_record(first_step: int, steps_since: int) -> StepRecord:
    """These checks read nothing of a step but its number."""
    none = np.zeros(0, dtype=np.bool_)
    return StepRecord(
        step=first_step + steps_since,
        setup=first_step,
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
