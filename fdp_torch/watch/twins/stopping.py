"""When a script's twin run has its answer, and is stopped. A function runs to its end.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
Its snapshots so far go in, one for each update, and out comes whether to stop it.
"""

import time

from fdp_torch.watch.twins.differences import outside_training, timeline_differences
from fdp_torch.watch.twins.loop import SHORT_EPOCH
from fdp_torch.watch.twins.trace import Timeline

# The reference run is followed for 40 short epochs, which outlasts the usual patience of early
# stopping. The report says that later leaks were not seen.
_MOST_SNAPSHOTS = 40 * SHORT_EPOCH
# A slow one ends sooner, but not before what it decided after each of two epochs has shown.
_SECONDS = 6.0
_LEAST_STEPS = 2 * SHORT_EPOCH + 1


class StopRule:
    """Is asked after each snapshot.

    Args:
        most_snapshots: as many as the comparison needs; None in the reference run, which sets
            the length of the others.
        reference: if given, the run also stops when a tensor is the first value to differ from it.
    """

    def __init__(self, most_snapshots: int | None, reference: Timeline | None) -> None:
        self._most_snapshots = most_snapshots
        self._reference = reference
        self._has_shown_leak = False
        self._deadline: float | None = None

    def start_clock(self) -> None:
        """Call at the first private step, since loading the data may take any time."""
        self._deadline = time.monotonic() + _SECONDS

    def is_met(self, timeline: Timeline, steps: int) -> bool:
        """Whether to stop a run that has recorded this ``timeline`` in so many private steps."""
        snapshots = len(timeline.snapshots)
        if self._most_snapshots is None:
            is_late = self._deadline is not None and time.monotonic() > self._deadline
            return snapshots >= _MOST_SNAPSHOTS or (is_late and steps >= _LEAST_STEPS)
        self._look_for_leak(timeline)
        # After its first epoch, a run has also shown which unnoised numbers it reads and prints.
        return snapshots >= self._most_snapshots or (self._has_shown_leak and steps > SHORT_EPOCH)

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
