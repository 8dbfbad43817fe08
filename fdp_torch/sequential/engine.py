"""The one loop behind every audit: rows of data, times claims, in a single batch."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fdp_torch.claims import Claim
from fdp_torch.claims.envelope import Envelope
from fdp_torch.errors import require_number
from fdp_torch.sequential.method import EDITION, Audits, Looks, Method

# Audits times pairs in one block: what fits the cache, or keeps an accelerator busy.
_CPU_BLOCK = 2**18
_ACCELERATOR_BLOCK = 2**23


class Engine:
    """Runs ``method`` on each of ``rows`` streams of pairs against each claim.

    An audit stops when any of the method's tests rejects. The outcome does not depend on how the
    streams are cut into pieces. Audits that have stopped are dropped at the next refit, and a row
    with its last audit. The engine reads from the device once a block: which audits still run.
    It starts with ``room`` for so many pairs a row, and grows as needed.

    Attributes:
        pairs: how many pairs each live row has been fed.
        done: whether every audit has rejected.
        live_rows: indices of the rows that `feed` expects next, on the CPU.
        violated: [rows, claims].
        samples_used: [rows, claims], the pair at which an audit rejected, or all pairs so far.
        evidence: the statistics [rows, claims] at each test's last look; NaN before its first.
        trace: every look of each test by its name, if ``traced``.
    """

    @torch.inference_mode(False)
    def __init__(
        self,
        method: Method,
        claims: Sequence[Claim],
        *,
        significance: float,
        rows: int = 1,
        device: torch.device | str = "cpu",
        traced: bool = False,
        room: int = 0,
        edition: int = EDITION,
    ) -> None:
        require_number("significance", significance, 0, 1, strict=True)
        self.pairs = 0
        self.done = False
        self.live_rows = torch.arange(rows, device="cpu")
        self.violated = torch.zeros(rows, len(claims), dtype=torch.bool, device=device)
        self.trace: dict[str, list[Looks]] = {}
        self._traced = traced
        self._stopped_at = torch.zeros_like(self.violated, dtype=torch.long)
        # Each audit's place in the flattened results, and on the CPU its row among the live ones.
        self._slot = torch.arange(self.violated.numel(), device=device)
        self._row = self.live_rows.repeat_interleave(len(claims))
        self._running = torch.ones_like(self._row, dtype=torch.bool)
        self._audits = Audits(self._slot // len(claims), self._slot % len(claims))
        self._data = torch.empty(2, rows, room, dtype=torch.float64, device=device)
        envelope = Envelope(claims, self._data.device)
        self.tests = method._start(envelope, significance, self._audits, edition)
        self.evidence = {
            name: self._data.new_full(self.violated.shape, math.nan)
            for test in self.tests
            for name in test.statistics
        }
        self._refit_at = {test: test.next_refit(0) for test in self.tests}

    @property
    def samples_used(self) -> Tensor:
        return torch.where(self.violated, self._stopped_at, self.pairs)

    @property
    def pairs_to_refit(self) -> int:
        """How many more pairs can be fed before rows may be dropped: the size to draw next."""
        ahead = (t.next_refit(at) if at == self.pairs else at for t, at in self._refit_at.items())
        return min(ahead) - self.pairs

    def earliest_rejection(self) -> int:
        """A pair count before which no audit can reject, whatever the pairs."""
        return min(
            test.earliest_rejection(self.pairs, refit_at, self._audits)
            for test, refit_at in self._refit_at.items()
        )

    # Whatever mode the caller is in, the state must stay writable and a classifier may train.
    @torch.inference_mode(False)
    @torch.enable_grad()
    def feed(self, in_scores: Tensor, out_scores: Tensor) -> None:
        """Take the next pairs of the live rows, both [live rows, pairs]."""
        end = self._store(in_scores.detach(), out_scores.detach())
        budget = _CPU_BLOCK if self._data.device.type == "cpu" else _ACCELERATOR_BLOCK
        while self.pairs < end and not self.done:
            for test in self.tests:
                if self._refit_at[test] == self.pairs:
                    test.refit(*self._seen(self.pairs + 1), self._audits)
                    self._refit_at[test] = test.next_refit(self.pairs)
            refit_at = min(self._refit_at.values())
            stop = min(end, refit_at, self.pairs + max(64, budget // len(self._slot)))
            self._advance(stop)
            if stop == refit_at:
                self._drop_stopped(end)

    def _store(self, in_scores: Tensor, out_scores: Tensor) -> int:
        end = self.pairs + in_scores.shape[1]
        if end > self._data.shape[2]:
            grown = self._data.new_empty(2, len(self.live_rows), max(end, 3 * self.pairs // 2))
            grown[:, :, : self.pairs] = self._data[:, :, : self.pairs]
            self._data = grown
        self._data[0, :, self.pairs : end] = in_scores
        self._data[1, :, self.pairs : end] = out_scores
        return end

    def _seen(self, pairs: int) -> tuple[Tensor, Tensor]:
        return self._data[0, :, :pairs], self._data[1, :, :pairs]

    def _advance(self, stop: int) -> None:
        """Run one block, up to the pair ``stop``."""
        block = []
        for test in self.tests:
            if (looks := test.advance(*self._seen(stop), self.pairs, self._audits)) is not None:
                block.append(looks)
                if self._traced:
                    self.trace.setdefault(test.name, []).append(looks)
        self.pairs = stop
        if block:
            self._record(block)

    def _record(self, block: list[Looks]) -> None:
        stopped = self.violated.view(-1)[self._slot]
        never = self.pairs + 1
        stops = torch.full_like(self._slot, never)
        for looks in block:
            rejected, first = looks.rejected.max(dim=1)
            stops = stops.minimum(looks.pairs[first].masked_fill_(~rejected, never))
        for looks in block:
            # A test whose first look here comes after another's rejection keeps its last evidence.
            last = torch.searchsorted(looks.pairs, stops, right=True) - 1
            kept = stopped | (last < 0)
            last = last.clamp(min=0)[:, None]
            for name, values in looks.evidence.items():
                self._update(self.evidence[name], values.gather(1, last)[:, 0], kept)
        self._update(self._stopped_at, stops, stopped)
        stopped |= stops < never
        self.violated.view(-1)[self._slot] = stopped
        self._running = ~stopped.cpu()
        self.done = not self._running.any()

    def _update(self, results: Tensor, values: Tensor, kept: Tensor) -> None:
        flat = results.view(-1)
        flat[self._slot] = torch.where(kept, flat[self._slot], values)

    def _drop_stopped(self, stored: int) -> None:
        if self.done or self._running.all():
            return
        (running,) = self._running.nonzero(as_tuple=True)
        live, self._row = self._row[running].unique(return_inverse=True)
        self._running = self._running[running]
        audits, rows, row = (
            indices.to(self._slot.device) for indices in (running, live, self._row)
        )
        self._slot = self._slot[audits]
        self._audits = Audits(row, self._audits.claim[audits])
        for test in self.tests:
            test.keep(audits, rows, len(self.live_rows))
        if len(live) < len(self.live_rows):
            for side in self._data:
                side[: len(live), :stored] = side[:, :stored].index_select(0, rows)
            self.live_rows = self.live_rows[live]
            self._data = self._data[:, : len(live)]
