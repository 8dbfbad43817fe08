"""How an Opacus loop samples: its rate, the records in each update, and which they were.

The loader's batch sampler is tapped, and its draws are matched with the rows that each step has
clipped. Out come the step record's `Draws` and `Sizes`.
"""

import itertools
from collections.abc import Sequence, Sized
from typing import NamedTuple, cast

from torch.utils.data import BatchSampler, DataLoader

from fdp_torch.adapters.draw_matching import DrawMatcher, Match
from fdp_torch.adapters.opacus.step import Step
from fdp_torch.adapters.row_rule import records_in
from fdp_torch.instrument.sampler_tap import Draw, SamplerTap, logical_sampler, untapped_type
from fdp_torch.monitor.abilities import RowCount
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import Draws, Sizes
from fdp_torch.results.gaps import Gap
from fdp_torch.runtime.internals.torch_ import reroute_indices

_NO_DRAWS = Gap.not_offered(
    "no batch was seen to come from the loader's batch sampler; attach before iterating over "
    "it, or pass each batch's indices to monitor.note_batch"
)
_UNCOUNTED = Gap.not_offered(
    "neither the sampler nor the rows that are clipped show each update's records; pass each "
    "batch's indices to monitor.note_batch"
)
# A padded empty batch counts as one record. Below this chance of one, the mean size is off by less
# than 1e-4, which would take a hundred million steps to show.
_RARELY_EMPTY = 1e-4
# Two ways to work out one rate differ by no more than this part of it, through rounding.
_SAME_RATE = 1e-9


class Batch(NamedTuple):
    """What was drawn for an update, and how many records it holds. Each is None if unknown."""

    draws: Draws | None
    records: int | None


def tap_on(loader: DataLoader) -> SamplerTap:
    """A tap on the loader's sampler of logical batches."""
    return SamplerTap(logical_sampler(loader), rows_when_empty=int(_pads_empty_batches(loader)))


def _pads_empty_batches(loader: DataLoader) -> bool:
    return bool(getattr(getattr(loader, "collate_fn", None), "rand_on_empty", False))


class Batches:
    """Reads the loader's sampler, and taps it from `listen` until `close`.

    Attributes:
        records: the size of the data set.
        own_share: how many of them a distributed sampler says that it keeps to; else None.
    """

    def __init__(self, loader: DataLoader) -> None:
        self._loader = loader
        self.records = len(cast(Sized, loader.dataset))
        self._sampler = logical_sampler(loader)
        # BatchMemoryManager cuts each logical batch into physical ones.
        self._splits_batches = self._sampler is not getattr(loader, "batch_sampler", None)
        self._has_fixed_size = untapped_type(self._sampler) is BatchSampler
        self.own_share: int | None = None
        source = getattr(self._sampler, "sampler", self._sampler)
        if hasattr(source, "num_replicas"):
            self.own_share = getattr(source, "num_samples", None)
        self._tap: SamplerTap | None = None
        self._matcher = DrawMatcher()
        # The batches that the user has named, by step.
        self._named: dict[int, list[Draw]] = {}
        self._probed_rows: RowCount | None = RowCount()
        self._has_drawn = False
        self._updates = 0
        self._updates_counted = 0

    def listen(self, earlier: SamplerTap | None = None) -> None:
        """Tap the sampler, or branch off an ``earlier`` tap that has seen this pass begin."""
        self._tap = earlier.branch() if earlier else tap_on(self._loader)

    def tap_running(self, iterator: object) -> None:
        """Also tap a loader's iterator that was made earlier, if it fetches nothing ahead."""
        if self._tap is not None:
            reroute_indices(iterator, self._sampler, self._tap.recorded)

    def close(self) -> None:
        if self._tap is not None:
            self._tap.remove()

    def note_named(self, indices: Indices, step: int) -> None:
        """Take a batch that was drawn for this step without the loader."""
        self._named.setdefault(step, []).append(Draw(indices, epoch=0, rows=len(indices)))

    def expect_rows(self, count: RowCount | None) -> None:
        """Take how records become rows; None if the clipping takes its rows in groups."""
        self._probed_rows = count
        self._matcher.count = count or RowCount()

    def rate(self, parts: int) -> float:
        """The chance that a record is in a logical batch of so many physical ones."""
        stated = getattr(self._sampler, "sample_rate", None)
        if stated is not None:
            return float(stated)
        draws = 1 if self._splits_batches else parts
        return draws / max(len(self._sampler or self._loader), 1)

    def of_update(self, step: Step, population: int) -> Batch:
        """Call once for each step, with the number of records that this process samples from."""
        tapped = self._tap.take() if self._tap else []
        if step.number > 1 and not self._updates:
            tapped = self._after_winding_forward(tapped, step)
        named = self._named.pop(step.number, [])
        fresh = named or tapped
        match = self._matcher.match(fresh, step.parts, step.accumulated)
        if match is None:
            batch = Batch(None, self._records_in_rows(step))
        else:
            if named and match.records is None:
                match = Match(records=sum(draw.rows for draw in named), used=named)
            batch = Batch(self._draws(fresh, match, population), match.records)
            self._has_drawn = True
        self._updates += 1
        if batch.records is not None:
            self._updates_counted += 1
        return batch

    def sizes(
        self, records: Sequence[int], populations: Sequence[int], step: Step, rate: float
    ) -> Sizes:
        """Each process's ``records`` out of its population, in an update at ``rate`` in all."""
        rate_of_one_draw = rate / step.accumulated if rate < 1 else rate
        return Sizes(
            records=tuple(records),
            trials=tuple([size * step.accumulated for size in populations]),
            rate=rate_of_one_draw,
            if_too_large=self._cause_of_large_batches(rate_of_one_draw, step),
        )

    def gaps(self) -> dict[str, Gap]:
        """The fields of the step record that the updates so far have not shown, and why."""
        gaps = {}
        if not self._has_drawn:
            gaps["draws"] = _NO_DRAWS
        # The sizes vouch for the run only if most updates have one.
        if self._updates_counted < self._updates / 2:
            gaps["sizes"] = _UNCOUNTED
        return gaps

    def _draws(self, fresh: Sequence[Draw], match: Match, population: int) -> Draws:
        rows_per_record = self._matcher.count.each
        if self._probed_rows is None or rows_per_record <= self._probed_rows.each:
            # The probe accounts for these rows, and its own checks judge them.
            rows_per_record = 1
        return Draws(
            records=self.records,
            population=population,
            batches=tuple([draw.indices for draw in fresh]),
            used=tuple([draw.indices for draw in match.used]),
            skipped=tuple([draw.indices for draw in match.skipped]),
            straddles=match.straddles,
            is_undrawn=match.is_undrawn,
            rows_per_record=rows_per_record,
            carries_rows=self._matcher.carries_rows,
        )

    def _after_winding_forward(self, tapped: list[Draw], step: Step) -> list[Draw]:
        """Without the draws that a resumed loop has passed over, to get to where it had stopped."""
        if len(tapped) <= step.accumulated:
            return tapped
        if isinstance(self._sampler, Sized) and len(tapped) >= len(self._sampler):
            # The whole pass is drawn, so nothing shows where in it the loop is.
            return []
        records = self._records_in_rows(step)
        if records is None:
            return tapped
        workers = 0 if self._splits_batches else getattr(self._loader, "num_workers", 0)
        fetched_ahead = workers * (self._loader.prefetch_factor or 0) if workers else 0
        for start in reversed(range(len(tapped) - fetched_ahead)):
            if records in itertools.accumulate(draw.rows for draw in tapped[start:]):
                return tapped[start:]
        return tapped

    def _records_in_rows(self, step: Step) -> int | None:
        """With no draw to go by, the rows are all that there is."""
        if step.parts is None or self._probed_rows is None:
            return None
        chance_of_empty = (1 - step.rate) ** (self.own_share or self.records)
        if _pads_empty_batches(self._loader) and chance_of_empty > _RARELY_EMPTY:
            return None
        parts = records_in(step.parts, self._probed_rows)
        return None if parts is None else sum(parts)

    def _cause_of_large_batches(self, rate: float, step: Step) -> tuple[str, str]:
        """The kind of fault and its likely cause, should the batches prove too large."""
        if self._has_fixed_size:
            cause = "the loader makes fixed-size batches, which is not Poisson sampling"
            return "not_poisson", cause
        stated = getattr(self._sampler, "sample_rate", 0)
        if stated > rate * (1 + _SAME_RATE):
            return "sampling_rate", f"the loader samples at a rate of {stated:.3g}"
        causes = [
            "records are sampled more often than the loader states",
            "an update holds several batches",
        ]
        if step.is_split:
            causes.append(
                "a loop that was left in the middle of a logical batch carried its rows over"
            )
        if not self._has_drawn:
            causes.append("the rows are more than the records, which monitor.note_batch would show")
        return "sampling_rate", ", or ".join(causes)
