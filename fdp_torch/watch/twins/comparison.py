"""Which twin runs to make, and what their differences show."""

import dataclasses
import fnmatch
import functools
import itertools
import re
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from fdp_torch.records.vocabulary import in_full, shown
from fdp_torch.results.findings import Untested
from fdp_torch.results.gaps import Code, Gap, GapError
from fdp_torch.watch.tasks import Ending
from fdp_torch.watch.twins.changes import Boldness, Extremes, Neighbour
from fdp_torch.watch.twins.luck import GENERATORS
from fdp_torch.watch.twins.run import TwinRun
from fdp_torch.watch.twins.trace import (
    IN_TRAINING,
    SKIPS,
    STOP,
    TURN,
    Difference,
    Role,
    Trace,
    differences,
    generators_apart,
)

Differences = dict[str, Difference]
# A private mechanism's noise hides one record. It is none if one moves a value this much further.
_BEYOND_NOISE = 1_000
# A changed record may fall into a test split, and so change nothing.
_ATTEMPTS = 3
_TIMES = re.compile(r"\d+:\d\d(:\d\d)?([.,]\d+)?|[\d.]+ ?(\w*/s|s/\w+|m?s|secs?|seconds|min)\b")


@dataclass
class Comparison:
    """What twin runs have shown.

    Attributes:
        first: the run on the program's own data.
        in_training: values that get the data by a way around the private step.
        fitted: values from outside the training that one record changes, and no noise hides.
        unsure: values that depend on the data, and may come from another private mechanism.
        unstable: values that differ between runs on the same data.
        declared: values that depend on the data, as the user has said.
        raw_places: the lines that read unnoised numbers.
        covers_set_up: whether the data could be changed before the training began.
        prints_them: whether the program's output changed with the data.
        failures: what a twin that failed was to test.
    """

    first: Trace
    is_shortened: bool
    in_training: Differences = field(default_factory=dict)
    fitted: Differences = field(default_factory=dict)
    unsure: Differences = field(default_factory=dict)
    unstable: Differences = field(default_factory=dict)
    declared: Differences = field(default_factory=dict)
    raw_places: list[str] = field(default_factory=list)
    prints_them: bool = False
    covers_set_up: bool = False
    failures: list[Untested] = field(default_factory=list)

    def for_report(self) -> "Comparison":
        """With names that quote no record."""

        def renamed(found: Differences) -> Differences:
            return {shown(name): difference for name, difference in found.items()}

        not_compared = list(dict.fromkeys(map(shown, self.first.not_compared)))
        return dataclasses.replace(
            self,
            first=dataclasses.replace(self.first, not_compared=not_compared),
            in_training=renamed(self.in_training),
            fitted=renamed(self.fitted),
            unsure=renamed(self.unsure),
            unstable=renamed(self.unstable),
            declared=renamed(self.declared),
        )


class _Pair(NamedTuple):
    """Two runs whose data differ in one record."""

    base: Trace
    twin: Trace


def _gap_of(ending: Ending[Trace], which: str) -> Gap:
    """For a run that has failed, or has made no private step."""
    if ending.failure is None:
        return Gap.failed(f"{which} made no private step", Code.NO_STEP)
    code = Code.TIMED_OUT if ending.is_timed_out else Code.RUN_FAILED
    return Gap.failed(f"{which} {ending.failure}", code)


def _is_declared(name: str, patterns: Sequence[str]) -> bool:
    """A pattern stands for a value and all its parts, with or without ``result.`` before it."""
    name = in_full(name)
    bare = re.sub(r"^the (shape|parts) of ", "", name)
    forms = name, bare, bare.removeprefix("result."), bare.removeprefix("the ")
    return any(
        form == pattern
        or form.startswith((f"{pattern}.", f"{pattern}["))
        or fnmatch.fnmatchcase(form, pattern)
        for form in forms
        for pattern in patterns
    )


def _numbers(output: str) -> list[str]:
    return re.findall(r"\d\.\d+", _TIMES.sub("", output))


def _without(found: Differences, *others: Differences) -> Differences:
    return {k: v for k, v in found.items() if not any(k in other for other in others)}


def _earliest(found: Differences) -> Differences:
    """What differs later may only follow from these."""
    first = min((each.moment for each in found.values()), default=0)
    return {name: each for name, each in found.items() if each.moment == first}


class Twins:
    """``launch`` makes a run. For a function it also gives it the data that the task asks for.

    Attributes:
        setups: those of the first run; see `Trace`.
    """

    def __init__(
        self, launch: Callable[[TwinRun], Ending[Trace]], task: TwinRun, declared: Sequence[str]
    ) -> None:
        self._launch, self._task, self._declared = launch, task, declared
        self.setups: list[tuple[int, int]] = []
        self.has_first_run = False
        self._failures: list[Untested] = []

    def _first_run(self) -> Ending[Trace]:
        """With shortened epochs, unless the program cannot bear them."""
        tried = {}
        for shortens in True, False:
            task = dataclasses.replace(self._task, shortens=shortens)
            tried[task.shortens] = ending = self._launch(task)
            if ending.failure is None or ending.is_timed_out:
                break
        shortens = max(tried, key=lambda key: [(t.steps, not key) for t in tried[key].results])
        self._task, ending = dataclasses.replace(self._task, shortens=shortens), tried[shortens]
        if len(ending.results) > 1:
            raise GapError(Gap.not_offered("several processes train apart from each other"))
        if not ending.results or (ending.failure and self._task.is_function):
            raise GapError(_gap_of(ending, "a further run"))
        if gap := ending.results[0].gap:
            self.has_first_run = True
            raise GapError(gap)
        if not ending.results[0].steps and not self._task.is_function:
            raise GapError(_gap_of(ending, "a further run"))
        self.has_first_run = True
        if ending.failure:
            which = f"after {ending.results[0].steps} private steps, a further run"
            self._note_failure(_gap_of(ending, which), *IN_TRAINING)
        return ending

    def _note_failure(self, gap: Gap, *kinds: str) -> None:
        if gap.blocks_pass:
            self._failures += [Untested(kind, gap) for kind in kinds]

    def _try(self, which: str, **changes: Any) -> Ending[Trace] | Gap:
        """A twin, or why it cannot be compared with the first run."""
        ending = self._launch(dataclasses.replace(self._task, **changes))
        has_failed = ending.failure not in (None, self._ending.failure)
        if has_failed or len(ending.results) != 1:
            return _gap_of(ending, f"a further run {which}")
        trace = ending.results[0]
        if trace.gap:
            return trace.gap
        if any(one != two for one, two in zip(trace.sizes, self._first.sizes, strict=False)):
            return Gap.not_offered(f"a further run {which} had a data set of another size")
        return ending

    def _run(self, **changes: Any) -> Trace:
        ending = self._try("on the same data", **changes)
        if isinstance(ending, Gap):
            code = ending.code if ending.blocks_pass else Code.NOT_REPEATABLE
            raise GapError(Gap.failed(ending.text, code))
        return ending.results[0]

    def _other_data(self, *, is_early: bool) -> tuple[Ending[Trace], dict[str, Any]]:
        """A twin with most records replaced: from the start, or only as the loader gives them."""
        gaps: list[Gap] = []
        for early in dict.fromkeys([is_early, False]):
            if not (early or self._first.steps):
                break
            for raw_values in [self._first.raw_values, None] if self._first.raw_values else [None]:
                changes = {"changes_source": early, "serves_others": True, "raw_values": raw_values}
                ending = self._try("on other records", **changes)
                if isinstance(ending, Gap):
                    gaps.append(ending)
                    continue
                if early != is_early:
                    self._note_failure(gaps[0], "fitted_on_data")
                if self._first.raw_values and raw_values is None:
                    self._note_failure(gaps[-1], "schedule")
                return ending, changes
        raise GapError(gaps[-1])

    def _one_changed(
        self, how: Neighbour, attempt: int = 0, *, may_refuse: bool = False
    ) -> Trace | None:
        """A program ``may_refuse`` a change for which there is a milder one."""
        changes = {"one": how, "changes_source": True, "attempt": attempt, **self._brief}
        ending = self._try("with one record changed", **changes)
        if not isinstance(ending, Gap):
            return ending.results[0]
        if not may_refuse or ending.code is Code.TIMED_OUT:
            self._note_failure(ending, "fitted_on_data")
        return None

    def _bold_pairs(self) -> Iterator[_Pair]:
        """The data beside twins in which one record is changed, as boldly as the program allows."""
        # On an accelerator, a value out of its range may be fatal.
        levels = [Boldness.SWAPPED] if self._first.has_used_accelerator else sorted(Boldness)
        for attempt in range(_ATTEMPTS):
            while levels:
                if twin := self._one_changed(levels[-1], attempt, may_refuse=len(levels) > 1):
                    break
                levels.pop()
            if levels and twin:
                yield _Pair(self._first, twin)

    @functools.cached_property
    def _without_extremes(self) -> tuple[Trace, Extremes] | None:
        """The twin in which no record holds an extreme, and how it was made."""
        # Where a twin may be given a new word, that shows more than a rare one does.
        for with_words in (True, False) if self._first.has_used_accelerator else (False,):
            how = Extremes(has_holder=False, with_words=with_words)
            if twin := self._one_changed(how, may_refuse=with_words):
                return twin, how
        return None

    def _extreme_pairs(self, suspects: Differences) -> Iterator[_Pair]:
        """That twin beside ones in which a single record holds them all."""
        if self._without_extremes is None:
            return
        base, how = self._without_extremes
        if suspects.keys().isdisjoint(differences(self._first, base)):
            return
        for attempt in range(_ATTEMPTS):
            if twin := self._one_changed(dataclasses.replace(how, has_holder=True), attempt):
                yield _Pair(base, twin)

    @property
    def _brief(self) -> dict[str, Any]:
        return {} if self._task.is_function else {"moments": 1}

    def compare(self) -> Comparison:
        return self._compare().for_report()

    def _compare(self) -> Comparison:
        self._ending = self._first_run()
        first = self._first = self._ending.results[0]
        self.setups = first.setups
        moments = len(first.moments) + (not first.is_cut)
        self._task = dataclasses.replace(self._task, source=first.source, moments=moments)
        found = self._found = Comparison(first, self._task.shortens, failures=self._failures)
        ending, changes = self._other_data(is_early=True)
        wide = ending.results[0]
        if any(one == two for one, two in zip(first.sums, wide.sums, strict=False)):
            text = "the changed records did not reach the private step"
            raise GapError(Gap.failed(text, Code.NO_EFFECT))
        is_early = changes["changes_source"]
        found.covers_set_up = is_early and (self._task.is_function or wide.has_changed_source)
        if is_early and first.records and first.records == wide.records:
            text = "the training's records stay the same when fit is given other data"
            self._note_failure(Gap.failed(text, Code.NO_EFFECT), "fitted_on_data")
        found.raw_places = wide.raw_places
        found.prints_them = _numbers(ending.output) != _numbers(self._ending.output)
        pairs = self._bold_pairs()
        differing = differences(first, wide)
        if self._task.is_function:
            # Copies of ordinary records leave a vocabulary or a largest token as it is.
            tried = list(itertools.islice(pairs, 1))
            pairs = itertools.chain(tried, pairs)
            twins = [pair.twin for pair in tried]
            twins += self._without_extremes[:1] if self._without_extremes else ()
            for twin in twins:
                differing |= _without(self._outside(differences(first, twin)), differing)
        if not differing:
            return found
        found.unstable = differences(first, self._run())
        differing = _without(differing, found.unstable)
        found.declared = {k: v for k, v in differing.items() if _is_declared(k, self._declared)}
        found.unstable = {
            k: v for k, v in found.unstable.items() if not _is_declared(k, self._declared)
        }
        outside = self._outside(differing)
        inside = _without(differing, outside)
        self._judge_outside(_without(outside, found.declared), pairs)
        if outside and first.steps:
            self._judge_by_loader_alone(inside, wide, changes)
        else:
            found.in_training = self._confirmed(inside, wide, changes)
        return found

    def _outside(self, found: Differences) -> Differences:
        """Values of the set-up or the result. A trained model's are judged with the training."""
        return {
            name: each
            for name, each in found.items()
            if not each.step and (each.role is not Role.TRAINED or not self._first.steps)
        }

    def _judge_outside(self, outside: Differences, bold_pairs: Iterator[_Pair]) -> None:
        if not outside:
            return
        first, found = self._first, self._found
        ending = self._try("with other random numbers", other_luck=GENERATORS, **self._brief)
        other = None if isinstance(ending, Gap) else ending.results[0]
        if isinstance(ending, Gap):
            self._note_failure(ending, "fitted_on_data")
        by_luck = differences(first, other) if other else outside

        def is_exposed(name: str, pair: _Pair) -> bool:
            if name not in by_luck:
                return True
            values = [each and each.outside_value(name) for each in (*pair, first, other)]
            samples = [value.sample for value in values if value and value.sample is not None]
            if len(samples) < 4 or len({len(sample) for sample in samples}) > 1:
                return False
            moved = np.abs(samples[1] - samples[0]).max()
            noise = np.abs(samples[3] - samples[2]).max()
            return bool(moved > _BEYOND_NOISE * noise > 0)

        first_try = itertools.islice(bold_pairs, 1)
        for pair in itertools.chain(first_try, self._extreme_pairs(outside), bold_pairs):
            moved = differences(*pair)
            found.fitted = {k: v for k, v in outside.items() if k in moved and is_exposed(k, pair)}
            if found.fitted:
                break
        found.unsure = _without(outside, found.fitted)

    def _judge_by_loader_alone(self, inside: Differences, wide: Trace, how: dict[str, Any]) -> None:
        """The set-up differs, which may explain the rest. So change only what the loader gives."""
        found = self._found
        ending, changes = self._other_data(is_early=False)
        late = _without(differences(self._first, ending.results[0]), found.unstable)
        found.in_training = self._confirmed(late, ending.results[0], changes)
        found.unsure = _without(found.unsure, late)
        if found.in_training or not inside:
            return
        may_be_private = any(each.step == 0 for each in (found.unsure | found.declared).values())
        if may_be_private:
            found.unsure |= _earliest(_without(inside, found.declared))
        else:
            found.in_training = self._confirmed(inside, wide, how)

    def _confirmed(self, differing: Differences, twin: Trace, how: dict[str, Any]) -> Differences:
        """The earliest of these, as far as luck cannot explain them."""
        first, found = self._first, self._found
        blamed = _earliest(
            {k: v for k, v in differing.items() if not _is_declared(k, self._declared)}
        )
        if not blamed:
            return {}
        moment = next(iter(blamed.values())).moment
        # Runs that have taken different paths have drawn different amounts since.
        moment -= any(name in blamed for name in (STOP, TURN, SKIPS))
        if apart := generators_apart(first, twin, moment):
            # The data decided how many numbers were drawn, which moves all that is drawn later.
            by_luck = differences(first, self._run(other_luck=apart))
            found.unstable |= {name: each for name, each in blamed.items() if name in by_luck}
        if any(each.role in (Role.SCHEDULE, Role.SKIPS) for each in blamed.values()):
            # A choice among few may have come out alike twice by the clock or an unseeded coin.
            for earlier, again in [(twin, how), (first, {})] * 2:
                found.unstable |= {
                    k: v for k, v in differences(earlier, self._run(**again)).items() if k in blamed
                }
        return _without(blamed, found.unstable)
