"""How an Opacus loop samples: its rate, the records in each update, and which they were."""

import itertools
from collections.abc import Sequence, Sized
from typing import Any

from torch.utils.data import BatchSampler

from fdp_torch.adapters.draw_matching import DrawMatcher, Match, records_in
from fdp_torch.adapters.opacus.step import Step
from fdp_torch.instrument.sampler_tap import Draw, SamplerTap, logical_sampler, untapped_type
from fdp_torch.monitor.abilities import RowCount
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import Draws, Sizes

_NO_DRAWS = (
    "no batch was seen to come from the loader's batch sampler; attach before iterating over "
    "it, or pass each batch's indices to monitor.note_batch"
)
_UNCOUNTED = (
    "neither the sampler nor the rows that are clipped show each update's records; pass each "
    "batch's indices to monitor.note_batch"
)


def _pads(loader: Any) -> bool:
    return bool(getattr(getattr(loader, "collate_fn", None), "rand_on_empty", False))


def tap_on(loader: Any) -> SamplerTap:
    return SamplerTap(logical_sampler(loader), rows_when_empty=int(_pads(loader)))


class Batches:
    """Reads the loader's sampler, and taps it from `listen` until `close`.

    Attributes:
        records: the size of the data set.
        own_share: how many of them the sampler says that it keeps to, of a distributed one.
    """

    def __init__(self, loader: Any) -> None:
        self._loader, self.records = loader, len(loader.dataset)
        self._sampler = logical_sampler(loader)
        self._is_split = self._sampler is not getattr(loader, "batch_sampler", None)
        self._is_fixed = untapped_type(self._sampler) is BatchSampler
        source = getattr(self._sampler, "sampler", self._sampler)
        is_distributed = hasattr(source, "num_replicas")
        self.own_share: int | None = (
            getattr(source, "num_samples", None) if is_distributed else None
        )
        self._pads = _pads(loader)
        self._tap: SamplerTap | None = None
        self._matcher = DrawMatcher()
        self._told: dict[int, list[Draw]] = {}
        self._probed: RowCount | None = RowCount()
        self._has_drawn = False
        self._updates = self._counted = 0

    def listen(self, earlier: SamplerTap | None = None) -> None:
        self._tap = earlier.branch() if earlier else tap_on(self._loader)

    def hear_running(self, iterator: Any) -> None:
        """Also hear a loader's iterator that was made earlier, if it fetches nothing ahead."""
        is_own = getattr(iterator, "_index_sampler", None) is self._sampler
        if self._tap is not None and is_own and not iterator._num_workers:
            iterator._sampler_iter = self._tap.heard(iterator._sampler_iter)

    def close(self) -> None:
        if self._tap is not None:
            self._tap.remove()

    def tell(self, indices: Indices, step: int) -> None:
        """Take a batch that was drawn for this step without the loader."""
        self._told.setdefault(step, []).append(Draw(indices, 0, len(indices)))

    def expect_rows(self, count: RowCount | None) -> None:
        """Take how records become rows; None if the clipping takes its rows in groups."""
        self._probed, self._matcher.count = count, count or RowCount()

    def rate(self, parts: int = 1) -> float:
        """The chance that a record is in a logical batch of so many physical ones."""
        if (rate := getattr(self._sampler, "sample_rate", None)) is not None:
            return float(rate)
        return (1 if self._is_split else parts) / max(len(self._sampler or self._loader), 1)

    def of_update(self, step: Step, number: int) -> tuple[Draws | None, int | None]:
        """What was drawn for an update, and how many records it holds; each None if unknown."""
        heard, told = self._tap.take() if self._tap else [], self._told.pop(number, [])
        if number > 1 and not self._updates:
            heard = self._after_winding_forward(heard, step)
        match = self._matcher.match(told or heard, step.parts, step.accumulated)
        if told and match is not None and match.records is None:
            match = Match(records=sum(draw.rows for draw in told), used=told)
        records = self._records_in_rows(step) if match is None else match.records
        self._updates += 1
        self._counted += records is not None
        self._has_drawn |= match is not None
        if match is None:
            return None, records
        seen = self._matcher.count.each
        return Draws(
            records=self.records,
            batches=tuple(draw.indices for draw in told or heard),
            used=tuple(draw.indices for draw in match.used),
            skipped=tuple(draw.indices for draw in match.skipped),
            straddles=match.straddles,
            is_undrawn=match.is_undrawn,
            rows_per_record=seen if self._probed and seen > self._probed.each else 1,
            carries_rows=self._matcher.carries_rows,
        ), records

    def _after_winding_forward(self, heard: list[Draw], step: Step) -> list[Draw]:
        """Without the draws that a resumed loop has passed over, to get to where it had stopped."""
        if len(heard) <= step.accumulated:
            return heard
        if isinstance(self._sampler, Sized) and len(heard) >= len(self._sampler):
            # The whole pass is drawn, so nothing shows where in it the loop is.
            return []
        ahead = 0
        if not self._is_split and (workers := getattr(self._loader, "num_workers", 0)):
            ahead = workers * self._loader.prefetch_factor
        if (records := self._records_in_rows(step)) is None:
            return heard
        for start in reversed(range(len(heard) - ahead)):
            if records in itertools.accumulate(draw.rows for draw in heard[start:]):
                return heard[start:]
        return heard

    def _records_in_rows(self, step: Step) -> int | None:
        """With no sampler to hear, the rows are all that there is to go by."""
        # rand_on_empty makes an empty batch look like one record.
        is_blurred = self._pads and (1 - step.rate) ** (self.own_share or self.records) > 1e-4
        if step.parts is None or self._probed is None or is_blurred:
            return None
        parts = records_in(step.parts, self._probed)
        return None if parts is None else sum(parts)

    def unmet(self) -> dict[str, str]:
        """What the updates so far have not shown, and why."""
        reasons = {} if self._has_drawn else {"draws": _NO_DRAWS}
        return reasons | ({} if 2 * self._counted >= self._updates else {"sizes": _UNCOUNTED})

    def sizes(
        self, records: Sequence[int], populations: Sequence[int], step: Step, rate: float
    ) -> Sizes:
        """Each process's ``records`` out of its population, in an update at ``rate`` in all."""
        rate = rate / step.accumulated if rate < 1 else rate
        return Sizes(
            records=tuple(records),
            trials=tuple(size * step.accumulated for size in populations),
            rate=rate,
            if_too_large=self._explain(rate, split=len(step.parts or ()) > 1),
        )

    def _explain(self, rate: float, *, split: bool) -> tuple[str, str]:
        if self._is_fixed:
            cause = "the loader makes fixed-size batches, which is not Poisson sampling"
            return "not_poisson", cause
        if (stated := getattr(self._sampler, "sample_rate", 0)) > rate * (1 + 1e-9):
            return "sampling_rate", f"the loader samples at a rate of {stated:.3g}"
        return "sampling_rate", (
            "records are sampled more often than the loader states, or an update holds several "
            "batches"
            + ", or a loop that was left in the middle of a logical batch carried its rows over"
            * split
            + ", or the rows are more than the records, which monitor.note_batch would show"
            * (not self._has_drawn)
        )
