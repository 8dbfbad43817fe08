"""Which earlier trainings some weights owe anything to, told from the weights themselves.

A *stretch* is a run of one optimizer's steps with no other change to its weights. A *sighting* is
a model that the program has loaded, evaluated or saved. Both go in, in the order of time, and each
gets an `Origin`.

A tensor that is a copy of an earlier one, or an exact linear mix of some, has a sure origin. One
that is only near to earlier weights may owe something to them. Any other is new.
"""

import itertools
from collections.abc import Collection, Iterable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import numpy as np

from fdp_torch.claims.base import Array
from fdp_torch.errors import log_caught
from fdp_torch.runtime.threads import one_blas_thread
from fdp_torch.watch.ledger import mixing
from fdp_torch.watch.ledger.weights import Slot, Weights, checksum_of

# The id of a process, and a time in it.
StretchId = tuple[int, int]

# The tests in test_lineage.py hold these constants from both sides.
# A share is surely above 0 at this many standard errors (a chance of 1e-9), and may be at these.
_SURE_SCORE = 6.0
_POSSIBLE_SCORE = 3.0
# Weights are near to others from this cosine on. Those of another random start have about 0.
_NEAR = 0.5
# A rounded copy leaves less than this share of the square of a stretch's move unexplained. A
# checkpoint from within the stretch leaves the share of the steps that came after it.
_ROUNDED_COPY = 0.01
# An inexact mix is believed only if it explains this share of the move. A sign explains 2/π.
_LEAST_EXPLAINED = 0.3
# A model lies between some others if its squared distance from their mean is below this share of
# that from the nearest one. A checkpoint from the middle of one of them has a share of about 1.
_BETWEEN = 0.75
# So many entries do not equal those of a noised float32 tensor by chance, if each has moved by
# this share. Pruning, clamping and a median leave entries as they are.
_EQUAL_ENTRIES = 8
_LEAST_MOVE = 1e-3
# The bits of a float32 that half precision lacks.
_FINE_BITS = 2**13 - 1
# Among thousands of tensors with fewer entries, two may be equal by chance.
_LEAST_ENTRIES = 4
# Another model's small tensor, such as the bias of its classes, may be near by chance.
_ENTRIES_TO_BE_NEAR = 64
# Server momentum needs the weights of the last two rounds.
_RECENT_STARTS = 3
# These bound the time of one search.
_MOST_OPEN = 4096
_MOST_RECENT = 256


@dataclass(eq=False, kw_only=True)
class Stretch:
    """Steps of one optimizer, private or not, from its ``start`` to its ``end``.

    Attributes:
        began, ended: the times of the first and the last step.
        follows: the stretch before it of the same optimizer, whose state it goes on with.
        records: the size of its data, which is often its weight in an average; 0 if it is plain.
        data: the key of that data.
        rng_state: a checksum of the generator of its noise at its first step, if that shows one.
        batches: a sum that is the same for the same batches, however they lie in stretches.
        shares_batches: those of other DP optimizers that stepped just before it on some batch.
        shares_backward: those among them with no backward pass between their step and its own.
    """

    id: StretchId
    began: int
    ended: int
    start: Weights
    end: Weights
    follows: StretchId | None = None
    records: int = 0
    data: bytes = b""
    rng_state: int | None = None
    batches: int = 0
    shares_batches: set[StretchId] = field(default_factory=set)
    shares_backward: set[StretchId] = field(default_factory=set)


class Sighting(NamedTuple):
    time: int
    weights: Weights


class Origin(NamedTuple):
    """The stretches that some weights come from directly. Those have origins in turn."""

    sure: frozenset[StretchId] = frozenset()
    maybe: frozenset[StretchId] = frozenset()


def joined(origins: Iterable[Origin]) -> Origin:
    distinct = set(origins)
    if len(distinct) == 1:
        return distinct.pop()
    sure = frozenset().union(*(origin.sure for origin in distinct))
    maybe = frozenset().union(*(origin.maybe for origin in distinct))
    return Origin(sure, maybe - sure)


@dataclass(eq=False)
class _State:
    """Weights that were seen, and the ``stretch`` that ended with them, if one did."""

    number: int
    weights: Weights
    origin: Origin
    stretch: Stretch | None = None


class _Found(NamedTuple):
    """An origin. ``is_joint`` if the weights are one model that is made of all in it."""

    origin: Origin
    is_joint: bool = True


class _Candidates(NamedTuple):
    """Earlier states in the order of time, each with its entries as a row."""

    states: list[_State]
    rows: Array

    def origin(self, is_sure: Iterable[bool], is_possible: Iterable[bool]) -> Origin:
        sure = [state.origin for state in itertools.compress(self.states, is_sure)]
        possible = joined(state.origin for state in itertools.compress(self.states, is_possible))
        return joined([*sure, Origin(maybe=possible.sure | possible.maybe)])


@dataclass
class Lineage:
    """Call `follow` with all that has happened, as often as more has.

    Attributes:
        initial: the checksums of the tensors that a random initialisation has made.
        origins: that of each stretch's first weights.
        outputs: that of each sighted model that joins several stretches.
        from_elsewhere: the stretches that begin with weights which this run did not make.
    """

    initial: Collection[int] = frozenset()
    origins: dict[StretchId, Origin] = field(default_factory=dict)
    outputs: list[Origin] = field(default_factory=list)
    from_elsewhere: set[StretchId] = field(default_factory=set)

    def __post_init__(self) -> None:
        self._states: list[_State] = []
        self._by_checksum: dict[int, _State] = {}
        self._tensors: dict[int, Origin] = {}
        # The ends that nothing has continued yet, and the states that no stretch has ended with.
        self._open: dict[StretchId, _State] = {}
        self._starts: list[_State] = []
        # The states before the latest restart, and the stretches since then by noise and data.
        self._before_restart = 0
        self._by_noise: dict[tuple[int, bytes], StretchId] = {}

    def follow(
        self, begun: Iterable[Stretch], ended: Iterable[Stretch], sightings: Iterable[Sighting]
    ) -> None:
        """Take what has happened since the last call."""
        events = [(each.began, partial(self._begin, each)) for each in begun]
        events += [(each.ended, partial(self._end, each)) for each in ended]
        events += [(each.time, partial(self._sight, each)) for each in sightings]
        with one_blas_thread(), np.errstate(all="ignore"):
            for _, take in sorted(events, key=lambda event: event[0]):
                take()

    def descends(self, stretch: StretchId, ancestor: StretchId) -> bool:
        """Whether ``stretch`` surely continues ``ancestor``."""
        waiting = [self.origins[stretch].sure]
        seen = set(waiting)
        while waiting:
            parents = waiting.pop()
            if ancestor in parents:
                return True
            # The second entry of an id is the time at which the stretch began.
            later = {self.origins[each].sure for each in parents if each[1] > ancestor[1]} - seen
            seen |= later
            waiting += later
        return False

    def _begin(self, stretch: Stretch) -> None:
        origin = self._state_of(stretch.start).origin
        self.origins[stretch.id] = origin
        self._close(origin.sure)
        if origin == Origin() and not self._has_initial(stretch.start):
            self.from_elsewhere.add(stretch.id)
        self._notice_restart(stretch)
        earlier = stretch.follows
        if earlier in self.origins and not self.descends(stretch.id, earlier):
            if earlier in origin.maybe:
                # Its own weights were adjusted between two steps.
                own = Origin(sure=frozenset({earlier}))
            else:
                # The optimizer's momentum may carry something over.
                own = Origin(maybe=frozenset({earlier}))
            self.origins[stretch.id] = joined([origin, own])

    def _notice_restart(self, stretch: Stretch) -> None:
        """A sweep may give each trial the same seed. Their weights are then near to each other."""
        if stretch.rng_state is None:
            return
        key = stretch.rng_state, stretch.data
        if key in self._by_noise and not self.descends(stretch.id, self._by_noise[key]):
            self._before_restart = len(self._states)
            self._by_noise.clear()
            self._starts = [self._state_of(stretch.start)]
        self._by_noise[key] = stretch.id

    def _has_initial(self, weights: Weights) -> bool:
        parts = (weights.values[places] for places in weights.slots.values())
        return not weights.values.any() or any(checksum_of(each) in self.initial for each in parts)

    def _end(self, stretch: Stretch) -> None:
        if not stretch.records and stretch.end.checksum == stretch.start.checksum:
            return
        self._open[stretch.id] = self._add(stretch.end, Origin(frozenset({stretch.id})), stretch)

    def _sight(self, sighting: Sighting) -> None:
        self._state_of(sighting.weights, is_output=True)

    def _close(self, stretches: Collection[StretchId]) -> None:
        for stretch in stretches:
            self._open.pop(stretch, None)

    def _add(self, weights: Weights, origin: Origin, stretch: Stretch | None = None) -> _State:
        state = _State(len(self._states), weights, origin, stretch)
        self._states.append(state)
        self._by_checksum.setdefault(weights.checksum, state)
        if stretch is None:
            self._starts.append(state)
        for checksum in _checksums(weights).values():
            # Any other tensor has been explained by now, or is new.
            self._tensors.setdefault(checksum, origin if stretch else Origin())
        return state

    def _state_of(self, weights: Weights, *, is_output: bool = False) -> _State:
        if weights.checksum in self._by_checksum:
            return self._by_checksum[weights.checksum]
        try:
            found = self._explain(weights)
        except ValueError as error:
            # Least squares may fail on weights that have diverged.
            log_caught(error)
            found = [_Found(Origin(maybe=frozenset(self.origins)))]
        origin = joined(each.origin for each in found)
        joint = joined(each.origin for each in found if each.is_joint)
        if len(joint.sure | joint.maybe) > 1:
            self._close(joint.sure | joint.maybe)
            if is_output and not self._is_one_line(joint.sure | joint.maybe):
                is_exact = not joint.maybe
                self.outputs.append(joint if is_exact else Origin(maybe=joint.sure | joint.maybe))
        return self._add(weights, origin)

    def _is_one_line(self, stretches: Collection[StretchId]) -> bool:
        """Whether the last continues all others, as in a moving average. They add up already."""
        *others, last = sorted(stretches, key=lambda stretch: stretch[1])
        return all(self.descends(last, other) for other in others)

    def _explain(self, weights: Weights) -> list[_Found]:
        """Copies first, then one mix for all other tensors, and then one for each."""
        checksums = _checksums(weights)
        known = {}
        for slot, checksum in checksums.items():
            values = weights.values[weights.slots[slot]]
            is_readable = np.isfinite(values).all()
            if checksum in self.initial or not is_readable or values.min() == values.max():
                known[slot] = Origin()
            elif checksum in self._tensors:
                known[slot] = self._tensors[checksum]
        left = [slot for slot in checksums if slot not in known]
        if not known:
            # Nothing says that the smallest tensors went another way than the others.
            left = list(weights.slots)
        # A model may have layers that no earlier one had.
        layouts = {state.weights.shapes: state.weights for state in self._recent()}
        groups = {tuple(slot for slot in left if slot in each.slots) for each in layouts.values()}

        found = [_Found(origin) for origin in known.values()]
        for slots in groups - {()}:
            found += self._explain_together(weights, slots)
        return found

    def _explain_together(self, weights: Weights, slots: tuple[Slot, ...]) -> list[_Found]:
        likely = self._likely()
        target = _entries(weights, slots)
        origin = _exact_mix(target, _candidates(likely, slots))
        origin = origin or self._exact_mean(target, slots)
        origin = origin or _exact_mix(target, _candidates(self._recent(), slots))
        if origin:
            self._note_tensors(weights, slots, origin)
            return [_Found(origin)]
        found = []
        left = []
        # A few entries of trainings with the same noise can be mixed into nearly anything.
        apart = [] if _share_noise(likely) else likely
        for slot in slots:
            own = _exact_mix(_entries(weights, (slot,)), _candidates(apart, (slot,)))
            if own:
                self._note_tensors(weights, (slot,), own)
                found.append(_Found(own))
            else:
                left.append(slot)
        count = len(_entries(weights, tuple(left)))
        if count >= (
            _LEAST_ENTRIES if found else min(_ENTRIES_TO_BE_NEAR, len(weights.values) / 2)
        ):
            found.append(self._nearby(_entries(weights, tuple(left)), tuple(left)))
            self._note_tensors(weights, left, found[-1].origin)
        return found

    def _note_tensors(self, weights: Weights, slots: Collection[Slot], origin: Origin) -> None:
        """Shared layers may go on in a model whose other layers have another origin."""
        for slot, checksum in _checksums(weights).items():
            if slot in slots:
                self._tensors.setdefault(checksum, origin)

    def _open_ends(self) -> list[_State]:
        latest = itertools.islice(reversed(self._open.values()), _MOST_OPEN)
        return [end for end in latest if end.number >= self._before_restart][::-1]

    def _likely(self) -> list[_State]:
        """What an average is usually made of: the open ends, their starts and the latest others."""
        ends = self._open_ends()
        starts = [self._by_checksum[end.stretch.start.checksum] for end in ends if end.stretch]
        return _in_order([*ends, *starts, *self._starts[-_RECENT_STARTS:]])

    def _recent(self) -> list[_State]:
        """With the ends of earlier trials, which may yet be averaged."""
        latest = self._states[-_MOST_RECENT:]
        ends = [state.stretch for state in latest if state.stretch]
        starts = [self._by_checksum[stretch.start.checksum] for stretch in ends]
        states = [each for each in latest if each.stretch or each.number >= self._before_restart]
        roots = [state for state in starts if state.origin == Origin()]
        return _in_order([*states, *roots, *self._likely()])

    def _exact_mean(self, target: Array, slots: tuple[Slot, ...]) -> Origin | None:
        ends = _candidates(self._open_ends(), slots)
        room = len(target) - mixing.SPARE_ENTRIES - 1
        if len(ends.states) < 2 or room < 0:
            return None
        starts = _latest(_candidates(self._starts[-_RECENT_STARTS:], slots), room)
        beside = starts.rows.reshape(len(starts.states), len(target))
        sizes = np.array([end.stretch.records or 1.0 for end in ends.states if end.stretch])
        count, mean = mixing.nearest_mean(target, ends.rows, sizes, beside)
        members = ends.states[-count:]
        as_one = _State(0, members[0].weights, joined(each.origin for each in members))
        both = _Candidates([*starts.states, as_one], np.vstack([beside, mean]))
        return _exact_mix(target, both)

    def _nearby(self, target: Array, slots: tuple[Slot, ...]) -> _Found:
        """The origin of weights that are no exact mix, as after Adam on a server, or rounding."""
        candidates = _candidates(self._likely(), slots)
        if not candidates.states:
            return _Found(Origin(), is_joint=False)
        rows = candidates.rows
        is_end = np.array([state.stretch is not None for state in candidates.states])
        is_near = mixing.cosines(target, rows) > _NEAR
        if is_end.any() and mixing.cosines(target, rows[is_end].mean(0, keepdims=True)) > _NEAR:
            is_near |= is_end
        distances = np.sum((rows - target) ** 2, axis=1)
        nearest = np.arange(len(rows)) == distances.argmin()

        is_copied = np.zeros(len(rows), dtype=bool)
        for place, state in enumerate(candidates.states):
            start = state.stretch.start.at(slots) if state.stretch else None
            if start is not None:
                move = rows[place] - start
                if nearest[place] and distances[place] < _ROUNDED_COPY * (move @ move):
                    return _Found(state.origin, is_joint=False)
                is_copied[place] = _has_entries_of(target, rows[place], move)

        scores, explained = _scores(target, rows, is_end)
        # One end alone also explains a checkpoint from the middle of its stretch.
        is_mix = explained >= _LEAST_EXPLAINED and np.sum(is_end & (scores > _POSSIBLE_SCORE)) > 1
        is_independent = not _share_noise(candidates.states)
        is_sure = is_copied | ((scores > _SURE_SCORE) & bool(is_mix and is_independent))
        is_possible = is_near & (is_end | nearest | (scores > _POSSIBLE_SCORE))
        origin = candidates.origin(is_sure, is_possible | (scores > _SURE_SCORE))

        near_ends = rows[is_near & is_end]
        from_mean = np.sum((near_ends.mean(0) - target) ** 2) if len(near_ends) > 1 else np.inf
        is_between = is_independent and from_mean < _BETWEEN * distances.min()
        return _Found(origin, is_joint=bool(is_between or is_copied.sum() > 1))


def _share_noise(states: Iterable[_State]) -> bool:
    stretches = [state.stretch for state in states if state.stretch]
    rng_states = [each.rng_state for each in stretches if each.rng_state is not None]
    return len(set(rng_states)) < len(rng_states)


def _checksums(weights: Weights) -> dict[Slot, int]:
    parts = {slot: weights.values[places] for slot, places in weights.slots.items()}
    return {slot: checksum_of(part) for slot, part in parts.items() if len(part) >= _LEAST_ENTRIES}


def _entries(weights: Weights, slots: tuple[Slot, ...]) -> Array:
    return np.nan_to_num(np.asarray(weights.at(slots), dtype=float), posinf=0, neginf=0)


def _in_order(states: Iterable[_State]) -> list[_State]:
    return sorted(set(states), key=lambda state: state.number)


def _candidates(states: Sequence[_State], slots: tuple[Slot, ...]) -> _Candidates:
    """Those that have these tensors, with numbers in them."""
    found = [(state, state.weights.at(slots)) for state in states]
    kept = [(state, row) for state, row in found if row is not None and np.isfinite(row).all()]
    width = max((len(row) for _, row in found if row is not None), default=0)
    rows = np.array([row for _, row in kept], dtype=float).reshape(len(kept), width)
    return _Candidates([state for state, _ in kept], rows)


def _latest(candidates: _Candidates, count: int) -> _Candidates:
    first = max(len(candidates.states) - count, 0)
    return _Candidates(candidates.states[first:], candidates.rows[first:])


def _exact_mix(target: Array, candidates: _Candidates) -> Origin | None:
    candidates = _latest(candidates, min(len(target) - mixing.SPARE_ENTRIES, 4 * _MOST_RECENT))
    if not candidates.rows.any() or not target.any():
        return None
    fit = mixing.fit(target, candidates.rows)
    if not fit.is_exact:
        return None
    is_sure = np.abs(fit.scores) > _SURE_SCORE
    # A stretch may have moved so little that an equal share of it is lost in the rounding.
    is_hidden = np.isfinite(fit.errors) & (_SURE_SCORE * fit.errors > 1 / len(is_sure))
    return candidates.origin(is_sure, is_hidden & ~is_sure)


def _scores(target: Array, rows: Array, is_end: np.ndarray) -> tuple[Array, float]:
    """Each row's score in the best mix, and how much the ends explain of what the others leave."""
    if 4 * len(rows) > len(target) or not rows[~is_end].any():
        return np.zeros(len(rows)), 0.0
    with_ends = mixing.fit(target, rows)
    without = mixing.fit(target, rows[~is_end])
    return with_ends.scores, 1 - with_ends.residual / max(without.residual, np.finfo(float).tiny)


def _has_entries_of(target: Array, end: Array, move: Array) -> bool:
    is_fine = end.astype(np.float32).view(np.int32) & _FINE_BITS > 0
    is_telling = is_fine & (np.abs(move) > _LEAST_MOVE * np.abs(end))
    return bool(np.sum(is_telling & (target == end)) >= _EQUAL_ENTRIES)
