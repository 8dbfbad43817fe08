"""The twin runs that change the records of one source, from the boldest change to milder ones.

A source comes in, and `Pair`s of runs go out as they are asked for. A clean program needs two: one
record is changed as much as it will take, and then several within the data's range. A change gives
way to a milder one if the program fails on it, or chooses other records because of it.

A *twin run* repeats the user's program with every private step releasing seeded noise alone.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

from fdp_torch.results.gaps import Code, Gap, GapError
from fdp_torch.watch.preprocessing.effects import Effect, Reach, effect_of, has_other_labels
from fdp_torch.watch.preprocessing.sources import Source
from fdp_torch.watch.twins.bold_record import Boldness
from fdp_torch.watch.twins.inputs.record_change import RecordChange, Scope
from fdp_torch.watch.twins.saved import saved_beside_modules
from fdp_torch.watch.twins.series import Series
from fdp_torch.watch.twins.trace import Trace

# After so many records that were held out, one that is trained on is searched for by halving.
_RECORDS_TRIED = 3
# What one record's change keeps to, once the program has chosen other records on a wider one.
_NARROWER = {
    Boldness.NEW_WORDS: Scope.ALL_BUT_LABELS,
    Boldness.FAR_REALS: Scope.MEASUREMENTS,
    Boldness.SWAPPED: Scope.MEASUREMENTS,
}
_HARMLESS = (Reach.NO_ROWS, Reach.OWN_ROWS)
_NOT_REPEATABLE = Gap.not_offered(
    "runs on the same file train on different rows, by randomness that cannot be seeded or by the "
    "clock",
    Code.NOT_REPEATABLE,
)


@dataclass(frozen=True)
class Pair:
    """Two runs whose files differ in the records that ``twin`` has changed and ``base`` has not."""

    base: Trace
    twin: Trace
    base_change: RecordChange | None
    change: RecordChange
    effect: Effect

    @property
    def records(self) -> int:
        """How many those are."""
        return len(self.change.rows) - (len(self.base_change.rows) if self.base_change else 0)

    @property
    def has_same_first_batch(self) -> bool:
        """Whether the first private step is known to have got the same rows in both."""
        batch = self.base.inputs.first_batch
        if not batch or batch != self.twin.inputs.first_batch:
            return False
        one = self.base.inputs.rows[0].hashes
        other = self.twin.inputs.rows[0].hashes
        return max(batch) < min(len(one), len(other)) and bool((one[batch] == other[batch]).all())


class Trial:
    """Makes each run of a ``series`` for one ``source`` at most once.

    Attributes:
        has_effect: whether any change has reached the training's rows.
        has_isolated_a_record: whether one record alone has changed its own row and no other.
        failure: the last way in which a run has failed.
    """

    def __init__(self, series: Series, source: Source) -> None:
        self.source = source
        self.has_effect = False
        self.has_isolated_a_record = False
        self.failure: Gap | None = None
        self._series = series
        self._reference = series.reference.trace
        self._traces: dict[RecordChange, Trace | None] = {}
        # The changes of one record after which the program has chosen other records.
        self._hidden: set[tuple[Boldness, Scope]] = set()
        seed = series.reference.run.seed
        classes = frozenset().union(*(rows.label_classes for rows in self._reference.inputs.rows))
        self._several = RecordChange(
            tables=frozenset(table.address for table in source.tables),
            rows=tuple(source.rows_to_change(classes, seed)),
            seed=seed,
            label_classes=classes,
            scope=Scope.MEASUREMENTS,
        )
        # Those that the program has not refused, the boldest first. On an accelerator, a value out
        # of its range may be fatal.
        self._boldness = sorted(Boldness, reverse=True)
        if self._reference.has_used_accelerator:
            self._boldness = [Boldness.SWAPPED]

    def pairs(self) -> Iterator[Pair]:
        """All that the test needs. Raises `GapError` if runs cannot be compared."""
        for row in self._several.rows[:_RECORDS_TRIED]:
            needs_another = False
            for pair in self._with_one_record(row):
                yield pair
                needs_another |= _calls_for_another_record(pair)
            if not needs_another:
                break
        for pair in self._with_several_records():
            yield pair
            if pair.effect.reach is Reach.OWN_ROWS and not self.has_isolated_a_record:
                yield from self._with_a_trained_record(pair)
        # A stratified split may round one other label away.
        if self._reference.inputs.class_weights:
            yield from filter(None, [self._pair(replace(self._several, scope=Scope.ALL))])

    def is_trained_on(self) -> bool:
        """Whether the rows are this source's records, and do not merely depend on them."""
        rows = self._reference.inputs.rows

        def shows_it(trace: Trace | None) -> bool:
            return trace is not None and has_other_labels(rows, trace.inputs.rows)

        if any(map(shows_it, self._traces.values())):
            return True
        return shows_it(self._trace(replace(self._several, scope=Scope.ALL)))

    def narrowed(self, pair: Pair, shows_it: Callable[[Pair], bool]) -> Pair | None:
        """Two runs between those of ``pair`` that differ in one record, and show the same."""
        change = pair.change
        low = len(change.rows) - pair.records
        high = len(change.rows)

        def between(low: int, high: int) -> Pair | None:
            base = replace(change, rows=change.rows[:low]) if low else None
            return self._pair(replace(change, rows=change.rows[:high]), base)

        while high - low > 1:
            middle = (low + high) // 2
            first_half = between(low, middle)
            if first_half is None:
                return None
            if shows_it(first_half):
                high = middle
            else:
                low = middle
        found = between(low, high)
        return found if found is not None and shows_it(found) else None

    def _with_a_trained_record(self, several: Pair) -> Iterator[Pair]:
        one = self.narrowed(several, lambda pair: pair.effect.reach is not Reach.NO_ROWS)
        if one is not None:
            yield one
            row = one.change.rows[-1]
            if row not in self._several.rows[:_RECORDS_TRIED]:
                yield from self._with_one_record(row)

    def _with_one_record(self, row: int) -> Iterator[Pair]:
        one = replace(self._several, rows=(row,))
        for boldness in list(self._boldness):
            for scope in Scope.ALL, _NARROWER[boldness]:
                if (boldness, scope) in self._hidden:
                    continue
                pair = self._pair(replace(one, boldness=boldness, scope=scope))
                if pair is None:
                    self._boldness.remove(boldness)
                    break
                yield pair
                if _is_hidden(pair):
                    self._hidden.add((boldness, scope))
                # A record that has left its class is no longer mixed into that class's new rows.
                is_open = scope is Scope.ALL and pair.effect.reach not in _HARMLESS
                if not (is_open or _is_hidden(pair)):
                    return
        yield from self._by_halves(one)

    def _with_several_records(self) -> Iterator[Pair]:
        """A table may have no measurements, or none that are trained on."""
        scopes = [Scope.ALL_BUT_LABELS, Scope.ALL]
        if any(table.has_measurements for table in self.source.tables):
            scopes.insert(0, Scope.MEASUREMENTS)
        for scope in scopes:
            change = replace(self._several, scope=scope)
            pair = self._pair(change)
            if pair is not None:
                yield pair
            if pair is None or _is_hidden(pair):
                yield from self._by_halves(change)
            if pair is None or pair.effect.reach is not Reach.NO_ROWS:
                return

    def _by_halves(self, change: RecordChange) -> Iterator[Pair]:
        """The column by which the program sorts or filters is in only one of them."""
        for half in 0, 1:
            if pair := self._pair(replace(change, half=half)):
                yield pair

    def _pair(self, change: RecordChange, base_change: RecordChange | None = None) -> Pair | None:
        base = self._reference if base_change is None else self._trace(base_change)
        twin = self._trace(change)
        if base is None or twin is None:
            return None
        records = len(change.rows) - (len(base_change.rows) if base_change else 0)
        effect = effect_of(base.inputs.rows, twin.inputs.rows, records, self.source.pool)
        # Another label often gives another split. If chance does, the next change will show it.
        is_expected = change.scope is Scope.ALL and effect.reach is Reach.OTHER_CHOICE
        if effect.reach not in _HARMLESS and not is_expected:
            self._require_repeatable_rows()
        self.has_effect |= effect.reach is not Reach.NO_ROWS
        self.has_isolated_a_record |= records == 1 and effect.reach is Reach.OWN_ROWS
        return Pair(base, twin, base_change, change, effect)

    def _require_repeatable_rows(self) -> None:
        again = self._series.second_reference
        if effect_of(self._reference.inputs.rows, again.inputs.rows, 0, self.source.pool).rows:
            raise GapError(_NOT_REPEATABLE)

    def _trace(self, change: RecordChange) -> Trace | None:
        if change not in self._traces:
            self._traces[change] = self._launched(change)
        return self._traces[change]

    def _launched(self, change: RecordChange) -> Trace | None:
        records = "one record" if len(change.rows) == 1 else f"{len(change.rows)} records"
        purpose = f"with {records} of {self.source.name} changed"
        run = replace(self._series.reference.run, purpose=purpose, record_change=change)
        if _shows_all_by_first_step(self._reference):
            run = replace(run, most_snapshots=1)
        trace = self._series.of_any_size(run)
        if isinstance(trace, Gap):
            if trace.code is Code.TIMED_OUT:
                raise GapError(trace)
            self.failure = trace
        elif trace.inputs.error or not trace.inputs.rows:
            self.failure = Gap.failed(
                trace.inputs.error or f"a further run {purpose} did not train"
            )
        else:
            return trace
        return None


def _shows_all_by_first_step(reference: Trace) -> bool:
    """Whether there is no later training, and nothing is saved but what modules hold."""
    return len(reference.data.sizes) == 1 and not saved_beside_modules(reference)


def _calls_for_another_record(pair: Pair) -> bool:
    if pair.effect.reach is not Reach.OWN_ROWS:
        return pair.effect.reach is Reach.NO_ROWS
    # The gradients of other records can be compared only in a batch without the changed one.
    batch = pair.base.inputs.first_batch
    is_a_part = batch is not None and 0 < 2 * len(batch) < pair.effect.of_rows
    return is_a_part and pair.effect.is_in_place and not pair.has_same_first_batch


def _is_hidden(pair: Pair) -> bool:
    """Whether a milder change may show more."""
    return pair.effect.reach is Reach.OTHER_CHOICE
