"""What a process of the real run hands to the auditor. All of it is plain data.

A *training* is what one monitor has audited: an optimizer's steps, or a client's over its rounds.
A *stretch* is a run of steps with no other change to the weights.
"""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from typing import TypeVar

from fdp_torch.claims.accountant import History
from fdp_torch.claims.promise import Promise
from fdp_torch.results.evidence import Evidence
from fdp_torch.watch.ledger.lineage import Sighting, Stretch, StretchId
from fdp_torch.watch.ledger.rows import Rows
from fdp_torch.watch.stated import Said, Stated

_Item = TypeVar("_Item")


@dataclass(frozen=True, kw_only=True)
class Leg:
    """The steps of a training that lie in one stretch.

    Attributes:
        steps_before: how many the training's monitor had seen when it began.
        stated: what the program has stated for its optimizer.
        earlier: the steps that its accountant held when we first met that.
        has_optimizer_state: whether its optimizer had the state of earlier steps.
    """

    stretch: StretchId
    steps_before: int = 0
    stated: Stated = field(default_factory=Stated)
    earlier: History = ()
    has_optimizer_state: bool = False


@dataclass(frozen=True, kw_only=True)
class Audited:
    """One training as it stood at some ``time``.

    Attributes:
        name: a few words for the ledger's table, where the ``description`` is a clause.
        records: the size of its data set.
        promise: the one that its monitor held.
        has_own_promise: whether only its monitor knows that, as the script's own monitor does.
    """

    time: int
    name: str
    description: str
    rows: Rows
    records: int
    legs: tuple[Leg, ...]
    evidence: Evidence
    promise: Promise = field(default_factory=lambda: Promise(None))
    has_own_promise: bool = False


@dataclass
class Watched:
    """What one process has seen, or the part of that which is new since it last saved some.

    Attributes:
        initial: the checksums of the tensors that a random initialisation has made.
        said: what the program has stated about its privacy.
        given: the promise that the user gave us, which overrides that.
        failures: why some DP optimizer was not watched.
        stopped_early: whether the run was stopped at the steps that the user asked for.
    """

    trainings: list[Audited] = field(default_factory=list)
    stretches: list[Stretch] = field(default_factory=list)
    sightings: list[Sighting] = field(default_factory=list)
    initial: set[int] = field(default_factory=set)
    said: list[Said] = field(default_factory=list)
    given: Promise | None = None
    failures: list[str] = field(default_factory=list)
    stopped_early: bool = False


def merged(parts: Sequence[Watched]) -> Watched:
    """All processes together, with the latest word on each training, in the order of time."""
    trainings = sorted(_all(part.trainings for part in parts), key=lambda each: each.time)
    latest = {training.legs[0].stretch: training for training in trainings}
    # A run may have been stopped at a training's first step.
    latest = {first: each for first, each in latest.items() if each.evidence.statements}
    stretches = sorted(_all(part.stretches for part in parts), key=lambda each: each.ended)
    return Watched(
        trainings=[latest[first] for first in sorted(latest, key=lambda stretch: stretch[1])],
        stretches=list({stretch.id: stretch for stretch in stretches}.values()),
        sightings=_all(part.sightings for part in parts),
        initial=set().union(*(part.initial for part in parts)),
        said=_all(part.said for part in parts),
        given=next((part.given for part in parts if part.given), None),
        failures=list(dict.fromkeys(_all(part.failures for part in parts))),
        stopped_early=any(part.stopped_early for part in parts),
    )


def _all(lists: Iterable[list[_Item]]) -> list[_Item]:
    return [item for items in lists for item in items]
