"""One round of probing for sensitivity, made between two steps of the training.

A round first tries single records, and then whether the clipped sum is additive over records. If it
is, the single records have bounded the sensitivity. If not, it searches for a far pair of batches.
Its `Trials` and its number go in, and the check's statements come out.

A pair of batches that differ in one record is *far* if their clipped sums lie more than C apart. A
*gain* is a factor on every record's gradient. An *offset* is a part of every sum that no record
causes. A *changed* record has its input scaled, or all its tokens made the same.

| Round | Single records | Additivity |
|---|---|---|
| 1 | An ordinary one | At the real batch size; also whether the sum is rounded |
| 2 | The data set's outliers | With no record clipped |
| 3 | Changed ones | |
| 4, 6, ... | | With no record clipped |
| 5, 7, ... | An ordinary one | With every record clipped |
"""

import contextlib
from collections.abc import Callable, Iterator

import numpy as np

from fdp_torch.monitor import half_precision
from fdp_torch.monitor.abilities import RowCount
from fdp_torch.monitor.neighbours import additivity, causes, search
from fdp_torch.monitor.neighbours.pair import Pair
from fdp_torch.monitor.neighbours.randomness import Randomness, randomness_of
from fdp_torch.monitor.neighbours.rounding import find_rounding
from fdp_torch.monitor.neighbours.trials import LARGE_GAIN, Trials
from fdp_torch.monitor.neighbours.variants import Candidate
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

# The rounds that the table sets apart.
_FIRST_ROUND = 1
_OUTLIERS_ROUND = 2
_CHANGED_ROUND = 3
# A batch of any size becomes a single gradient to clip.
_MERGED = RowCount(each=0, extra=1)
# The rounds after the first take batches of at most this size, to save time.
_SMALL_BATCH = 12
# With a large gain a record is clipped to all of C. If it moves the sum by less than this, the
# probe's loss may not be the training's. That gets a note.
_WEAK_MOVE = 0.5

_NO_GAIN = Gap.undecided(
    "the gradient at the model's output could not be scaled, so clipping may hide records that "
    "affect each other; have the probe call the model as the training does"
)
_NOT_FIXED = Gap.undecided(
    "the probe uses random numbers that cannot be fixed, as torch's can, so records that affect "
    "each other may be missed; turn that randomness off in it"
)
_ADAPTIVE = Gap.undecided(
    "the clipping norm changes with the batch, so only single records were tried"
)
_COUPLED = Gap.undecided("records affect each other's gradients, and no search can bound how far")
_NOT_FINITE = Gap.failed("the probe gave no finite gradient")


class ProbeRound:
    """Makes one round, as `statements` is iterated.

    Args:
        trials: the round's records and probe.
        number: the round's, from 1 in each set-up.
        step: the training's, for findings.
        spend_level: gives the chance of a false alarm that a search of a random sum may take.

    Attributes:
        far_pair: the pair behind a finding, if its distance can be measured again.
    """

    def __init__(
        self, trials: Trials, number: int, step: int, spend_level: Callable[[], float]
    ) -> None:
        self._trials = trials
        self._number = number
        self._step = step
        self._spend_level = spend_level
        self.far_pair: Pair | None = None

    def statements(self) -> Iterator[Statement]:
        clipper = self._trials.clipper
        singles = self._single_records()
        if self._number == _CHANGED_ROUND:
            yield from _try_non_finite_record(self._trials)
        alone = self._farthest_alone(singles)
        yield from self._judge(alone)

        if clipper.can_scale_gradient is False:
            yield Untested("sensitivity", _NO_GAIN)
        is_magnified = self._number == _FIRST_ROUND and clipper.can_scale_gradient
        if is_magnified and alone and alone.distance < _WEAK_MOVE:
            moved = f"{alone.distance:.2f} of the clipping norm"
            yield Remark("weak_probe", f"the probe moved the sum by only {moved}.")

    def _single_records(self) -> list[Candidate]:
        ordinary = self._trials.any_record()
        if self._number == _OUTLIERS_ROUND:
            return self._trials.survey.outliers
        if self._number == _CHANGED_ROUND:
            return self._trials.changed(ordinary)
        return [ordinary] if self._number % 2 else []

    def _farthest_alone(self, singles: list[Candidate]) -> Pair | None:
        # A probe that fails on an ordinary record has failed. Odd ones it may refuse.
        is_required = self._number == _FIRST_ROUND
        alone = search.farthest_alone(self._trials, singles, is_required=is_required)
        if alone and alone.is_too_far and self._trials.discovers_offset():
            alone = search.farthest_alone(self._trials, singles, is_required=is_required)
        return alone

    def _judge(self, alone: Pair | None) -> Iterator[Statement]:
        """Go on from the single record that moved the sum most."""
        clipper = self._trials.clipper
        if alone and alone.is_too_far:
            if _may_be_chance(self._trials, alone):
                yield from self._search()
            else:
                self.far_pair = alone
                yield causes.too_long_alone(alone, clipper.rows, self._step)
        elif clipper.rows == _MERGED:
            message = (
                "records are merged before they are clipped, as when clipping follows averaging"
            )
            yield Finding("clipping_not_per_record", self._step, message)
        elif alone is None and self._number == _FIRST_ROUND:
            yield Untested("sensitivity", _NOT_FINITE)
        elif clipper.is_adaptive:
            yield Untested("sensitivity", _ADAPTIVE)
        elif self._number != _CHANGED_ROUND and not self._is_additive():
            yield from self._search()
        else:
            yield from self._try_rounding()

    def _is_additive(self) -> bool:
        trials = self._trials
        size = trials.clipper.batch_size
        gain = 1.0
        if self._number > _FIRST_ROUND:
            size = min(size, _SMALL_BATCH)
            if trials.clipper.can_scale_gradient:
                gain = LARGE_GAIN if self._number % 2 else trials.unclipped_gain()
        if additivity.is_additive(trials, size, gain):
            return True
        return trials.discovers_offset() and additivity.is_additive(trials, size, gain)

    def _try_rounding(self) -> Iterator[Statement]:
        # Only the first round has batches of the real size.
        rounding = find_rounding(self._trials) if self._number == _FIRST_ROUND else None
        if rounding is None:
            return
        self.far_pair = rounding.far_pair
        if rounding.far_pair is None:
            yield from half_precision.undermined(rounding.rounded_to)
        else:
            yield causes.too_far_by_rounding(rounding.far_pair, self._step, rounding.rounded_to)

    def _search(self) -> Iterator[Statement]:
        """Look for a far pair, by the search that is valid for the sum's randomness."""
        randomness = randomness_of(self._trials)
        if randomness is Randomness.NONE:
            yield from self._search_repeatable_sum()
            return
        if randomness is Randomness.BY_PLACE:
            pair = self.far_pair = search.farthest_in_place(self._trials)
        else:
            level = self._spend_level()
            pair = search.farthest_on_average(self._trials, level) if level else None
        if pair and pair.is_too_far:
            yield causes.too_far_by_coupling(pair, self._step, is_padding=False)
        else:
            yield Untested("sensitivity", _NOT_FIXED)

    def _search_repeatable_sum(self) -> Iterator[Statement]:
        # A sum that is rounded after each record is not additive either.
        yield from self._try_rounding()
        if self.far_pair is not None:
            return
        pair = search.farthest_beside_others(self._trials)
        is_padding = False
        with contextlib.suppress(Exception):
            is_padding = additivity.padding_matters(self._trials)
        if pair.is_too_far:
            self.far_pair = pair
            yield causes.too_far_by_coupling(pair, self._step, is_padding=is_padding)
        else:
            yield causes.coupled(pair, is_padding=is_padding)
            yield Untested("sensitivity", _COUPLED)


def _may_be_chance(trials: Trials, alone: Pair) -> bool:
    """Whether randomness that was not held still may explain how far a single record moved a sum.

    That needs a sum with more in it than the record's own rows, and no sure way to take that out.
    """
    rows = trials.clipper.rows
    if not trials.has_offset and not (rows and rows.extra):
        return False
    if not trials.copies_differ(alone.gain, alone.added.record):
        return False
    return randomness_of(trials) is not Randomness.NONE


def _try_non_finite_record(trials: Trials) -> Iterator[Statement]:
    index = trials.survey.non_finite
    if index is None:
        return
    try:
        (record,) = trials.records([index])
        total = trials.alone(record)
    except Exception:
        # A loop that refuses such a record is not ruined in silence.
        return
    if not np.isfinite(total).all():
        yield Remark(
            "nan_record",
            "the data set holds a NaN or an infinity that passes the probe's clipping. Unless "
            "your loop leaves that record out, it ruins a step and so gives itself away.",
            warning=True,
        )
