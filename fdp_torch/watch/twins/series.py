"""Launching the twin runs of one program, and telling why one of them cannot be used.

The first is the reference run, on the program's own data. Every later one is derived from it, and
is compared with it. A run that fails never counts as one that found nothing: it ends the series
with a `GapError`, or leaves a gap on what it was to test.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

import functools
from collections.abc import Iterable
from dataclasses import replace
from typing import NamedTuple

from fdp_torch.instrument.rng_state import Rng
from fdp_torch.results.findings import Untested
from fdp_torch.results.gaps import Code, Gap, GapError
from fdp_torch.watch.tasks import Ending, Launch
from fdp_torch.watch.twins.changes import DataChange
from fdp_torch.watch.twins.plain_training import SetAside
from fdp_torch.watch.twins.run import TwinRun
from fdp_torch.watch.twins.trace import Trace

# The kinds of fault that twin runs test.
KINDS = ("second_model", "schedule", "fitted_on_data", "unnoised_state")
KINDS_IN_TRAINING = ("second_model", "schedule", "unnoised_state")


class Twin(NamedTuple):
    """A finished run: its settings, its trace, and what it printed."""

    run: TwinRun
    trace: Trace
    output: str

    @property
    def stopped_at_leak(self) -> bool:
        """Whether we ended it before the reference run's end, since it seemed to show a leak."""
        reference = self.run.stops_if_unlike
        if reference is None or not self.trace.stopped_early:
            return False
        return len(self.trace.timeline.snapshots) < len(reference.snapshots)


class NoStepError(GapError):
    """The reference run did not get to a private step. It may after the real run has been made."""


class Series:
    """Makes the reference run at once, and the others as they are asked for.

    Args:
        launch: makes one further run of the program.
        first: the settings of the reference run.

    Attributes:
        reference: the run on the program's own data.
        failures: what the runs that have failed so far were to test.
        identifiers: the columns in which the program has refused repeated values.
    """

    def __init__(self, launch: Launch, first: TwinRun) -> None:
        self.failures: list[Untested] = []
        self.identifiers: frozenset[int] = frozenset()
        self._launch = launch
        self._first = first
        self._with_other_private_noise: dict[int, Trace] = {}
        run, ending = _launch_reference(launch, first)
        trace = _trace_of_reference(run, ending)
        self._usual_failure = ending.failure
        if ending.failure is not None:
            which = f"after {trace.steps} private steps, a further run"
            self.note_failure(_gap_of(ending, which), KINDS_IN_TRAINING)
        # A twin that goes on where the reference run has ended shows that in one more snapshot.
        snapshots = len(trace.timeline.snapshots) + (0 if trace.stopped_early else 1)
        run = replace(
            run,
            address=trace.data.address,
            most_snapshots=snapshots,
            noise_scales=tuple(trace.noise_scales),
        )
        self.reference = Twin(run, trace, ending.output)

    def note_failure(self, gap: Gap, kinds: Iterable[str]) -> None:
        """Block a pass of these ``kinds``, unless the gap is only a limit of the method."""
        if gap.blocks_pass:
            self.failures += [Untested(kind, gap) for kind in kinds]

    @functools.cached_property
    def second_reference(self) -> Trace:
        """The reference run once more, which shows what differs by chance."""
        return self.repeat(self.reference.run)

    def repeat(self, run: TwinRun) -> Trace:
        """Make a run on data that the program is known to take. Raises if it fails now."""
        twin = self._try(run)
        if isinstance(twin, Twin):
            return twin.trace
        raise GapError(twin if twin.blocks_pass else Gap.failed(twin.text, Code.NOT_REPEATABLE))

    def tried(self, run: TwinRun) -> Trace | None:
        """Make a run that the program may refuse; None if it has."""
        twin = self._try(run)
        return twin.trace if isinstance(twin, Twin) else None

    def of_any_size(self, run: TwinRun) -> Trace | Gap:
        """Make a run whose data sets need not be as long as usual, or say why it has failed."""
        twin = self._finished(run, self._launch(run))
        return twin.trace if isinstance(twin, Twin) else twin

    def with_other_private_noise(self, number: int) -> Trace:
        """The reference run with other weights in its private models. Each is made once."""
        if number not in self._with_other_private_noise:
            run = replace(self.reference.run, purpose="with other noise", private_noise=number)
            self._with_other_private_noise[number] = self.repeat(run)
        return self._with_other_private_noise[number]

    def to_the_end(self, set_aside: SetAside) -> "Series":
        """A new series, whose runs go on until the program has saved all that it saves."""
        first = replace(
            self._first,
            purpose="to its end",
            runs_to_end=True,
            set_aside=set_aside,
            shortens_epochs=self.reference.run.shortens_epochs,
        )
        return Series(self._launch, first)

    def with_other_rngs(self, rngs: frozenset[Rng]) -> TwinRun:
        """The settings for a run on the same data, in which ``rngs`` give other numbers."""
        return replace(self.reference.run, purpose="with other random numbers", other_rngs=rngs)

    def on_other_records(self, *, in_set_up: bool, stops_at_leak: bool = False) -> Twin:
        """A twin with most records replaced. If the program fails on it, less is changed.

        Args:
            in_set_up: whether the set-up gets them too, and not the private batches alone.
            stops_at_leak: whether it may end before the reference run does.
        """
        reference = self.reference.trace
        run = replace(
            self.reference.run,
            purpose="on other records",
            fetches_other_records=True,
            stops_if_unlike=reference.timeline if stops_at_leak else None,
        )
        if in_set_up:
            twin = self._with_other_set_up(run)
            if isinstance(twin, Twin):
                return twin
            if not reference.steps:
                raise GapError(twin)
            self.note_failure(twin, ["fitted_on_data"])
        twin = self._try_with_falling_losses(run)
        if isinstance(twin, Gap):
            raise GapError(twin)
        return twin

    def set_up_only(
        self, run: TwinRun, *, may_be_refused: bool = False, with_saves: bool = False
    ) -> Trace | None:
        """A run that is needed for its set-up or its result alone; None if it has failed.

        Args:
            run: its settings.
            may_be_refused: whether there is a milder change to try if the program fails.
            with_saves: whether it lasts as long as the reference run, and so saves as much.
        """
        twin = self._try(run if with_saves else replace(run, most_snapshots=1))
        if isinstance(twin, Twin):
            return twin.trace
        if not may_be_refused or twin.code is Code.TIMED_OUT:
            self.note_failure(twin, ["fitted_on_data"])
        return None

    def _with_other_set_up(self, run: TwinRun) -> Twin | Gap:
        """Copies of records repeat their identifiers, which a program may refuse.

        A private column, such as one of incomes, may repeat no value either. So a column stays as
        it is only if the program is seen to need that.
        """

        def keeping(columns: frozenset[int]) -> Twin | Gap:
            change = DataChange(identifiers=columns)
            return self._try_with_falling_losses(replace(run, change=change))

        first = keeping(self.identifiers)
        of_script = self.reference.trace.data.possible_identifiers
        kept = run.possible_identifiers if run.is_function else of_script
        if isinstance(first, Twin) or first.code is not Code.REFUSED or not kept:
            return first
        twin = keeping(kept)
        if isinstance(twin, Gap):
            return first
        for column in sorted(kept):
            fewer = kept - {column}
            if fewer and isinstance(bolder := keeping(fewer), Twin):
                twin = bolder
                kept = fewer
        self.identifiers = kept
        return twin

    def _try_with_falling_losses(self, run: TwinRun) -> Twin | Gap:
        scalars = self.reference.trace.scalars
        with_falling = replace(run, reference_scalars=scalars)
        ending = self._launch(with_falling)
        falling = self._comparable(with_falling, ending)
        if isinstance(falling, Twin) or not scalars or self._has_failed_in_set_up(ending):
            return falling
        plain = self._try(run)
        if isinstance(plain, Gap):
            return plain
        self.note_failure(falling, ["schedule"])
        return plain

    def _has_failed_in_set_up(self, ending: Ending[Trace]) -> bool:
        """No loss has been read by then, so a run with the true losses would fail alike."""
        first_size = self.reference.trace.data.sizes[:1]
        has_trained = any(
            trace.steps and trace.data.sizes[:1] == first_size for trace in ending.results
        )
        return not (has_trained or ending.is_timed_out)

    def _try(self, run: TwinRun) -> Twin | Gap:
        return self._comparable(run, self._launch(run))

    def _comparable(self, run: TwinRun, ending: Ending[Trace]) -> Twin | Gap:
        """A twin, or why it cannot be compared with the reference run."""
        twin = self._finished(run, ending)
        if isinstance(twin, Gap):
            return twin
        # The size is public, and all that follows from it would differ too.
        sizes = zip(twin.trace.data.sizes, self.reference.trace.data.sizes, strict=False)
        if any(size != usual for size, usual in sizes):
            return Gap.not_offered(f"a further run {run.purpose} had a data set of another size")
        return twin

    def _finished(self, run: TwinRun, ending: Ending[Trace]) -> Twin | Gap:
        which = f"a further run {run.purpose}"
        if ending.failure not in (None, self._usual_failure) or len(ending.results) != 1:
            gap = _gap_of(ending, which)
            has_other_data = bool(run.change or run.record_change or run.fetches_other_records)
            is_refused = has_other_data and gap.code is Code.RUN_FAILED
            return replace(gap, code=Code.REFUSED) if is_refused else gap
        trace: Trace = ending.results[0]
        if trace.gap is not None:
            return trace.gap
        return Twin(run, trace, ending.output)


def _launch_reference(launch: Launch, first: TwinRun) -> tuple[TwinRun, Ending[Trace]]:
    """With short epochs. If the program fails on those, with whichever kind takes it further."""
    short_ending = launch(first)
    if short_ending.failure is None or short_ending.is_timed_out:
        return first, short_ending
    whole = replace(first, shortens_epochs=False)
    whole_ending = launch(whole)
    if whole_ending.results and _steps_of(whole_ending) >= _steps_of(short_ending):
        return whole, whole_ending
    return first, short_ending


def _steps_of(ending: Ending[Trace]) -> list[int]:
    return [trace.steps for trace in ending.results]


def _trace_of_reference(run: TwinRun, ending: Ending[Trace]) -> Trace:
    """A script may fail after some private steps, but a function has then returned nothing."""
    if len(ending.results) > 1:
        raise GapError(Gap.not_offered("several processes train apart from each other"))
    if not ending.results or (ending.failure and run.is_function):
        raise NoStepError(_gap_of(ending, "a further run"))
    trace = ending.results[0]
    if trace.gap is not None:
        raise GapError(trace.gap)
    if not trace.steps and not run.is_function:
        raise NoStepError(_gap_of(ending, "a further run"))
    return trace


def _gap_of(ending: Ending[Trace], which: str) -> Gap:
    """For a run that has failed, or has made no private step."""
    if ending.failure is None:
        return Gap.failed(f"{which} made no private step", Code.NO_STEP)
    code = Code.TIMED_OUT if ending.is_timed_out else Code.RUN_FAILED
    return Gap.failed(f"{which} {ending.failure}", code)
