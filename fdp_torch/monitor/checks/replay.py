"""Batches that are used again, so that a record's coins are tossed once for several steps."""

import functools
import hashlib
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import torch
from scipy.special import gammaln, xlogy

from fdp_torch.accounting.participation import distinct
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import Draws, StepRecord
from fdp_torch.monitor.wealth import Wealth
from fdp_torch.results.findings import Departure, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

_STAKES = np.array([0.5, 0.95])
_REMEMBERED = 2048
# A digest is kept only of a batch that is far too unlikely to be guessed from it.
_LEAST_SURPRISE, _DIGEST_BYTES = 40.0, 7
_UNDRAWN_UPDATES = 5


@functools.lru_cache(maxsize=1024)
def _log_chance_of_batch(size: int, trials: int) -> float:
    """Of one given batch, at the Poisson rate that makes it likeliest."""
    return float(xlogy(size, size / trials) + xlogy(trials - size, 1 - size / trials))


@functools.lru_cache(maxsize=1024)
def _chance_of_size(size: int, trials: int) -> float:
    if size > trials:
        return 1.0
    ways = gammaln(trials + 1) - gammaln(size + 1) - gammaln(trials - size + 1)
    return math.exp(ways + _log_chance_of_batch(size, trials))


class _SizeForecast:
    """Three guesses at the next size: the last, the one that followed it before, any earlier."""

    def __init__(self) -> None:
        self._latest: tuple[int, ...] = ()
        self._successor: dict[tuple[int, ...], int] = {}
        self._chances: dict[int, float] = {}

    def packed(self) -> torch.Tensor:
        """Rows of two sizes and the one that followed them, with -1 for none. The last is open."""
        rows = [(*before, after) for before, after in self._successor.items()]
        rows.append((*self._latest, -1))
        return torch.tensor([(-1, -1, *row)[-3:] for row in rows], device="cpu")

    @classmethod
    def unpacked(cls, packed: torch.Tensor, trials: int) -> "_SizeForecast":
        forecast = cls()
        *rows, latest = packed.tolist()
        forecast._latest = tuple(size for size in latest if size >= 0)
        for *before, after in rows:
            forecast._successor[tuple(size for size in before if size >= 0)] = after
            forecast._chances[after] = _chance_of_size(after, trials)
        return forecast

    def odds(self, size: int, trials: int) -> list[float]:
        """What a stake on each guess returns. Each has a mean of at most 1 for a fresh batch."""
        latest, chances = self._latest, self._chances
        after = self._successor.get(latest, self._successor.get(latest[-1:]))
        guesses = [latest[-1:], () if after is None else (after,), tuple(chances)]
        # Batches of one fixed size are another fault.
        bounds = [sum(map(chances.__getitem__, g)) if len(chances) > 1 else 0.0 for g in guesses]
        if len(self._successor) < 4 * _REMEMBERED:
            self._successor[latest] = self._successor[latest[-1:]] = size
        self._latest, chances[size] = (*latest[-1:], size), _chance_of_size(size, trials)
        pairs = zip(guesses, bounds, strict=True)
        return [(size in guess) / bound if 0 < bound < 1 else 1.0 for guess, bound in pairs]


class ReplayedBatches(Check):
    """Bets that the sampler repeats a batch, or that the updates repeat the sizes of earlier ones.

    The sizes also show batches that were kept in a list, which the sampler never hears of.
    """

    name = "replayed_batches"
    covers = spends = ("replayed_batches",)
    needs = ("sizes",)
    least_steps = 6
    _saved = ("_evidence", "_first")

    def __init__(self, run: Run) -> None:
        self._level = run.budget["replayed_batches"] / 2
        self._evidence = Wealth(self._level, run.processes, [1] * 3 * len(_STAKES))
        self._forecasts = [_SizeForecast() for _ in range(run.processes)]
        self._trials: tuple[int, ...] = ()
        # Digests of the first batches, with which a resumed run must not begin again.
        self._first: list[int] = []
        # As a dict, in which the oldest comes first and any is found at once.
        self._latest: dict[int, None] = {}
        self._undrawn = 0

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        sizes, draws = record.sizes, record.draws
        assert sizes is not None
        if sizes.rate >= 1:
            return
        if draws is not None and any([self._is_copy(batch, draws) for batch in draws.used]):  # noqa: C419
            message = "the sampler drew the very batch that it drew before, as after reseeding"
            yield Departure("replayed_batches", record.step, message)
        if sizes.trials != self._trials:
            self._trials, self._forecasts = sizes.trials, [_SizeForecast() for _ in sizes.trials]
        entries = zip(self._forecasts, sizes.records, sizes.trials, strict=True)
        odds = np.array([forecast.odds(size, trials) for forecast, size, trials in entries])
        factors = np.log(1 - _STAKES + _STAKES * odds[:, :, None]).reshape(len(odds), -1)
        if self._evidence.update(factors):
            yield Departure(
                "replayed_batches",
                record.step,
                "the updates repeat the sizes of earlier ones, as when batches are kept and used "
                "again; the accountant assumes fresh coins for every step",
            )
        self._undrawn += draws is not None and draws.is_undrawn
        if self._undrawn >= _UNDRAWN_UPDATES:
            yield Remark(
                "undrawn_updates",
                "the loop makes more updates than the sampler draws batches. If it keeps batches "
                "and uses them again, that is a leak.",
                warning=True,
            )
            yield Untested(
                "replayed_batches", Gap.undecided("some updates come from no batch that was drawn")
            )

    def saved_state(self) -> dict[str, Any]:
        latest = torch.tensor(list(self._latest), dtype=torch.int64, device="cpu")
        forecasts = [forecast.packed() for forecast in self._forecasts]
        return super().saved_state() | {"memory": (latest, self._trials, forecasts, self._undrawn)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        latest, self._trials, forecasts, self._undrawn = state["memory"]
        self._latest = dict.fromkeys(latest.tolist())
        # Before the first step there are forecasts, and no trials yet.
        self._forecasts = list(map(_SizeForecast.unpacked, forecasts, self._trials))

    def _is_copy(self, batch: Indices, draws: Draws) -> bool:
        batch, population = distinct(batch), draws.population or draws.records
        if len(batch) >= population:
            return False
        if -_log_chance_of_batch(len(batch), population) < _LEAST_SURPRISE:
            return False
        # A chance match has odds below 10⁻¹³ a step, which no share of the budget would notice.
        digest = hashlib.blake2b(batch.tobytes(), digest_size=_DIGEST_BYTES).digest()
        number = int.from_bytes(digest, "little")
        found = number in self._first or number in self._latest
        if len(self._first) < 64:
            self._first.append(number)
        else:
            self._latest[number] = None
            if len(self._latest) > _REMEMBERED:
                del self._latest[next(iter(self._latest))]
        return found
