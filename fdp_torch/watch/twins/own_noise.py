"""Which values that follow the data also carry noise that the program has added itself.

A noisy count or a private mean is a mechanism of its own, whose ε twin runs cannot measure. Such a
value is not accused. To find it, the program is run again with other noise at the places where it
draws some, and with all other random numbers as they were.

Values that differ between twins come in. Those that the noise moves go out, each with its line.
"""

from dataclasses import replace

from fdp_torch.instrument.noise_draws import Pick, Place, Redraw
from fdp_torch.watch.twins.differences import Difference, Differences, differences, first_other_loss
from fdp_torch.watch.twins.series import Series, Twin
from fdp_torch.watch.twins.trace import Event, NoiseSource, Role, Trace

# Each place costs a run. Of more than so many, the rest are tried together.
_MOST_TRIED_ALONE = 6


class OwnNoise:
    """Makes the runs with other noise that a ``series`` needs, each at most once."""

    def __init__(self, series: Series) -> None:
        self._series = series
        self._runs: dict[tuple[int, Redraw], tuple[Twin, Trace | None]] = {}

    def lines_of(self, suspects: Differences, twin: Twin | None = None) -> dict[str, str]:
        """For each of the ``suspects`` that the program's own noise moves, the line that draws it.

        Args:
            suspects: values that follow the data.
            twin: the run in which they differ. A rule may have acted only there, and then only
                there can noise move it.
        """
        lines = self._lines_in(self._series.reference, suspects)
        choices = {name: each for name, each in suspects.items() if each.role.is_choice}
        if twin is not None and not lines:
            return self._lines_in(twin, choices)
        return lines

    def redrawn(self) -> Trace | None:
        """The reference run with other noise at all places; None if there is no such run."""
        reference = self._series.reference
        return self._run(reference, Redraw(frozenset(reference.trace.noise_sources)))

    def _lines_in(self, base: Twin, suspects: Differences) -> dict[str, str]:
        lines: dict[str, str] = {}
        for pick in Pick:
            for name, difference in suspects.items():
                if name not in lines and (place := self._place(base, name, difference, pick)):
                    lines[name] = str(place[0])
        return lines

    def _place(self, base: Twin, name: str, difference: Difference, pick: Pick) -> Place | None:
        """The one whose noise is on this value; None if other noise of this ``pick`` shows none."""
        sources = base.trace.noise_sources
        places = list(sources)
        if difference.role is Role.PLAIN_PARAMETER:
            # Noise protects trained weights only if it is added to their gradients.
            places = [place for place in places if sources[place].next_event is Event.UPDATE]
        together = self._run(base, Redraw(frozenset(places), pick))
        if together is None or name not in differences(base.trace, together):
            return None
        groups = [[place] for place in places[:_MOST_TRIED_ALONE]] + [places[_MOST_TRIED_ALONE:]]
        for group in groups:
            other = self._run(base, Redraw(frozenset(group), pick))
            if other is None:
                continue
            source = sources[group[0]] if len(group) == 1 else NoiseSource()
            if _is_noise_on(name, difference, source, base.trace, other):
                return group[0]
        return None

    def _run(self, base: Twin, redraw: Redraw) -> Trace | None:
        if not redraw.places:
            return None
        key = id(base), redraw
        if key not in self._runs:
            run = replace(
                base.run, purpose="with other noise of its own", redraw=redraw, stops_if_unlike=None
            )
            # A program may fail on extreme noise. The base is kept so that no other takes its id.
            trace = self._series.repeat(run) if redraw.pick is Pick.ANY else self._series.tried(run)
            self._runs[key] = base, trace
        return self._runs[key][1]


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
