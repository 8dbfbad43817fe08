"""The batches that the witness saw, in the form that tells which sampler drew them.

The observed steps go in, and out comes who took part when. The *witness* is the stand-in model
that the audited trainer is given, with a row of weights for each record.
"""

from dataclasses import dataclass

import numpy as np

from fdp_torch.accounting.participation import Indices, Participation
from fdp_torch.accounting.samplers import WithReplacement
from fdp_torch.outside.witness.observations import Mask, Observations, Step
from fdp_torch.outside.witness.padding import Padding, among_copies


def batch_of(step: Step, records: Mask, *, with_replacement: bool) -> Indices:
    """A step's batch, as places among ``records`` [rows].

    Each record is in it once, unless the batch was drawn ``with_replacement``.
    """
    if not with_replacement:
        return np.flatnonzero(step.drawn[records])
    counts = step.times_drawn[records]
    return np.repeat(np.arange(len(counts)), counts)


@dataclass(frozen=True)
class Batches:
    """Who took part when, among the records in use.

    Attributes:
        participation: their draws, as if σ were 1.
        with_replacement: whether a record that comes up twice in a step was drawn twice.
    """

    participation: Participation
    with_replacement: bool


def follow_batches(seen: Observations, owners: Indices | None, level: float) -> Batches:
    """Go through the steps' batches.

    Args:
        seen: the training.
        owners: the user of each record of the data set, if the promise protects users.
        level: the chance that copies are taken for padding although they count.
    """
    in_use = seen.in_use()
    if owners is not None:
        owners = owners[in_use[seen.rows.in_dataset]]

    def follow(*, with_replacement: bool) -> Batches:
        participation = Participation(int(in_use.sum()), owners)
        for step in seen.steps_with_batches():
            participation.observe(batch_of(step, in_use, with_replacement=with_replacement), 1.0)
        return Batches(participation, with_replacement)

    # Repeats may also be padding, copies that are averaged, or several batches in one update.
    if seen.repeats and among_copies(seen, level) is not Padding.SHOWN:
        batches = follow(with_replacement=True)
        if isinstance(batches.participation.sampler(is_poisson_refuted=False), WithReplacement):
            return batches
    return follow(with_replacement=False)
