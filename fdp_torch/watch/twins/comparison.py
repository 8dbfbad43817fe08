"""Which twin runs to make, and which of their differences count.

1. Run the program on other records. If nothing differs from the reference run, it is clean.
2. Run it on its own data again. What differs now differs by chance, and shows nothing.
3. Values from outside the training go to `set_up`, which changes a single record.
4. Of the values in the training, the earliest to differ are leaks, unless chance explains them.

A `Series` of runs comes in, and a `Comparison` goes out.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

import fnmatch
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

from fdp_torch.records.vocabulary import in_full
from fdp_torch.results.gaps import Code, Gap, GapError
from fdp_torch.watch.twins.differences import (
    Differences,
    among,
    differences,
    earliest,
    outside_training,
    rngs_apart,
    without,
)
from fdp_torch.watch.twins.series import Series, Twin
from fdp_torch.watch.twins.set_up import OneRecordTwins
from fdp_torch.watch.twins.trace import LAST_STEP, NEXT_OPTIMIZER, SKIPPED_BATCHES

# A choice that follows the clock or an unseeded coin may come out alike twice. So both runs are
# repeated this often, beside the reference run's first repeat. One toss of a fair coin is then
# taken for a leak with a chance of 2⁻⁶, and a rule that is tossed at each epoch next to never.
_REPEATS_OF_A_CHOICE = 2
_NOT_REACHED = Gap.failed("the changed records did not reach the private step", Code.NO_EFFECT)
_SINGLE_STEP = Gap.not_offered(
    "a later DP optimizer made a single step, whose batch was not changed"
)
_SAME_RECORDS = Gap.failed(
    "the training's records stay the same when fit is given other data", Code.NO_EFFECT
)


@dataclass
class Comparison:
    """The values that differ between twin runs, by what that shows.

    Attributes:
        twin: the run on other records.
        leaks: values that get the data by a way around the private step.
        fitted: values from outside the training that one record changes, and no noise hides.
        undecided: values that follow the data, and may come from another private mechanism.
        unrepeatable: values that differ by chance.
        declared: values that follow the data, as the user has said.
    """

    twin: Twin
    leaks: Differences = field(default_factory=dict)
    fitted: Differences = field(default_factory=dict)
    undecided: Differences = field(default_factory=dict)
    unrepeatable: Differences = field(default_factory=dict)
    declared: Differences = field(default_factory=dict)

    @property
    def covers_set_up(self) -> bool:
        """Whether the data could be changed before the training began."""
        run = self.twin.run
        return run.change is not None and (run.is_function or self.twin.trace.data.was_overwritten)


def compare(series: Series, declared: Sequence[str]) -> Comparison:
    """Make the runs that the answer needs. Raises `GapError` if they can give none.

    Args:
        series: has made the reference run.
        declared: names of values that come from private mechanisms of their own. Each stands
            for a value and all its parts, and may hold ``*``.
    """
    # A declared value may be the first to differ, and would hide all that comes after it.
    stops_at_leak = not declared and not series.reference.run.is_function
    twin = series.on_other_records(in_set_up=True, stops_at_leak=stops_at_leak)
    comparison = _Judge(series, twin, declared).judge()
    if twin.stopped_at_leak and not comparison.leaks:
        # That was chance, and a leak may still come later.
        twin = series.on_other_records(in_set_up=True)
        comparison = _Judge(series, twin, declared).judge()
    return comparison


class _Judge:
    """Sorts the differences between the reference run and one ``twin`` on other records."""

    def __init__(self, series: Series, twin: Twin, declared: Sequence[str]) -> None:
        self._series = series
        self._reference = series.reference.trace
        self._patterns = declared
        self._one_record = OneRecordTwins(series)
        self._result = Comparison(twin)

    def judge(self) -> Comparison:
        result = self._result
        self._require_effect(result.twin)
        differing = differences(self._reference, result.twin.trace)
        if self._series.reference.run.is_function:
            by_one_record = self._outside(self._one_record.first_differences())
            differing |= without(by_one_record, differing)
        if not differing:
            return result

        by_chance = differences(self._reference, self._series.second_reference)
        result.unrepeatable = self._undeclared(by_chance)
        by_data = without(differing, by_chance)
        result.declared = without(by_data, self._undeclared(by_data))

        outside = self._outside(by_data)
        suspects = without(outside, result.declared)
        result.fitted = self._one_record.fitted(suspects)
        result.undecided = without(suspects, result.fitted)

        inside = without(by_data, outside)
        if outside and self._reference.steps:
            self._judge_training_apart_from_set_up(inside)
        else:
            result.leaks = self._confirmed(inside, result.twin)
        return result

    def _require_effect(self, twin: Twin) -> None:
        """Runs that are alike show nothing unless the other records have really got there."""
        sums = list(zip(self._reference.clipped_sums, twin.trace.clipped_sums, strict=False))
        if len(sums) > 1 and self._reference.stopped_early:
            # We may have stopped the last training before it fetched a changed batch.
            sums.pop()
        unchanged = [usual for usual, changed in sums if usual == changed]
        if unchanged:
            # Only its first step tells that a loader is private, by when that batch is fetched.
            is_limit = len(unchanged) < len(sums) and all(len(each) == 1 for each in unchanged)
            raise GapError(_SINGLE_STEP if is_limit else _NOT_REACHED)
        records = self._reference.data.records
        if twin.run.change is not None and records and records == twin.trace.data.records:
            self._series.note_failure(_SAME_RECORDS, ["fitted_on_data"])

    def _judge_training_apart_from_set_up(self, inside: Differences) -> None:
        """The set-up differs, which may explain the rest. So change the private batches alone."""
        result = self._result
        twin = self._series.on_other_records(in_set_up=False)
        by_batches = without(differences(self._reference, twin.trace), result.unrepeatable)
        result.leaks = self._confirmed(by_batches, twin)
        result.undecided = without(result.undecided, by_batches)
        if result.leaks or not inside:
            return
        may_be_private = result.undecided | result.declared
        if any(each.step == 0 for each in may_be_private.values()):
            # They may owe their differences to such a value alone.
            result.undecided |= earliest(without(inside, result.declared))
        else:
            result.leaks = self._confirmed(inside, result.twin)

    def _confirmed(self, differing: Differences, twin: Twin) -> Differences:
        """The earliest of these, as far as chance cannot explain them."""
        blamed = earliest(self._undeclared(differing))
        if not blamed:
            return {}
        self._result.unrepeatable |= self._moved_by_shifted_draws(blamed, twin)
        if any(each.role.is_choice for each in blamed.values()):
            self._repeat_choices(blamed, twin)
        return without(blamed, self._result.unrepeatable)

    def _moved_by_shifted_draws(self, blamed: Differences, twin: Twin) -> Differences:
        """If the data decided how many numbers were drawn, all that was drawn later has moved."""
        snapshot = next(iter(blamed.values())).snapshot
        if not blamed.keys().isdisjoint({LAST_STEP, NEXT_OPTIMIZER, SKIPPED_BATCHES}):
            # The runs took different paths here, so their draws differ as an effect of that.
            snapshot -= 1
        apart = rngs_apart(self._reference.timeline, twin.trace.timeline, snapshot)
        if not apart:
            return {}
        reseeded = self._series.repeat(self._series.with_other_rngs(apart))
        return among(blamed, differences(self._reference, reseeded))

    def _repeat_choices(self, blamed: Differences, twin: Twin) -> None:
        unrepeatable = self._result.unrepeatable
        for earlier in [twin, self._series.reference] * _REPEATS_OF_A_CHOICE:
            if not without(blamed, unrepeatable):
                return
            again = self._series.repeat(earlier.run)
            unrepeatable.update(among(differences(earlier.trace, again), blamed))

    def _outside(self, found: Differences) -> Differences:
        return outside_training(found, has_trained=self._reference.steps > 0)

    def _undeclared(self, found: Differences) -> Differences:
        return {
            name: each for name, each in found.items() if not _is_declared(name, self._patterns)
        }


def _is_declared(name: str, patterns: Sequence[str]) -> bool:
    """A pattern may leave out the words before a value's name, and ``result.``."""
    name = in_full(name)
    bare = re.sub(r"^the (shape|parts) of ", "", name)
    for form in (name, bare, bare.removeprefix("result."), bare.removeprefix("the ")):
        for pattern in patterns:
            is_part = form.startswith((f"{pattern}.", f"{pattern}["))
            if form == pattern or is_part or fnmatch.fnmatchcase(form, pattern):
                return True
    return False
