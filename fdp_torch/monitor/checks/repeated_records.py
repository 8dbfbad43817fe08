"""The checks that no record is in one update twice, where it would move the sum by twice C.

They read the indices that the sampler drew, in this process and in the others. They yield
``repeated_record``, or ``not_poisson`` for a sampler that draws with replacement. An update that
adds up several sampled batches gets a warning once a record is in two of them.
"""

from collections.abc import Iterator

import numpy as np

from fdp_torch.accounting.participation import distinct
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import Draws, StepRecord
from fdp_torch.results.findings import Departure, Finding, Remark, Statement


class Replicas(Check):
    """Processes that the DP optimizer knows nothing of, and that train on the same records."""

    name = "replicas"
    needs = ("replicas",)

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.replicas is not None
        if record.replicas > 1:
            yield Finding(
                "repeated_record",
                record.step,
                f"{record.replicas} processes each sample the whole data set and then merge their "
                f"gradients, so a record has {record.replicas} chances to be in an update where "
                "one is accounted",
                remedy="Wrap the model in DDP before make_private, so that Opacus gives each "
                "process a share of the records.",
            )


class RepeatedRecords(Check):
    """Looks within each batch, and across the batches and processes of one update."""

    name = "repeated_records"
    covers = ("repeated_record",)
    needs = ("draws",)
    least_steps = 6

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        draws = record.draws
        assert draws is not None
        yield from _within_batches(draws, record.step)
        if draws.straddles:
            yield Finding(
                "repeated_record",
                record.step,
                "each update joins the end of one sampled batch to the start of the next, so a "
                "record can count twice in it, as after a surplus or a lost skip signal",
            )
        if len(draws.used) > 1 or draws.elsewhere is not None:
            yield from _across_batches(draws, record.step)


def _has_repeats(batch: Indices) -> bool:
    return len(distinct(batch)) < len(batch)


def _repeats_unevenly(batch: Indices) -> bool:
    """Every record equally often is a way to make augmented copies, and no chance draw."""
    if not _has_repeats(batch):
        return False
    _, times = np.unique(batch, return_counts=True)
    return bool(times.min() < times.max())


def _within_batches(draws: Draws, step: int) -> Iterator[Statement]:
    if any(map(_repeats_unevenly, draws.batches)):
        yield Departure(
            "not_poisson",
            step,
            "the sampler draws with replacement, so a record can count twice in one batch; "
            "the accountant assumes Poisson sampling",
        )
    elif any(map(_has_repeats, draws.used)):
        # A batch is matched with an update by its rows, so these copies were not averaged.
        message = "each record of a batch is in it twice or more, and is clipped each time"
        yield Finding("repeated_record", step, message, reach=1.0)


def _across_batches(draws: Draws, step: int) -> Iterator[Statement]:
    nothing = np.zeros(0, dtype=np.int64)
    used = np.concatenate([nothing, *map(distinct, draws.used)])
    if draws.elsewhere is not None:
        shared = np.intersect1d(used, draws.elsewhere)
        if len(shared):
            message = f"record {int(shared[0])} is in the batches of two processes in one update"
            yield Finding("repeated_record", step, message)
    if _has_repeats(used):
        yield Remark(
            "accumulated_batches",
            f"an update adds up {len(draws.used)} sampled batches, and a record was in two of "
            "them. A higher accounted rate only approximates that; draw one large batch and "
            "split it, as BatchMemoryManager does.",
            warning=True,
        )
