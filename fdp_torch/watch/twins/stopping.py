"""When a script's twin run has its answer, and is stopped. A function runs to its end.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
Its snapshots so far go in, one for each update, and out comes whether to stop it.
"""

import time
from collections.abc import Hashable, Sized

from fdp_torch.instrument.data_sets import whole_data_set
from fdp_torch.watch.twins.columns import held_columns
from fdp_torch.watch.twins.differences import outside_training, timeline_differences
from fdp_torch.watch.twins.loop import SHORT_EPOCH
from fdp_torch.watch.twins.returned import checksum_of
from fdp_torch.watch.twins.trace import Timeline

# The reference run is followed for 40 short epochs, which outlasts the usual patience of early
# stopping. The report says that later leaks were not seen.
_MOST_SNAPSHOTS = 40 * SHORT_EPOCH
# A slow one ends sooner, but not before what it decided after each of two epochs has shown.
_SECONDS = 6.0
_LEAST_STEPS = 2 * SHORT_EPOCH + 1
# What a federated server does shows only after a whole round: here, of 100 clients with 5 epochs.
_MOST_SNAPSHOTS_OF_A_ROUND = 100 * 5 * SHORT_EPOCH + SHORT_EPOCH
_SECONDS_OF_A_ROUND = 30.0
# For a run that is to show all that the script saves.
_SECONDS_TO_THE_END = 120.0
_ROWS_IN_MARK = 16


class StopRule:
    """Is asked after each snapshot.

    Args:
        most_snapshots: as many as the comparison needs; None in the reference run, which sets
            the length of the others.
        reference: if given, the run also stops when a tensor is the first value to differ from it.
        runs_to_end: whether a reference run is stopped by the clock alone, and late.
    """

    def __init__(
        self, most_snapshots: int | None, reference: Timeline | None, *, runs_to_end: bool = False
    ) -> None:
        self._most_snapshots = most_snapshots
        self._reference = reference
        self._has_shown_leak = False
        self._runs_to_end = runs_to_end
        self._start = time.monotonic()
        # The data sets in the order of their turns, until one has its second turn.
        self._turns: list[Hashable] = []
        self._has_ended_round = False

    def start_clock(self) -> None:
        """Call at the first private step, since loading the data may take any time."""
        self._start = time.monotonic()

    def note_turn(self, dataset: Sized) -> None:
        """Call when a pass over these private records has its first step."""
        if self._has_ended_round or self._most_snapshots is not None:
            return
        data = _mark_of(dataset)
        if self._turns[-1:] != [data]:
            self._has_ended_round = data in self._turns
            self._turns.append(data)

    def is_met(self, timeline: Timeline, steps: int) -> bool:
        """Whether to stop a run that has recorded this ``timeline`` in so many private steps."""
        snapshots = len(timeline.snapshots)
        if self._most_snapshots is None:
            return self._has_seen_enough(snapshots, steps)
        self._look_for_leak(timeline)
        # After its first epoch, a run has also shown which unnoised numbers it reads and prints.
        return snapshots >= self._most_snapshots or (self._has_shown_leak and steps > SHORT_EPOCH)

    def _has_seen_enough(self, snapshots: int, steps: int) -> bool:
        seconds = time.monotonic() - self._start
        if self._runs_to_end:
            return seconds > _SECONDS_TO_THE_END
        if len(self._turns) > 1 and not self._has_ended_round:
            return snapshots >= _MOST_SNAPSHOTS_OF_A_ROUND or seconds > _SECONDS_OF_A_ROUND
        return snapshots >= _MOST_SNAPSHOTS or (seconds > _SECONDS and steps >= _LEAST_STEPS)

    def _look_for_leak(self, timeline: Timeline) -> None:
        """Only the earliest differences are reported, so nothing later would change the finding.

        But a choice or a value of the set-up is confirmed by more runs, which are compared with
        this one at its full length.
        """
        reference = self._reference
        latest = len(timeline.snapshots) - 1
        if reference is None or latest >= len(reference.snapshots):
            return
        if timeline.snapshots[latest].changed == reference.snapshots[latest].changed:
            return
        self._reference = None
        found = timeline_differences(reference, timeline)
        has_choice = any(each.role.is_choice for each in found.values())
        has_set_up = bool(outside_training(found, has_trained=True))
        self._has_shown_leak = bool(found) and not (has_choice or has_set_up)


def _mark_of(dataset: Sized) -> Hashable:
    """Tells one client's records from another's, though each round may make a new data set."""
    whole, rows = whole_data_set(dataset)
    first_rows = [column[:_ROWS_IN_MARK] for column in held_columns(whole)]
    return checksum_of(first_rows) if first_rows else id(whole), hash(rows.tobytes())
