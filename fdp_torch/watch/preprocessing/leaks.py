"""Whether a pair of runs shows a leak, once chance and the program's own noise are ruled out.

`Pair`s come in. A `Leak` goes out, or a doubt is kept. A value is accused only if it follows a
single record that is trained on: one that is held out may choose a learning rate or a checkpoint.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass, field

import numpy as np

from fdp_torch.instrument.noise_draws import Pick
from fdp_torch.watch.preprocessing.effects import Reach
from fdp_torch.watch.preprocessing.trial import Pair, Trial
from fdp_torch.watch.twins.comparison import is_declared
from fdp_torch.watch.twins.differences import differences, rngs_apart
from fdp_torch.watch.twins.inputs.record_change import Scope
from fdp_torch.watch.twins.own_noise import OwnNoise
from fdp_torch.watch.twins.saved import saved_statistics
from fdp_torch.watch.twins.series import Series
from fdp_torch.watch.twins.set_up import is_beyond_noise, movement
from fdp_torch.watch.twins.statements import listed
from fdp_torch.watch.twins.trace import Role, Trace

# The names under which these are reported and declared.
ROWS = "the training records"
GRADIENTS = "the gradients of other records"
# Noise on a row's values leaves none of them as it was. Noise that only splits the records leaves
# as many as are trained on, which is more than this.
_LEAST_SURVIVING = 0.25
# Two records in and out of a stratified split are a matter of rounding, and leave its size alone.
_ROWS_OF_BALANCING = 2


@dataclass(frozen=True)
class Leak:
    """The ``names`` of what follows the records in which the runs of ``pair`` differ."""

    names: list[str]
    pair: Pair


@dataclass
class Doubts:
    """What was seen, and is no proof.

    Attributes:
        noised: what follows the records and the program's own noise, with that noise's line.
        declared: what follows them as the user has said.
        unclear: clauses on all else.
    """

    noised: dict[str, str] = field(default_factory=dict)
    declared: set[str] = field(default_factory=set)
    unclear: list[str] = field(default_factory=list)


class Judge:
    """Judges the pairs of one ``trial``, and makes the runs that confirm what they show.

    Args:
        series: the one that the trial's runs belong to.
        trial: gives the runs between those of a pair.
        judged: the names of values that the other twin runs have judged.
        declared: the names of values that come from private mechanisms of their own.
    """

    def __init__(
        self, series: Series, trial: Trial, judged: Collection[str], declared: Sequence[str]
    ) -> None:
        self.doubts = Doubts()
        self._series = series
        self._reference = series.reference.trace
        self._trial = trial
        self._judged = judged
        self._declared = declared
        self._noise = OwnNoise(self._series, after_reading=True)

    def leak_in(self, pair: Pair) -> Leak | None:
        """None if it shows none, which may leave a doubt."""
        if pair.effect.reach is Reach.NO_ROWS:
            return None
        if (
            pair.records > 1
            and pair.effect.has_copies
            and pair.effect.reach is not Reach.OTHER_ROWS
        ):
            # Records that are alike in the file look the same, until a single one is changed.
            one = self._trial.narrowed(pair, lambda each: each.effect.has_copies)
            if one is not None and one.effect.reach is Reach.COPIES:
                return self._in_rows(one)
        return self._in_rows(pair) or self._in_values(pair)

    def _in_rows(self, pair: Pair) -> Leak | None:
        reach = pair.effect.reach
        if reach is Reach.OWN_ROWS or not self._undeclared([ROWS]):
            return None
        if reach is Reach.COPIES:
            return Leak([ROWS], pair)
        if reach is not Reach.OTHER_ROWS:
            self._doubt_rows(pair)
            return None
        noise = self._noise.first_to(lambda trace: _has_lost(pair.effect.gone, trace), [Pick.ANY])
        if noise is None or _has_several_far_rows(pair, noise[1]):
            return Leak([ROWS], pair)
        # After another shuffle, public noise falls on other records too.
        if pair.effect.is_in_place and pair.change.scope is not Scope.ALL:
            self.doubts.noised[ROWS] = noise[0]
        return None

    def _doubt_rows(self, pair: Pair) -> None:
        if pair.effect.reach is Reach.A_FEW_MORE:
            self.doubts.unclear.append(
                "a few more training records change than were changed, as when a missing value is "
                "filled in from the data"
            )
        sizes = (pair.base.data.sizes, pair.twin.data.sizes)
        if pair.records == 1 and all(len(set(each)) == 1 for each in sizes):
            rows = abs(sizes[0][0] - sizes[1][0])
            if rows >= _ROWS_OF_BALANCING:
                self.doubts.unclear.append(
                    f"one changed record changes the number of training records by {rows:,}, as "
                    "when classes are balanced or the data decides what is an outlier"
                )

    def _in_values(self, pair: Pair) -> Leak | None:
        suspects = self._undeclared(self._suspects(pair))
        if suspects:
            by_chance = self._changed_values(self._reference, self._series.second_reference)
            suspects = [name for name in suspects if name not in by_chance]
        if not suspects:
            return None
        one = self._one_record_for(pair, suspects)
        if one is None:
            return None
        names = [name for name in self._following(one) if name in suspects]
        if not one.effect.is_in_place:
            # Other records are held out now, and what is saved may be made of those alone.
            if saved := [name for name in names if name in one.base.saved]:
                self.doubts.unclear.append(
                    f"one changed record changes {listed(saved)} and the split"
                )
            names = [name for name in names if name not in saved]
        exposed = [name for name in names if not self._is_hidden_by_noise(name, one)]
        return Leak(exposed, one) if exposed else None

    def _suspects(self, pair: Pair) -> list[str]:
        names = [name for name in self._following(pair) if name not in self._judged]
        saved = [name for name in names if name in self._reference.saved]
        statistics = saved_statistics(self._series, pair.twin) if saved else {}
        return [name for name in names if name not in saved or name in statistics]

    def _one_record_for(self, pair: Pair, suspects: list[str]) -> Pair | None:
        """A pair that differs in one record, which is trained on, and in one of the suspects."""
        if pair.records == 1:
            return pair
        if not pair.effect.is_in_place and not set(suspects) & set(pair.base.inputs.class_weights):
            return None

        def shows_it(each: Pair) -> bool:
            return not set(suspects).isdisjoint(self._following(each))

        one = self._trial.narrowed(pair, shows_it)
        if one is not None and one.effect.reach is not Reach.NO_ROWS:
            return one
        self.doubts.unclear.append(
            f"the file changes {listed(suspects)}, though only a held-out record was seen to"
        )
        return None

    def _following(self, pair: Pair) -> list[str]:
        """The values that differ in a pair, and would not if the program were correct."""
        base = pair.base
        twin = pair.twin
        # The number of records is public, and all that follows from it differs too.
        if base.data.sizes != twin.data.sizes:
            return []
        changed = self._changed_values(base, twin)
        if not pair.effect.is_in_place:
            # A filter may have changed the length of the file, and σ with that.
            changed = {name: role for name, role in changed.items() if role is not Role.SCHEDULE}
        if rngs_apart(base.timeline, twin.timeline, snapshot=0):
            # The record has changed how many numbers were drawn, which moves all first weights.
            drawn = (Role.PRIVATE_PARAMETER, Role.STATE)
            changed = {name: role for name, role in changed.items() if role not in drawn}
        is_explained = any(role not in (None, Role.SAVED) for role in changed.values())
        if is_explained or not pair.has_same_first_batch or _has_other_start(base, twin):
            changed.pop(GRADIENTS, None)
        return list(changed)

    def _changed_values(self, base: Trace, twin: Trace) -> dict[str, Role | None]:
        """Those of the set-up and of the first step, and what is saved. A role of None is ours."""
        changed: dict[str, Role | None] = {}
        if not self._series.reference.run.is_function:
            for name, each in differences(base, twin).items():
                is_set_up = each.step == 0 and each.role is not Role.PLAIN_PARAMETER
                is_setting = each.role is Role.SCHEDULE and each.snapshot == 0
                if is_set_up or is_setting or each.role is Role.SAVED:
                    changed[name] = each.role
        others = twin.inputs.class_weights
        for name, weights in base.inputs.class_weights.items():
            if name in others and weights.checksum != others[name].checksum:
                changed[name] = None
        has_weights = None in changed.values()
        if not has_weights and _first_sum(base) != _first_sum(twin):
            changed[GRADIENTS] = None
        return changed

    def _is_hidden_by_noise(self, name: str, pair: Pair) -> bool:
        reference = self._reference
        noise = self._noise.first_to(lambda trace: name in self._changed_values(reference, trace))
        if noise is None:
            return False
        line, redrawn = noise
        by_record = movement(name, pair.base, pair.twin)
        by_noise = movement(name, reference, redrawn)
        if by_record is not None and by_noise is not None and is_beyond_noise(by_record, by_noise):
            return False
        self.doubts.noised[name] = line
        return True

    def _undeclared(self, names: list[str]) -> list[str]:
        self.doubts.declared.update(name for name in names if is_declared(name, self._declared))
        return [name for name in names if name not in self.doubts.declared]


def _first_sum(trace: Trace) -> list[int]:
    return [checksum for sums in trace.clipped_sums[:1] for checksum in sums[:1]]


def _has_other_start(base: Trace, twin: Trace) -> bool:
    """Whether the first step began with other weights, or drew other numbers."""
    has_other_weights = any(each.step == 0 for each in differences(base, twin).values())
    return has_other_weights or bool(rngs_apart(base.timeline, twin.timeline, snapshot=0))


def _has_lost(rows: frozenset[int], trace: Trace) -> bool:
    held = frozenset().union(*(each.hashes.tolist() for each in trace.inputs.rows))
    return len(rows & held) < _LEAST_SURVIVING * len(rows)


def _has_several_far_rows(pair: Pair, redrawn: Trace) -> bool:
    """Whether one far record has made other rows far too, as mixing records does."""

    def second_largest(trace: Trace) -> np.ndarray:
        return np.array([each.second_largest for each in trace.inputs.rows])

    usual = np.concatenate([second_largest(pair.base), second_largest(redrawn)])
    return pair.records == 1 and is_beyond_noise(second_largest(pair.twin), usual)
