"""Sensitivity, through the user's own model and loss: a batch with and without one record."""

import contextlib
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from fdp_torch.monitor import half_precision
from fdp_torch.monitor.abilities import Abilities, RowCount
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.neighbours import additivity, search
from fdp_torch.monitor.neighbours.additivity import Randomness
from fdp_torch.monitor.neighbours.pair import Pair
from fdp_torch.monitor.neighbours.rounding import find_rounding
from fdp_torch.monitor.neighbours.trials import Trials
from fdp_torch.monitor.neighbours.variants import Survey
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap
from fdp_torch.runtime.rounding import round_down
from fdp_torch.runtime.seeding import derive_seed

# A huge gradient saturates the clipping.
LOUD = 1e4
_SMALL_BATCH = 12
_FIRST_ROUNDS, _LATER_ROUND = 3, 40

_NO_GAIN = (
    "the gradient at the model's output could not be scaled, so clipping may hide records that "
    "affect each other; have the probe call the model as the training does"
)
_NOT_FIXED = (
    "the probe uses random numbers that cannot be fixed, as torch's can, so records that affect "
    "each other may be missed; turn that randomness off in it"
)
_PADDING = "a longer record changes the padding of the others, and with it their gradients"
_MEND_PADDING = (
    "Keep the padding from the model: mask it, and pad on the right or pass position_ids that are "
    "counted from the attention mask."
)


class NeighbouringBatches(Check):
    """If the clipped sum is additive over records, single records bound the sensitivity.

    If it is not, the check searches for a batch and a record that move it by more than C. A
    set-up's first three steps share the work, and its steps 40, 160, 640 and so on test again.
    """

    name = "neighbours"
    covers = ("sensitivity", "clipping", "clipping_not_per_record")
    needs = ("record_clipper", "dataset", "is_sound")
    least_steps = _FIRST_ROUNDS
    probes = True
    _saved = ("_rounds", "_setup", "_level", "_is_settled")

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._rounds, self._setup, self._level = 0, 1, run.budget.get("sensitivity", 0.0)
        self._is_settled = self._has_offset = False
        self._survey: Survey | None = None
        self._far_pair: Pair | None = None
        self._lasting: tuple[Trials, Pair, Finding] | None = None

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        clipper, data = abilities.record_clipper, abilities.dataset
        assert clipper is not None
        assert data is not None
        # A record with no clipped sum stands for no real step, so there is none to charge.
        if self._lasting is not None and record.clipped is not None:
            yield from self._measure_again(record.step)
        if record.setup != self._setup:
            self._rounds, self._setup = 0, record.setup
        later, age = self._rounds - _FIRST_ROUNDS, record.step - record.setup + 1
        if self._is_settled or (later >= 0 and age < _LATER_ROUND * 4**later):
            return
        self._rounds += 1
        self._far_pair = None
        random = np.random.default_rng(derive_seed(self._run.seed, "neighbours", self._rounds))
        self._survey = self._survey or Survey(data)
        trials = Trials(clipper, data, self._survey, random)
        trials.has_offset = self._has_offset
        statements = list(self._round(trials, record.step))
        self._has_offset = trials.has_offset
        findings = [statement for statement in statements if isinstance(statement, Finding)]
        self._is_settled = bool(findings)
        if findings and self._far_pair is not None:
            self._lasting = trials, self._far_pair, findings[0]
        yield from statements

    def _measure_again(self, step: int) -> Iterator[Finding]:
        """The run's ε is charged only for the steps at which the pair lies too far apart."""
        assert self._lasting is not None
        trials, pair, finding = self._lasting
        distance = 0.0
        with contextlib.suppress(Exception):
            distance = search.distance_now(trials, pair)
        if not np.inf > distance > 1 + pair.slack:
            self._lasting = None
        elif pair.batch:
            # A sketch may err upward, so it can only confirm what was measured exactly.
            yield replace(finding, step=step, reach=min(distance, pair.distance))
        else:
            yield _too_long_alone(
                replace(pair, distance=min(distance, pair.distance)), trials.clipper.rows, step
            )

    def _rounding(self, trials: Trials, step: int) -> list[Statement]:
        """Only a set-up's first round has batches of the real size."""
        rounding = find_rounding(trials) if self._rounds == 1 else None
        if rounding is None:
            return []
        pair = self._far_pair = rounding.far_pair
        if pair is None:
            return half_precision.undermined(rounding.rounded_to)
        message = (
            f"{_moves(pair)}, because the sum is rounded to {rounding.rounded_to.name} and the "
            f"record flips many roundings ({pair})"
        )
        remedy = half_precision.REMEDY
        return [Finding("sensitivity", step, message, pair.to_dict(), remedy, pair.distance)]

    def _round(self, trials: Trials, step: int) -> Iterator[Statement]:
        clipper, number, plain = trials.clipper, self._rounds, trials.any_record()
        singles = [plain] if number % 2 else []
        if number == 2:
            singles = trials.survey.outliers
        elif number == 3:
            singles = trials.changed(plain)
            yield from _try_spoilt_record(trials)
        farthest = search.farthest_alone(trials, singles, LOUD, required=number == 1)
        if farthest and farthest.is_too_far and trials.discovers_offset():
            farthest = search.farthest_alone(trials, singles, LOUD, required=number == 1)
        if farthest and farthest.is_too_far and _may_be_chance(trials, farthest):
            yield from self._search(trials, step)
        elif farthest and farthest.is_too_far:
            self._far_pair = farthest
            yield _too_long_alone(farthest, clipper.rows, step)
        elif clipper.rows == RowCount(0, 1):
            message = (
                "records are merged before they are clipped, as when clipping follows averaging"
            )
            yield Finding("clipping_not_per_record", step, message)
        elif farthest is None and number == 1:
            yield Untested("sensitivity", Gap.failed("the probe gave no finite gradient"))
        elif clipper.is_adaptive:
            reason = "the clipping norm changes with the batch, so only single records were tried"
            yield Untested("sensitivity", Gap.undecided(reason))
        elif number != 3 and not self._is_additive(trials):
            yield from self._search(trials, step)
        else:
            yield from self._rounding(trials, step)
        if clipper.can_scale_gradient is False:
            yield Untested("sensitivity", Gap.undecided(_NO_GAIN))
        elif number == 1 and farthest and farthest.distance < 0.5 and clipper.can_scale_gradient:
            moved = f"{farthest.distance:.2f} of the clipping norm"
            yield Remark("weak_probe", f"the probe moved the sum by only {moved}.")

    def _is_additive(self, trials: Trials) -> bool:
        size, gain = trials.clipper.batch_size, 1.0
        if self._rounds > 1:
            size = min(size, _SMALL_BATCH)
            if trials.clipper.can_scale_gradient:
                gain = LOUD if self._rounds % 2 else trials.quiet_gain()
        return additivity.is_additive(trials, size, gain) or (
            trials.discovers_offset() and additivity.is_additive(trials, size, gain)
        )

    def _search(self, trials: Trials, step: int) -> Iterator[Statement]:
        """Look for two neighbouring batches that lie too far apart."""
        randomness, is_padding, doubt = additivity.randomness(trials), False, _NOT_FIXED
        if randomness is Randomness.BY_PLACE:
            pair = self._far_pair = search.farthest_in_place(trials)
        elif randomness is not Randomness.NONE:
            # The one search that can err by chance is made once, on the whole share.
            level, self._level = self._level, 0.0
            pair = search.farthest_on_average(trials, level) if level else None
        else:
            # A sum that is rounded after each record is not additive either.
            yield from self._rounding(trials, step)
            if self._far_pair is not None:
                return
            pair = self._far_pair = search.farthest_beside_others(trials)
            doubt = "records affect each other's gradients, and no search can bound how far"
            with contextlib.suppress(Exception):
                is_padding = additivity.padding_matters(trials)
            if not pair.is_too_far:
                yield _coupled(pair, is_padding=is_padding)
        if not (pair and pair.is_too_far):
            yield Untested("sensitivity", Gap.undecided(doubt))
            return
        cause = _PADDING if is_padding else "it changes the other records' gradients"
        message = f"{_moves(pair)}, because {cause} ({pair})"
        yield Finding(
            "sensitivity", step, message, pair.to_dict(), _MEND_PADDING * is_padding, pair.distance
        )


def _may_be_chance(trials: Trials, alone: Pair) -> bool:
    """Whether randomness that was not held still may explain how far a single record moved a sum.

    That needs a sum with more in it than the record's own rows, and no sure way to take that out.
    """
    rows = trials.clipper.rows
    if not trials.has_offset and not (rows and rows.extra):
        return False
    if not trials.copies_differ(alone.gain, alone.added.record):
        return False
    return additivity.randomness(trials) is not Randomness.NONE


def _try_spoilt_record(trials: Trials) -> Iterator[Statement]:
    # A loop that refuses such a record is not ruined in silence.
    with contextlib.suppress(Exception):
        index = trials.survey.spoilt
        if index is not None and not np.isfinite(trials.alone(*trials.records([index]))).all():
            yield Remark(
                "nan_record",
                "the data set holds a NaN or an infinity that passes the probe's clipping. Unless "
                "your loop leaves that record out, it ruins a step and so gives itself away.",
                warning=True,
            )


def _moves(pair: Pair) -> str:
    distance = round_down(pair.distance, decimals=2)
    return f"one record moves the clipped sum by {distance} times the clipping norm"


def _coupled(pair: Pair, *, is_padding: bool) -> Remark:
    cause = "as when a loss is divided by something that depends on the batch"
    return Remark(
        "coupled_records",
        f"the clipped sum is not the sum of its records' parts, "
        f"{f'because {_PADDING}' if is_padding else cause}. The farthest pair of batches that was "
        f"found is {pair.distance:.2f} times the clipping norm apart, which is within it or within "
        "rounding; a farther one may exist.",
        warning=True,
    )


def _too_long_alone(pair: Pair, rows: RowCount | None, step: int) -> Finding:
    """With no other record beside it, the fault is in the clipping unless it fills several rows."""
    kind, cause = "clipping", "its gradient is not clipped to the norm that the noise is scaled to"
    if rows and rows.each > 1:
        kind = "sensitivity"
        cause = f"its {rows.each} rows, such as augmented copies, are clipped one by one"
    elif rows and not rows.each and rows.extra > 1:
        kind = "sensitivity"
        cause = (
            f"{rows.extra} rows are clipped for one record and as many for two, as when the layers "
            "take time steps for the batch"
        )
    elif rows is None:
        cause += ", or copies of it are clipped one by one"
    reach = max(pair.distance, rows.each if rows else 1)
    return Finding(kind, step, f"{_moves(pair)}: {cause} ({pair})", pair.to_dict(), reach=reach)
