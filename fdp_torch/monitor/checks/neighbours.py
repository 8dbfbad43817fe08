"""Sensitivity, through the user's own model and loss: a batch with and without one record."""

import contextlib
import math
from collections.abc import Iterator

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.findings import Finding, Remark, Statement, Untested
from fdp_torch.monitor.neighbours import additivity, search
from fdp_torch.monitor.neighbours.additivity import Randomness
from fdp_torch.monitor.neighbours.pair import Pair
from fdp_torch.monitor.neighbours.trials import Trials
from fdp_torch.monitor.neighbours.variants import Candidate, Survey, changed, with_nan
from fdp_torch.monitor.record import StepRecord
from fdp_torch.runtime.seeding import derive_seed

# A huge gradient saturates the clipping. A tiny one escapes it, and shows how it was scaled.
_LOUD, _QUIET = 1e4, 1e-3
_SMALL_BATCH = 12
_FIRST_ROUNDS, _LATER_ROUND = 3, 40


class NeighbouringBatches(Check):
    """If the clipped sum is additive over records, single records bound the sensitivity.

    If it is not, the check searches for a batch and a record that move it by more than C. The
    first three steps share the work, and steps 40, 160, 640 and so on test additivity again.
    """

    name = "neighbours"
    covers = ("sensitivity", "clipping", "clipping_not_per_record")
    needs = ("record_clipper", "dataset", "is_sound")
    least_steps = _FIRST_ROUNDS
    _saved = ("_rounds", "_level", "_is_settled")

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._rounds, self._level = 0, run.budget.get("sensitivity", 0.0)
        self._is_settled = False
        self._survey: Survey | None = None

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        clipper, data = abilities.record_clipper, abilities.dataset
        assert clipper is not None
        assert data is not None
        later = self._rounds - _FIRST_ROUNDS
        if self._is_settled or (later >= 0 and record.step < _LATER_ROUND * 4**later):
            return
        self._rounds += 1
        seed = derive_seed(self._run.seed, "neighbours", self._rounds)
        with clipper.session(seed):
            self._survey = self._survey or Survey(data)
            trials = Trials(clipper, data, self._survey, np.random.default_rng(seed))
            statements = list(self._round(trials, record.step))
        self._is_settled = any(isinstance(statement, Finding) for statement in statements)
        yield from statements

    def _round(self, trials: Trials, step: int) -> Iterator[Statement]:
        clipper, number, plain = trials.clipper, self._rounds, trials.any_record()
        singles = [plain] if number % 2 else []
        if number == 2:
            singles = trials.survey.outliers
        elif number == 3:
            singles = changed(plain.index, plain.record)
            yield from self._try_nan(trials, plain)
        farthest = search.farthest_alone(trials, singles, _LOUD, required=number == 1)
        if farthest and farthest.is_too_far:
            yield _finding(farthest, clipper.rows, step)
        elif clipper.rows and clipper.rows[1] < 2:
            message = (
                "records are merged before they are clipped, as when clipping follows averaging"
            )
            yield Finding("clipping_not_per_record", step, message)
        elif farthest is None and number == 1:
            yield Untested("sensitivity", "the probe gave no finite gradient")
        elif clipper.is_adaptive:
            reason = "the clipping norm changes with the batch, so only single records were tried"
            yield Untested("sensitivity", reason)
        elif number != 3:
            yield from self._test_additivity(trials, step)
        if number == 1 and farthest and farthest.distance < 0.5 and clipper.can_scale_gradient:
            moved = f"{farthest.distance:.2f} of the clipping norm"
            yield Remark("weak_probe", f"the probe moved the sum by only {moved}.")

    def _test_additivity(self, trials: Trials, step: int) -> Iterator[Statement]:
        size = trials.clipper.batch_size
        size = size if self._rounds == 1 else min(size, _SMALL_BATCH)
        scales = trials.clipper.can_scale_gradient and self._rounds > 1
        if additivity.is_additive(
            trials, size, (_QUIET, _LOUD)[self._rounds % 2] if scales else 1.0
        ):
            return
        if (randomness := additivity.randomness(trials)) is not Randomness.NONE:
            if randomness is Randomness.BY_PLACE:
                pair = search.farthest_in_place(trials)
            else:
                # The one search that can err by chance is made once, on the whole share.
                level, self._level = self._level, 0.0
                pair = search.farthest_on_average(trials, level) if level else None
            doubt = (
                "the probe uses random numbers that cannot be held still, as torch's can, so "
                "records that affect each other may be missed; turn that randomness off in it"
            )
        else:
            pair = search.farthest_beside_others(trials)
            doubt = "records affect each other's gradients, and no search can bound how far"
            if not pair.is_too_far:
                yield Remark(
                    "coupled_records",
                    "the clipped sum is not the sum of its records' parts, as when a loss is "
                    "divided by something that depends on the batch. The farthest pair of batches "
                    f"that was found is {pair.distance:.2f} times the clipping norm apart, which "
                    "is within it or within rounding; a farther one may exist.",
                    warning=True,
                )
        yield (
            _finding(pair, None, step)
            if pair and pair.is_too_far
            else Untested("sensitivity", doubt)
        )

    def _try_nan(self, trials: Trials, plain: Candidate) -> Iterator[Statement]:
        spoilt = with_nan(plain.record)
        record, gain = (plain.record, math.nan) if spoilt is None else (spoilt, 1.0)
        # A loop that refuses such a record is not ruined in silence.
        with contextlib.suppress(Exception):
            if not np.isfinite(trials.alone(record, gain)).all():
                real = trials.survey.spoilt
                yield Remark(
                    "nan_record",
                    "a made-up record with a NaN passes the clipping, and would ruin a step and so "
                    "give itself away. "
                    + ("Keep such records out." if real is None else f"Record {real} holds one."),
                    warning=real is not None,
                )


def _finding(pair: Pair, rows: tuple[int, int] | None, step: int) -> Finding:
    message = f"one record moves the clipped sum by {pair.distance:,.2f} times the clipping norm"
    if rows and rows[0] > 1:
        message += (
            f": its {rows[0]} rows, such as augmented copies, are clipped one by one"
            if rows[1] > rows[0]
            else f": {rows[0]} rows are clipped for one record and as many for two, as when the "
            "layers take time steps for the batch"
        )
    elif pair.batch:
        message += ", because it changes the other records' gradients"
    return Finding("sensitivity", step, f"{message} ({pair})", pair.to_dict())
