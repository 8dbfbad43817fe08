"""Which values that follow the data also carry noise that the program has added itself.

A noisy count or a private mean is a mechanism of its own, whose ε twin runs cannot measure. Such a
value is not accused. To find it, the program is run again with other noise at the places where it
draws some, and with all other random numbers as they were.

Values that differ between twins come in. Those that the noise moves go out, each with its line.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from typing import NamedTuple

from fdp_torch.instrument.noise_draws import Pick, Place, Redraw
from fdp_torch.results.gaps import Gap, GapError
from fdp_torch.watch.twins.differences import Difference, Differences, differences, first_other_loss
from fdp_torch.watch.twins.series import Series, Twin
from fdp_torch.watch.twins.trace import Event, NoiseSource, Role, Trace

# Each place costs a run. Of more than so many, the rest are tried together.
_MOST_TRIED_ALONE = 6


class Moved(NamedTuple):
    """The ``line`` whose noise has moved something, and the ``trace`` of that run."""

    line: str
    trace: Trace


class OwnNoise:
    """Makes the runs with other noise that a series needs, each at most once.

    Args:
        series: has made the reference run.
        after_reading: whether the noise changes from the first table that a script reads, and not
            only from its private data set.
    """

    def __init__(self, series: Series, *, after_reading: bool = False) -> None:
        self._series = series
        self._after_reading = after_reading
        # By the id of the base, which is kept so that no other takes that.
        self._runs: dict[tuple[int, Redraw], tuple[Twin, Trace | None]] = {}

    def lines_of(self, suspects: Differences, twin: Twin | None = None) -> dict[str, str]:
        """For each of the ``suspects`` that the program's own noise moves, the line that draws it.

        Args:
            suspects: values that follow the data.
            twin: the run in which they differ. A rule may have acted only there, and then only
                there can noise move it.
        """
        lines = {}
        for name, difference in suspects.items():
            moved = self.on_value(name, difference)
            if moved is None and twin is not None and difference.role.is_choice:
                moved = self.on_value(name, difference, twin)
            if moved is not None:
                lines[name] = moved.line
        return lines

    def on_value(self, name: str, by_data: Difference, base: Twin | None = None) -> Moved | None:
        """The noise on a value that follows the data, in ``base`` or else in the reference run."""
        base = base or self._series.reference
        sources = base.trace.noise_sources
        places = list(sources)
        if by_data.role is Role.PLAIN_PARAMETER:
            # Noise protects trained weights only if it is added to their gradients.
            places = [place for place in places if sources[place].next_event is Event.UPDATE]
        for pick in Pick:
            # One run at all places mostly spares those at each.
            together = self._run(base, places, pick)
            if together is not None and name not in differences(base.trace, together):
                continue
            for group, other in self._at_each_place(base, places, pick):
                source = sources[group[0]] if len(group) == 1 else NoiseSource()
                if _is_noise_on(name, by_data, source, base.trace, other):
                    return Moved(str(group[0][0]), other)
        return None

    def first_to(
        self, moves: Callable[[Trace], bool], picks: Iterable[Pick] = Pick
    ) -> Moved | None:
        """The first noise that ``moves`` something, as told from the run with other noise."""
        reference = self._series.reference
        places = list(reference.trace.noise_sources)
        for pick in picks:
            for group, other in self._at_each_place(reference, places, pick):
                if moves(other):
                    return Moved(str(group[0][0]), other)
        return None

    def _at_each_place(
        self, base: Twin, places: list[Place], pick: Pick
    ) -> Iterator[tuple[list[Place], Trace]]:
        groups = [[place] for place in places[:_MOST_TRIED_ALONE]] + [places[_MOST_TRIED_ALONE:]]
        for group in groups:
            if trace := self._run(base, group, pick):
                yield group, trace

    def _run(self, base: Twin, places: list[Place], pick: Pick) -> Trace | None:
        if not places:
            return None
        redraw = Redraw(frozenset(places), pick)
        if (id(base), redraw) not in self._runs:
            self._runs[id(base), redraw] = base, self._launch(base, redraw)
        return self._runs[id(base), redraw][1]

    def _launch(self, base: Twin, redraw: Redraw) -> Trace | None:
        """None if the program fails on extreme noise, or if the draw only splits the records."""
        run = replace(
            base.run,
            purpose="with other noise of its own",
            redraw=redraw,
            redraws_after_reading=self._after_reading,
            stops_if_unlike=None,
        )
        trace = self._series.of_any_size(run)
        if not isinstance(trace, Gap):
            sizes = zip(trace.data.sizes, base.trace.data.sizes, strict=False)
            return trace if all(size == usual for size, usual in sizes) else None
        if redraw.pick is Pick.ANY:
            raise GapError(trace)
        return None


def _is_noise_on(
    name: str, by_data: Difference, source: NoiseSource, base: Trace, other: Trace
) -> bool:
    """Whether other noise from this source has moved the value itself, and not the training."""
    moved = differences(base, other)
    if name not in moved:
        return False
    if by_data.step == 0:
        return True
    when = moved[name].snapshot
    loss_moved = first_other_loss(base.timeline, other.timeline)
    if loss_moved <= when and _loss_comes_first(source, by_data.role):
        return False
    if by_data.step is None:
        return True
    # Any statistic of the training moves once the losses or the weights have moved.
    weights = [each.snapshot for each in moved.values() if each.role is Role.PRIVATE_PARAMETER]
    if min([loss_moved, *weights]) < when:
        return False
    # Until the noise has got to it, the value was raw. But a choice may withstand noise for long.
    return by_data.role.is_choice or when <= by_data.snapshot


def _loss_comes_first(source: NoiseSource, role: Role) -> bool:
    """Of a loss and a value that move in the same step: whether the loss is the cause."""
    if role is Role.BATCH_COUNT:
        # A skipped batch changes the next loss, as an effect.
        return False
    return role is Role.PLAIN_PARAMETER or source.next_event is Event.BACKWARD
