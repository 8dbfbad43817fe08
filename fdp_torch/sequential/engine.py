"""The one loop behind every audit: rows of data, times claims, in a single batch."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from fdp_torch.claims import Claim
from fdp_torch.claims.envelope import Envelope
from fdp_torch.errors import require_number
from fdp_torch.sequential.method import Audits, Looks, Method

# Audits times pairs in one block: what fits the cache, or keeps a GPU busy.
_BLOCK_ELEMENTS = {"cpu": 2**17, "cuda": 2**23}


class Engine:
    """Runs ``method`` on each of ``rows`` streams of pairs against each claim.

    The outcome does not depend on how the streams are cut into pieces. Audits that have stopped
    are dropped at the next refit, and a row with its last audit.

    Attributes:
        pairs: how many pairs each live row has been fed.
        live_rows: indices of the rows that :meth:`feed` expects next.
        violated: [rows, claims].
        samples_used: [rows, claims], the pair at which an audit rejected, or all pairs so far.
        evidence: the test's statistics [rows, claims] at the last look of each audit.
        trace: every look, if ``traced``.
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
    ) -> None:
        require_number("significance", significance, 0, 1, strict=True)
        self.pairs = 0
        self.live_rows = torch.arange(rows, device=device)
        self.violated = torch.zeros(rows, len(claims), dtype=torch.bool, device=device)
        self.evidence: dict[str, Tensor] = {}
        self.trace: list[Looks] = []
        self._traced = traced
        self._stopped_at = torch.zeros_like(self.violated, dtype=torch.long)
        self._slot = torch.arange(self.violated.numel(), device=device)
        self._audits = Audits(self._slot // len(claims), self._slot % len(claims))
        self._data = torch.empty(2, rows, 0, dtype=torch.float64, device=device)
        self.test = method._start(Envelope(claims, self._data.device), significance, self._audits)
        self._refit_at = self.test.next_refit(0)

    @property
    def done(self) -> bool:
        """Whether every audit has rejected."""
        return bool(self.violated.all())

    @property
    def samples_used(self) -> Tensor:
        return torch.where(self.violated, self._stopped_at, self.pairs)

    @property
    def pairs_to_refit(self) -> int:
        """How many more pairs can be fed before rows may be dropped: the size to draw next."""
        due = self._refit_at == self.pairs
        return (self.test.next_refit(self.pairs) if due else self._refit_at) - self.pairs

    # Whatever mode the caller is in, the state must stay writable and a classifier may train.
    @torch.inference_mode(False)
    @torch.enable_grad()
    def feed(self, in_scores: Tensor, out_scores: Tensor) -> None:
        """Take the next pairs of the live rows, both [live rows, pairs]."""
        end = self.pairs + in_scores.shape[1]
        if end > self._data.shape[2]:
            grown = self._data.new_empty(2, len(self.live_rows), max(end, 3 * self.pairs // 2))
            grown[:, :, : self.pairs] = self._data[:, :, : self.pairs]
            self._data = grown
        self._data[0, :, self.pairs : end] = in_scores.detach()
        self._data[1, :, self.pairs : end] = out_scores.detach()
        # Squares must not overflow.
        self._data[:, :, self.pairs : end].clamp_(-1e100, 1e100)
        budget = _BLOCK_ELEMENTS.get(self._data.device.type, 2**17)
        while self.pairs < end and not self.done:
            if self.pairs == self._refit_at:
                self.test.refit(*self._seen(self.pairs + 1), self._audits)
                self._refit_at = self.test.next_refit(self.pairs)
            stop = min(end, self._refit_at, self.pairs + max(64, budget // len(self._slot)))
            looks = self.test.advance(*self._seen(stop), self.pairs, self._audits)
            self.pairs = stop
            if looks is not None:
                self._record(looks)
            if stop == self._refit_at:
                self._drop_stopped()

    def _seen(self, pairs: int) -> tuple[Tensor, Tensor]:
        return self._data[0, :, :pairs], self._data[1, :, :pairs]

    def _record(self, looks: Looks) -> None:
        if self._traced:
            self.trace.append(looks)
        running = ~self.violated.view(-1)[self._slot]
        rejected, first = looks.rejected.max(dim=1)
        last = torch.where(rejected, first, len(looks.pairs) - 1)
        slot = self._slot[running]
        self.violated.view(-1)[slot] = rejected[running]
        self._stopped_at.view(-1)[slot] = looks.pairs[last][running]
        for name, values in looks.evidence.items():
            if name not in self.evidence:
                self.evidence[name] = values.new_full(self.violated.shape, math.nan)
            self.evidence[name].view(-1)[slot] = values.gather(1, last[:, None])[running, 0]

    def _drop_stopped(self) -> None:
        (audits,) = torch.nonzero(~self.violated.view(-1)[self._slot], as_tuple=True)
        if len(audits) in (0, len(self._slot)):
            return
        rows, row = self._audits.row[audits].unique(return_inverse=True)
        self.test.keep(audits, rows)
        self._slot, self._audits = self._slot[audits], Audits(row, self._audits.claim[audits])
        if len(rows) < len(self.live_rows):
            self.live_rows, self._data = self.live_rows[rows], self._data[:, rows]
