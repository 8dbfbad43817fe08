"""The witness's steps as `StepRecord`s, so that the monitor's own checks can judge them.

A record offers the batch, its size, the records' moves and the count of accounted steps. Where one
of these cannot be held to what the trainer states, it is left out, and `unmet_needs` says why.

A *move* is how far a step takes a record's row of the witness model, in deviations of the noise.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.record import Draws, Moves, Sizes, StepRecord
from fdp_torch.outside.witness.batches import batch_of
from fdp_torch.outside.witness.causes import REPEATS, Symptoms, cause_of_long_moves
from fdp_torch.outside.witness.model import LONG_ROWS
from fdp_torch.outside.witness.observations import Observations
from fdp_torch.outside.witness.stated import StatedRun
from fdp_torch.results.coverage import IN_THE_PROMISE
from fdp_torch.results.gaps import Gap

# The fields of a step record that the witness can fill.
OFFERED = ("moves", "sizes", "draws", "accounted_steps")

_SPLIT = Gap.not_offered("an accounted step holds several updates, so no rate is stated for each")
_PADDED = Gap.not_offered("records that go through the model may be padding, which moves no weight")


def unmet_needs(seen: Observations, stated: StatedRun) -> dict[str, Gap]:
    """For each field that the `step_records` of this run leave out, the reason."""
    unmet: dict[str, Gap] = {}
    if stated.has_split_steps:
        unmet["sizes"] = unmet["draws"] = _SPLIT
    elif stated.is_padded and not stated.has_lost_steps:
        unmet["sizes"] = unmet["draws"] = _PADDED
    # The test of single steps compares records that were drawn with ones that were not. Rows
    # outside the data set are no substitute: earlier draws leave a trace in the others' moves.
    has_full_batches = min(seen.totals.batch_sizes) == stated.records.sum()
    if has_full_batches or not stated.least_sigma or not stated.is_binding:
        unmet["moves"] = IN_THE_PROMISE
    if not stated.is_binding:
        unmet["accounted_steps"] = IN_THE_PROMISE
    return unmet


def step_records(
    seen: Observations, stated: StatedRun, symptoms: Symptoms, *, with_replacement: bool
) -> Iterator[StepRecord]:
    """One record for each update whose batch was seen.

    Args:
        seen: the training.
        stated: what its updates are held to.
        symptoms: they name the cause, should the moves prove too long.
        with_replacement: whether a record that comes up twice in a step was drawn twice.
    """
    unmet = unmet_needs(seen, stated)
    records = int(stated.records.sum())
    # Clipping a whole batch favours the long gradients, so those records are the worst case.
    tested = np.zeros_like(stated.records)
    tested[LONG_ROWS] = stated.records[LONG_ROWS]
    no_coordinates = Coordinates([(1,)], np.zeros(0, dtype=np.int64), 0)

    updates = zip(seen.steps_with_batches(), stated.by_update(), strict=False)
    for number, (step, (sigma, rate)) in enumerate(updates, 1):
        batch = batch_of(step, stated.records, with_replacement=with_replacement)
        draws = Draws(records=records, batches=(batch,), used=(batch,))
        sizes = Sizes(records=(len(batch),), trials=(records,), rate=rate)
        if seen.repeats:
            sizes = replace(sizes, if_too_large=("repeated_record", REPEATS))
        moves = Moves(step.moves[tested], step.drawn[tested], cause_of_long_moves(symptoms, number))
        # Only the accountant's total is known, so lost steps show at the last update.
        shows_lost_steps = stated.has_lost_steps and number == seen.steps
        yield StepRecord(
            step=number,
            noise_multiplier=sigma,
            max_grad_norm=1.0,
            sample_rate=rate,
            accounted_rate=rate,
            accounted_steps=stated.steps if shows_lost_steps else number,
            draws=None if "draws" in unmet else draws,
            sizes=None if "sizes" in unmet else sizes,
            moves=None if "moves" in unmet else moves,
            # The witness sees no gradient.
            coordinates=no_coordinates,
            names=(),
            present=np.ones(1, dtype=np.bool_),
            took_part=np.zeros(0, dtype=np.bool_),
            precision=0.0,
        )
