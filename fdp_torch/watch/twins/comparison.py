"""Which twin runs to make, and which of their differences count.

1. Run the program on other records. If nothing differs from the reference run, it is clean.
2. Run it on its own data again. What differs now differs by chance, and shows nothing.
3. Values from outside the training go to `set_up`, which changes a single record.
4. Of the values in the training, the earliest to differ are leaks, unless chance explains them, or
   they carry noise of the program's own.
5. Saved statistics are tested as the set-up's values are.

A `Series` of runs comes in, and a `Comparison` goes out.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

import fnmatch
import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

from fdp_torch.records.vocabulary import in_full
from fdp_torch.results.gaps import Code, Gap, GapError
from fdp_torch.watch.twins.differences import (
    Differences,
    among,
    differences,
    earliest,
    model_of,
    outside_training,
    rngs_apart,
    without,
)
from fdp_torch.watch.twins.own_noise import OwnNoise
from fdp_torch.watch.twins.saved import only_saved, saved_statistics
from fdp_torch.watch.twins.series import Series, Twin
from fdp_torch.watch.twins.set_up import OneRecordTwins
from fdp_torch.watch.twins.trace import LAST_STEP, NEXT_OPTIMIZER, SKIPPED_BATCHES, Role, Trace

# A choice that follows the clock or an unseeded coin may come out alike twice. So both runs are
# repeated this often, beside the reference run's first repeat. One toss of a fair coin is then
# taken for a leak with a chance of 2⁻⁶, and a rule that is tossed at each epoch next to never.
_REPEATS_OF_A_CHOICE = 2
# Runs that differ in one of these no longer do the same things.
_PATH_OF_LOOP = frozenset({LAST_STEP, NEXT_OPTIMIZER, SKIPPED_BATCHES})
_NOT_REACHED = Gap.failed("the changed records did not reach the private step", Code.NO_EFFECT)
_SINGLE_STEP = Gap.not_offered(
    "a later DP optimizer made a single step, whose batch was not changed"
)


@dataclass
class Comparison:
    """The values that differ between twin runs, by what that shows.

    Attributes:
        twin: the run on other records.
        leaks: values that get the data by a way around the private step.
        fitted: values from outside the training that one record changes, and no noise hides.
        noised: values that follow the data and the program's own noise.
        noise_lines: for each of those, the user's line that draws it.
        undecided: other values that follow the data, though no single record was seen to move them.
        unrepeatable: values that differ by chance.
        declared: values that follow the data, as the user has said.
        is_cut_short: whether such a value or a noised one has reached the private weights, so that
            nothing could be compared from there on.
    """

    twin: Twin
    leaks: Differences = field(default_factory=dict)
    fitted: Differences = field(default_factory=dict)
    noised: Differences = field(default_factory=dict)
    noise_lines: dict[str, str] = field(default_factory=dict)
    undecided: Differences = field(default_factory=dict)
    unrepeatable: Differences = field(default_factory=dict)
    declared: Differences = field(default_factory=dict)
    is_cut_short: bool = False

    @property
    def judged(self) -> set[str]:
        """The names of the values that a report speaks of."""
        kinds = self.leaks, self.fitted, self.noised, self.undecided, self.unrepeatable
        return set(self.declared).union(*kinds)

    @property
    def covers_set_up(self) -> bool:
        """Whether the data could be changed before the training began."""
        run = self.twin.run
        return run.change is not None and (run.is_function or self.twin.trace.data.was_overwritten)


def first_twin(series: Series, declared: Sequence[str]) -> Twin:
    """The run on other records, which is all that a clean script needs."""
    # A declared value may be the first to differ, and would hide all that comes after it.
    stops_at_leak = not declared and not series.reference.run.is_function
    return series.on_other_records(in_set_up=True, stops_at_leak=stops_at_leak)


def compare(
    series: Series, twin: Twin, declared: Sequence[str], in_use: Collection[str] = ()
) -> Comparison:
    """Make the runs that the answer needs. Raises `GapError` if they can give none.

    Args:
        series: has made the reference run.
        twin: from `first_twin`.
        declared: names of values that come from private mechanisms of their own. Each stands
            for a value and all its parts, and may hold ``*``.
        in_use: models that are trained with no noise, and are known to reach an output.
    """
    own_noise = OwnNoise(series)
    comparison = _Judge(series, twin, declared, own_noise).judge(in_use)
    if twin.stopped_at_leak and not comparison.leaks:
        # That was chance, and a leak may still come later.
        twin = series.on_other_records(in_set_up=True)
        comparison = _Judge(series, twin, declared, own_noise).judge(in_use)
    return comparison


class _Judge:
    """Sorts the differences between the reference run and one ``twin`` on other records."""

    def __init__(
        self, series: Series, twin: Twin, declared: Sequence[str], own_noise: OwnNoise
    ) -> None:
        self._series = series
        self._reference = series.reference.trace
        self._patterns = declared
        self._own_noise = own_noise
        self._one_record = OneRecordTwins(series, own_noise)
        self._result = Comparison(twin)

    def judge(self, in_use: Collection[str]) -> Comparison:
        result = self._result
        self._require_effect(result.twin)
        self._judge_values(in_use)
        if not (result.leaks or result.fitted or result.twin.stopped_at_leak):
            self._judge_saved_values()
        return result

    def _judge_values(self, in_use: Collection[str]) -> None:
        """Those that the program holds or returns."""
        result = self._result
        differing = self._unsaved(result.twin.trace)
        if self._series.reference.run.is_function:
            by_one_record = self._outside(self._one_record.first_differences())
            differing |= without(by_one_record, differing | only_saved(by_one_record))
        if not differing:
            return

        by_chance = self._unsaved(self._series.second_reference)
        result.unrepeatable = self._undeclared(self._before_cut(by_chance, by_chance))
        by_data = without(differing, by_chance)
        result.declared = without(differing, self._undeclared(differing))

        outside = self._outside(by_data)
        if in_use and not (result.declared or self._own_noise.lines_of(outside)):
            # The copies and the schedulers of such a model differ too, and are not the cause.
            first = earliest(by_data)
            used = {name: each for name, each in first.items() if model_of(name) in in_use}
            result.leaks = self._confirmed(_plainly_trained(used), result.twin)
            if result.leaks:
                return
        self._sort(without(outside, result.declared), self._one_record)
        inside = without(by_data, outside)
        if outside and self._reference.steps:
            self._judge_training_apart_from_set_up(inside)
        else:
            result.leaks = self._confirmed(inside, result.twin)

    def _judge_saved_values(self) -> None:
        result = self._result
        if result.is_cut_short or result.unrepeatable:
            return
        statistics = saved_statistics(self._series, result.twin.trace)
        suspects = self._undeclared(statistics)
        result.declared |= without(statistics, suspects)
        if not suspects:
            return
        one_record = self._one_record
        if not self._series.reference.run.is_function:
            one_record = OneRecordTwins(self._series, self._own_noise, with_saves=True)
        self._sort(suspects, one_record)

    def _sort(self, suspects: Differences, one_record: OneRecordTwins) -> None:
        """Values from outside the training are fitted, noised or neither."""
        result = self._result
        result.fitted |= one_record.fitted(suspects)
        rest = without(suspects, result.fitted)
        result.noise_lines |= self._own_noise.lines_of(rest)
        result.noised |= among(rest, result.noise_lines)
        result.undecided |= without(rest, result.noised)

    def _require_effect(self, twin: Twin) -> None:
        """Runs that are alike show nothing unless the other records have really got there."""
        sums = list(zip(self._reference.clipped_sums, twin.trace.clipped_sums, strict=False))
        if len(sums) > 1 and self._reference.stopped_early:
            # We may have stopped the last training before it fetched a changed batch.
            sums.pop()
        # A client may have had nothing but empty batches.
        sums = [pair for pair in sums if pair[0]] or sums
        unchanged = [usual for usual, changed in sums if usual == changed]
        if unchanged:
            # Only its first step tells that a loader is private, by when that batch is fetched.
            is_limit = len(unchanged) < len(sums) and all(len(each) == 1 for each in unchanged)
            raise GapError(_SINGLE_STEP if is_limit else _NOT_REACHED)

    def _judge_training_apart_from_set_up(self, inside: Differences) -> None:
        """The set-up differs, which may explain the rest. So change the private batches alone."""
        result = self._result
        twin = self._series.on_other_records(in_set_up=False)
        by_batches = without(
            self._unsaved(twin.trace), self._unsaved(self._series.second_reference)
        )
        result.leaks = self._confirmed(by_batches, twin)
        result.undecided = without(result.undecided, by_batches)
        if result.leaks or not inside:
            return
        may_be_private = result.noised | result.undecided | result.declared
        if any(each.step == 0 for each in may_be_private.values()):
            # They may owe their differences to such a value alone.
            if result.undecided:
                result.undecided |= earliest(without(inside, result.declared))
        else:
            result.leaks = self._confirmed(inside, result.twin)

    def _confirmed(self, differing: Differences, twin: Twin) -> Differences:
        """The earliest of these, as far as neither chance nor the program's noise explains them."""
        result = self._result
        while True:
            candidates = self._before_cut(differing, self._unsaved(twin.trace))
            blamed = earliest(without(self._undeclared(candidates), result.noised))
            if not blamed:
                return {}
            lines = self._own_noise.lines_of(_may_be_noised(blamed), twin)
            if not lines:
                break
            result.noise_lines |= lines
            result.noised |= among(blamed, lines)
        result.unrepeatable |= self._moved_by_shifted_draws(blamed, twin)
        if any(each.role.is_choice for each in blamed.values()):
            self._repeat_choices(blamed, twin)
        return without(blamed, result.unrepeatable)

    def _before_cut(self, found: Differences, differing: Differences) -> Differences:
        """Those that differ before a declared or noised value has changed the private training.

        Args:
            found: some of the ``differing`` values.
            differing: all in which one run differs from the reference run.
        """
        excused = without(differing, without(self._undeclared(differing), self._result.noised))
        first = min((each.snapshot for each in excused.values()), default=None)
        cuts = [
            each.snapshot
            for name, each in differing.items()
            if each.role is Role.PRIVATE_PARAMETER or (name in _PATH_OF_LOOP and name in excused)
        ]
        if first is None or not cuts or min(cuts) < first:
            return found
        self._result.is_cut_short = True
        return {name: each for name, each in found.items() if each.snapshot < min(cuts)}

    def _moved_by_shifted_draws(self, blamed: Differences, twin: Twin) -> Differences:
        """If the data decided how many numbers were drawn, all that was drawn later has moved."""
        snapshot = next(iter(blamed.values())).snapshot
        if not blamed.keys().isdisjoint(_PATH_OF_LOOP):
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

    def _unsaved(self, twin: Trace) -> Differences:
        """Where it differs from the reference run, other than in files."""
        found = differences(self._reference, twin)
        return without(found, only_saved(found))

    def _outside(self, found: Differences) -> Differences:
        return outside_training(found, has_trained=self._reference.steps > 0)

    def _undeclared(self, found: Differences) -> Differences:
        return {name: each for name, each in found.items() if not is_declared(name, self._patterns)}


def _plainly_trained(found: Differences) -> Differences:
    return {name: each for name, each in found.items() if each.role is Role.PLAIN_PARAMETER}


def _may_be_noised(blamed: Differences) -> Differences:
    """No noise excuses what gets into private weights beside their gradient."""
    return {name: each for name, each in blamed.items() if each.role is not Role.PRIVATE_PARAMETER}


def is_declared(name: str, patterns: Sequence[str]) -> bool:
    """A pattern may leave out the words before a value's name, ``result.`` and its file.

    It may also name a saved file, and then stands for all that is in it.
    """
    name = in_full(name)
    bare = re.sub(r"^the (shape|parts) of ", "", name)
    forms = [name, bare, bare.removeprefix("result."), bare.removeprefix("the ")]
    # A file may be saved many times, and each DP optimizer has its settings.
    shared = re.sub(r" \(save \d+\)$| of DP optimizer \d+$", "", forms[-1])
    for form in (*forms, shared, *shared.split(" in ")):
        for pattern in patterns:
            is_part = form.startswith((f"{pattern}.", f"{pattern}["))
            if form == pattern or is_part or fnmatch.fnmatchcase(form, pattern):
                return True
    return False
