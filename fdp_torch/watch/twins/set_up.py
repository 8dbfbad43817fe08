"""Judging values from outside the training: a program's set-up, and a function's result.

That such a value follows the data is no leak yet. It may come from a private mechanism of its own,
as a noised histogram does. It was fitted on the raw data only if one changed record moves it, and
either no noise of the program's own does, or the record moves it far beyond that noise.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
A *bold* record is one that was changed as much as the program will take.
"""

import functools
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdp_torch.watch.twins.bold_record import Boldness
from fdp_torch.watch.twins.changes import DataChange
from fdp_torch.watch.twins.differences import Differences, among, differences, rngs_apart, without
from fdp_torch.watch.twins.extremes import Extremes
from fdp_torch.watch.twins.own_noise import OwnNoise
from fdp_torch.watch.twins.series import Series
from fdp_torch.watch.twins.trace import Trace

Sample = NDArray[np.float64]

# One record moves a private value by at most its sensitivity Δ. Two draws of Laplace noise of scale
# Δ/ε lie within Δ/1,000 of each other with a chance of at most ε/2,000, which is 0.5% at ε = 10,
# and far less for a value with several entries. A far record is a million times too large, so it
# clears this easily. See test_noise_hides_a_bounded_record_and_not_a_far_one.
_BEYOND_NOISE = 1_000
# A changed record may fall into a test split, and change nothing. With the usual quarter held out,
# all of 3 do so with a chance of 1.6%.
_ATTEMPTS = 3


class _Neighbours(NamedTuple):
    """Two runs whose data differ in one record."""

    base: Trace
    twin: Trace


def is_beyond_noise(by_record: Sample, by_noise: Sample) -> bool:
    """Whether one record has moved a value's entries so far that its noise cannot hide it."""
    noise = np.abs(by_noise).max()
    return bool(noise > 0 and np.abs(by_record).max() > _BEYOND_NOISE * noise)


class OneRecordTwins:
    """The twins of a ``series`` in which a single record is changed. Each is made at most once.

    They stop at their first private step, unless they are needed ``with_saves``.
    """

    def __init__(self, series: Series, own_noise: OwnNoise, *, with_saves: bool = False) -> None:
        self._series = series
        self._own_noise = own_noise
        self._with_saves = with_saves
        self._reference = series.reference.trace
        # Those that the program has not refused, the boldest last. On an accelerator, a value out
        # of its range may be fatal.
        self._boldness = sorted(Boldness)
        if self._reference.has_used_accelerator:
            self._boldness = [Boldness.SWAPPED]

    def first_differences(self) -> Differences:
        """What a bold record or the lack of extremes changes.

        Copies of ordinary records do not show it all: they leave a vocabulary as it is.
        """
        found: Differences = {}
        if self._first_bold is not None:
            found = differences(self._reference, self._first_bold)
        if self._without_extremes is not None:
            trace, _ = self._without_extremes
            for name, difference in differences(self._reference, trace).items():
                found.setdefault(name, difference)
        return found

    def fitted(self, suspects: Differences) -> Differences:
        """Those of the ``suspects`` that the first record to expose any has exposed."""
        if not suspects:
            return {}
        noised = self._own_noise.lines_of(suspects)
        for neighbours in self._neighbours(suspects):
            moved = among(suspects, differences(*neighbours))
            if not moved:
                continue
            exposed = {}
            shifted = self._with_shifted_draws(neighbours)
            random = {} if shifted is None else differences(self._reference, shifted)
            for name, difference in moved.items():
                other = shifted if name in random else None
                if noise := self._own_noise.on_value(name, difference):
                    other = noise.trace
                if other is None or self._outweighs_noise(name, neighbours, other):
                    exposed[name] = difference
            if exposed:
                # Whole-number noise that we cannot see may have come out alike twice.
                again = self._series.repeat(self._series.reference.run)
                return without(exposed, without(differences(self._reference, again), noised))
        return {}

    def _with_shifted_draws(self, neighbours: _Neighbours) -> Trace | None:
        """If the record changed how many numbers were drawn, a run that shows what they move."""
        apart = rngs_apart(neighbours.base.timeline, neighbours.twin.timeline, snapshot=0)
        return self._series.repeat(self._series.with_other_rngs(apart)) if apart else None

    def _outweighs_noise(self, name: str, neighbours: _Neighbours, reseeded: Trace) -> bool:
        by_record = movement(name, neighbours.base, neighbours.twin)
        by_noise = movement(name, self._reference, reseeded)
        if by_record is None or by_noise is None or len(by_record) != len(by_noise):
            return False
        return is_beyond_noise(by_record, by_noise)

    def _neighbours(self, suspects: Differences) -> Iterator[_Neighbours]:
        """The likeliest first, since each costs a run."""
        if self._first_bold is not None:
            yield _Neighbours(self._reference, self._first_bold)
        yield from self._neighbours_in_extremes(suspects)
        for attempt in range(1, _ATTEMPTS):
            if twin := self._bold(attempt):
                yield _Neighbours(self._reference, twin)

    def _neighbours_in_extremes(self, suspects: Differences) -> Iterator[_Neighbours]:
        """Data in which no record holds an extreme, beside data in which one holds them all."""
        if self._without_extremes is None:
            return
        base, how = self._without_extremes
        if not among(suspects, differences(self._reference, base)):
            return
        for attempt in range(_ATTEMPTS):
            if twin := self._changed(DataChange(replace(how, has_holder=True), attempt)):
                yield _Neighbours(base, twin)

    @functools.cached_property
    def _first_bold(self) -> Trace | None:
        return self._bold(attempt=0)

    def _bold(self, attempt: int) -> Trace | None:
        """One record, changed as boldly as the program allows."""
        while self._boldness:
            change = DataChange(self._boldness[-1], attempt)
            if twin := self._changed(change, may_be_refused=len(self._boldness) > 1):
                return twin
            self._boldness.pop()
        return None

    @functools.cached_property
    def _without_extremes(self) -> tuple[Trace, Extremes] | None:
        """The twin in which no record holds an extreme, and how it was made."""
        ways = [Extremes(has_holder=False, with_words=False)]
        if self._reference.has_used_accelerator:
            # Elsewhere a bold record has a new word, which shows more than a rare one does.
            ways.insert(0, Extremes(has_holder=False, with_words=True))
        for how in ways:
            if twin := self._changed(DataChange(how), may_be_refused=how.with_words):
                return twin, how
        return None

    def _changed(self, change: DataChange, *, may_be_refused: bool = False) -> Trace | None:
        change = replace(change, identifiers=self._series.identifiers)
        run = replace(self._series.reference.run, purpose="with one record changed", change=change)
        return self._series.set_up_only(
            run, may_be_refused=may_be_refused, with_saves=self._with_saves
        )


def movement(name: str, before: Trace, after: Trace) -> Sample | None:
    """How far some entries of a value have moved; None if they cannot be matched."""
    old = _sample(name, before)
    new = _sample(name, after)
    if old is None or new is None or len(old) != len(new):
        return None
    return new - old


def _sample(name: str, trace: Trace) -> Sample | None:
    value = trace.timeline.start.get(name) or trace.returned.get(name) or trace.saved.get(name)
    return None if value is None else value.sample
