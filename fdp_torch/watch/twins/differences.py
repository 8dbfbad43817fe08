"""Where two twin runs differ: two traces come in, and each differing value's name goes out.

Only the first time that a value differs is kept, since all that comes later may follow from it.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

import math
from collections.abc import Container, Iterable
from typing import NamedTuple

from fdp_torch.instrument.rng_state import Rng
from fdp_torch.watch.twins.trace import Role, Timeline, Trace, Values

_BEFORE_FIRST_SNAPSHOT = -1


class Difference(NamedTuple):
    """When a value first differs, and what it is.

    Attributes:
        step: the private step; 0 before the training, and None in what is returned or saved.
        snapshot: the place in the timeline, which also orders the updates within a step.
    """

    step: int | None
    snapshot: int
    role: Role


Differences = dict[str, Difference]


def differences(first: Trace, second: Trace) -> Differences:
    """The values that differ between two runs, the earliest first."""
    found = timeline_differences(first.timeline, second.timeline)
    end = min(len(first.timeline.snapshots), len(second.timeline.snapshots))
    for name in _unequal(first.returned, second.returned, first.returned):
        found.setdefault(name, Difference(None, end, Role.RETURNED))
    for name in _unequal(first.saved, second.saved, first.saved):
        found.setdefault(name, Difference(None, end, Role.SAVED))
    return found


def timeline_differences(first: Timeline, second: Timeline) -> Differences:
    """The same for the training alone, for as long as both runs lasted."""
    found: Differences = {}
    roles = second.roles | first.roles
    for name in _unequal(first.start, second.start, first.start):
        role = Role.PLAIN_PARAMETER if name in first.pretrained else roles[name]
        found[name] = Difference(0, _BEFORE_FIRST_SNAPSHOT, role)

    first_values = dict(first.start)
    second_values = dict(second.start)
    for index, (one, other) in enumerate(zip(first.snapshots, second.snapshots, strict=False)):
        first_values.update(one.changed)
        second_values.update(other.changed)
        for name in _unequal(first_values, second_values, [*one.changed, *other.changed]):
            found.setdefault(name, Difference(min(one.step, other.step), index, roles[name]))
    return found


def moments_apart(first: Trace, second: Trace) -> set[tuple[str, int]]:
    """Each value of the training with every snapshot at which it differs, not only the first."""
    pairs = list(zip(first.timeline.snapshots, second.timeline.snapshots, strict=False))
    if first.steps != second.steps:
        # The shorter run's end does not match any moment of the other.
        pairs.pop()
    first_values = dict(first.timeline.start)
    second_values = dict(second.timeline.start)
    apart = set(_unequal(first_values, second_values, first_values))
    moments: set[tuple[str, int]] = set()
    for index, (one, other) in enumerate(pairs):
        first_values.update(one.changed)
        second_values.update(other.changed)
        changed = {*one.changed, *other.changed}
        apart = (apart - changed) | set(_unequal(first_values, second_values, changed))
        moments.update((name, index) for name in apart)
    return moments


def first_other_loss(first: Timeline, second: Timeline) -> float:
    """The first snapshot before which two runs had different losses; infinite if there is none."""
    for index, (one, other) in enumerate(zip(first.snapshots, second.snapshots, strict=False)):
        if one.losses != other.losses:
            return index
    return math.inf


def rngs_apart(first: Timeline, second: Timeline, snapshot: int) -> frozenset[Rng]:
    """The global generators from which two runs had drawn different amounts, up to a snapshot."""
    apart = set()
    for one, other in zip(first.snapshots[: snapshot + 1], second.snapshots, strict=False):
        apart |= {rng for rng in Rng if one.rng_states[rng] != other.rng_states[rng]}
    return frozenset(apart)


def outside_training(found: Differences, *, has_trained: bool) -> Differences:
    """Those of the set-up or the result. A pretrained model belongs to the training, if any."""
    outside = {}
    for name, difference in found.items():
        is_pretrained = has_trained and difference.role is Role.PLAIN_PARAMETER
        if not difference.step and not is_pretrained:
            outside[name] = difference
    return outside


def earliest(found: Differences) -> Differences:
    """Those that begin to differ first."""
    first = min((each.snapshot for each in found.values()), default=None)
    return {name: each for name, each in found.items() if each.snapshot == first}


def model_of(name: str) -> str:
    """The name of the model or the optimizer that holds a tensor of the training."""
    return name.split(" of ")[-1].partition(".")[0]


def without(found: Differences, names: Container[str]) -> Differences:
    """Those of ``found`` that are not among the ``names``."""
    return {name: each for name, each in found.items() if name not in names}


def among(found: Differences, names: Container[str]) -> Differences:
    """Those of ``found`` that are among the ``names``."""
    return {name: each for name, each in found.items() if name in names}


def _unequal(first: Values, second: Values, names: Iterable[str]) -> list[str]:
    shared = (name for name in names if name in first and name in second)
    return [name for name in shared if first[name].checksum != second[name].checksum]
