"""The check for batches that are used again, so that a record's coin is tossed once for many steps.

It looks each batch up among earlier ones, by a digest of its indices. Batches that were kept in a
list never pass the sampler again, so it also bets that the updates repeat the sizes of earlier
ones. Either yields ``replayed_batches``.
"""

import functools
import hashlib
import math
from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import torch
from scipy.special import gammaln, xlogy

from fdp_torch.accounting.participation import distinct
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import Draws, Sizes, StepRecord
from fdp_torch.monitor.wealth import Wealth
from fdp_torch.results.findings import Departure, Remark, Statement, Untested
from fdp_torch.results.gaps import Gap

# The shares of the wealth that are staked on each guess at a size. Any choice keeps the level.
_STAKES = (0.5, 0.95)
_GUESSES = 3
_MOST_SUCCESSORS = 8192

# The digests of so many of the first batches are kept, and of so many of the latest.
_FIRST_KEPT = 64
_LATEST_KEPT = 2048
# A digest is kept only of a batch whose chance is below exp(-this), or 4e-18. Such a batch cannot
# be guessed from its digest, and does not come again by chance.
_LEAST_SURPRISE = 40.0
# One of the 2,112 digests of 56 bits matches by chance at 3e-14 a step, which no budget notices.
_DIGEST_BYTES = 7

# So many updates for which no drawn batch was left get a warning. A stray one does not, while a
# kept list brings an epoch of them. Calibrated in test_a_few_undrawn_updates_are_no_replay.
_UNDRAWN_UPDATES = 5


@functools.lru_cache(maxsize=1024)
def _log_chance_of_batch(size: int, trials: int) -> float:
    """Of one given batch, at the Poisson rate that makes it likeliest."""
    return float(xlogy(size, size / trials) + xlogy(trials - size, 1 - size / trials))


@functools.lru_cache(maxsize=1024)
def _chance_of_size(size: int, trials: int) -> float:
    """Of any batch of this size, at the Poisson rate that makes it likeliest."""
    if size > trials:
        return 1.0
    log_ways = gammaln(trials + 1) - gammaln(size + 1) - gammaln(trials - size + 1)
    return math.exp(log_ways + _log_chance_of_batch(size, trials))


class _SizeForecast:
    """Three guesses at the next size: the last, the one that followed it before, any earlier."""

    def __init__(self, trials: int) -> None:
        self._trials = trials
        # The last two sizes, and the size that has followed each run of one or two sizes.
        self._latest: tuple[int, ...] = ()
        self._successors: dict[tuple[int, ...], int] = {}
        # The most chance that each size so far has in a fresh batch.
        self._chances: dict[int, float] = {}

    def observe(self, size: int) -> list[float]:
        """What a stake on each guess returns. Each has a mean of at most 1 for a fresh batch."""
        last = self._latest[-1:]
        successor = self._successors.get(self._latest, self._successors.get(last))
        followed = () if successor is None else (successor,)
        returns = [self._return_on(guess, size) for guess in (last, followed, self._chances)]

        if len(self._successors) < _MOST_SUCCESSORS:
            self._successors[self._latest] = size
            self._successors[last] = size
        self._latest = (*last, size)
        self._chances[size] = _chance_of_size(size, self._trials)
        return returns

    def _return_on(self, guess: Collection[int], size: int) -> float:
        # Batches of one fixed size are another fault.
        if len(self._chances) < 2:
            return 1.0
        chance = sum(map(self._chances.__getitem__, guess))
        if not 0 < chance < 1:
            return 1.0
        return 1 / chance if size in guess else 0.0

    def packed(self) -> torch.Tensor:
        """Rows of two sizes and the one that followed them, with -1 for none. The last is open."""
        rows = [(*before, after) for before, after in self._successors.items()]
        rows.append((*self._latest, -1))
        return torch.tensor([(-1, -1, *row)[-3:] for row in rows], device="cpu")

    @classmethod
    def unpacked(cls, packed: torch.Tensor, trials: int) -> "_SizeForecast":
        forecast = cls(trials)
        *rows, latest = packed.tolist()
        forecast._latest = tuple(size for size in latest if size >= 0)
        for *before, after in rows:
            forecast._successors[tuple(size for size in before if size >= 0)] = after
            forecast._chances[after] = _chance_of_size(after, trials)
        return forecast


def _digest(batch: Indices, population: int) -> int | None:
    """None for a batch that could well come again by chance."""
    batch = distinct(batch)
    if len(batch) >= population or -_log_chance_of_batch(len(batch), population) < _LEAST_SURPRISE:
        return None
    digest = hashlib.blake2b(batch.tobytes(), digest_size=_DIGEST_BYTES).digest()
    return int.from_bytes(digest, "little")


class ReplayedBatches(Check):
    """Tests that the sampler repeats no batch, and that the updates repeat no run of sizes."""

    name = "replayed_batches"
    covers = spends = ("replayed_batches",)
    needs = ("sizes",)
    least_steps = 6
    _saved = (("_wealth", "evidence"), "_first")

    def __init__(self, run: Run) -> None:
        level = run.budget["replayed_batches"] / 2
        self._wealth = Wealth(level, run.processes, [1] * (_GUESSES * len(_STAKES)))
        # For each process, how many records it could draw and the forecast of its sizes.
        self._trials: tuple[int, ...] = ()
        self._forecasts: list[_SizeForecast] = []
        # Digests of the first batches, with which a resumed run must not begin again.
        self._first: list[int] = []
        # Those of the latest, as a dict, in which the oldest comes first and any is found at once.
        self._latest: dict[int, None] = {}
        self._undrawn = 0

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        sizes = record.sizes
        draws = record.draws
        assert sizes is not None
        if sizes.rate >= 1:
            return
        if draws is not None and self._holds_a_copy(draws):
            message = "the sampler drew the very batch that it drew before, as after reseeding"
            yield Departure("replayed_batches", record.step, message)
        if self._bet_on_sizes(sizes):
            yield Departure(
                "replayed_batches",
                record.step,
                "the updates repeat the sizes of earlier ones, as when batches are kept and used "
                "again; the accountant assumes fresh coins for every step",
            )

        if draws is not None and draws.is_undrawn:
            self._undrawn += 1
        if self._undrawn >= _UNDRAWN_UPDATES:
            yield Remark(
                "undrawn_updates",
                "the loop makes more updates than the sampler draws batches. If it keeps batches "
                "and uses them again, that is a leak.",
                warning=True,
            )
            gap = Gap.undecided("some updates come from no batch that was drawn")
            yield Untested("replayed_batches", gap)

    def _bet_on_sizes(self, sizes: Sizes) -> bool:
        if sizes.trials != self._trials:
            self._trials = sizes.trials
            self._forecasts = [_SizeForecast(trials) for trials in sizes.trials]
        log_factors = []
        for forecast, size in zip(self._forecasts, sizes.records, strict=True):
            returns = forecast.observe(size)
            factors = [1 - stake + stake * each for each in returns for stake in _STAKES]
            log_factors.append([math.log(factor) for factor in factors])
        return self._wealth.update(np.array(log_factors))

    def _holds_a_copy(self, draws: Draws) -> bool:
        """Whether a batch of this update was seen before. Each is remembered."""
        has_copy = False
        for batch in draws.used:
            digest = _digest(batch, draws.population or draws.records)
            if digest is not None:
                has_copy |= digest in self._first or digest in self._latest
                self._remember(digest)
        return has_copy

    def _remember(self, digest: int) -> None:
        if len(self._first) < _FIRST_KEPT:
            self._first.append(digest)
            return
        self._latest[digest] = None
        if len(self._latest) > _LATEST_KEPT:
            oldest = next(iter(self._latest))
            del self._latest[oldest]

    def saved_state(self) -> dict[str, Any]:
        latest = torch.tensor(list(self._latest), dtype=torch.int64, device="cpu")
        forecasts = [forecast.packed() for forecast in self._forecasts]
        return super().saved_state() | {"memory": (latest, self._trials, forecasts, self._undrawn)}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        latest, self._trials, forecasts, self._undrawn = state["memory"]
        self._latest = dict.fromkeys(latest.tolist())
        self._forecasts = list(map(_SizeForecast.unpacked, forecasts, self._trials))
