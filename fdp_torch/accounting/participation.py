"""Who took part when, and which kind of sampler that makes."""

import math
from collections import Counter
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
from numpy.typing import NDArray
from scipy.stats import binom

from fdp_torch.runtime.seeding import derive_seed
from fdp_torch.storage.stateful import Stateful, pack

Indices = NDArray[np.int64]
SamplerKind = Literal[
    "poisson",
    "truncated",
    "fixed_size",
    "cyclic_poisson",
    "spaced",
    "bins",
    "new_bins",
    "fixed_order",
    "shuffled",
    "full",
    "irregular",
]
IN_WORDS = {
    "poisson": "Poisson batches",
    "truncated": "truncated Poisson batches",
    "fixed_size": "random batches of a fixed size",
    "cyclic_poisson": "cyclic Poisson batches",
    "spaced": "random batches with a pause after each draw",
    "bins": "balls-in-bins batches",
    "new_bins": "balls-in-bins batches, drawn anew for each epoch",
    "fixed_order": "batches in a fixed order",
    "shuffled": "shuffled batches",
    "full": "full batches",
    "irregular": "batches that follow no known scheme",
}
# Poisson sampling is taken for something else with less than this chance.
_NEGLIGIBLE = 1e-9
_LEAST_GAPS, _MOST_SIZES = 30, 4096
_BY_RECORD = ("_exposure", "_counts", "_last", "_gaps", "_period", "_spacing", "_forgotten_steps")


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """A way of drawing batches.

    Attributes:
        rate: the share of the records that were in an average batch; None if that was not seen.
        draws: how many draws were seen.
        period: the steps in a cycle or an epoch.
        cap: the largest batch, and ``records`` the size of the data set.
        group: the most records that one unit owns.
        is_whole_groups: whether a unit's records are always drawn together.
    """

    kind: SamplerKind = "poisson"
    rate: float | None = None
    draws: int = 0
    period: int = 1
    cap: int = 0
    records: int = 0
    group: int = 1
    is_whole_groups: bool = False

    @property
    def is_secret(self) -> bool:
        """Whether any bound can take credit for not knowing when a record takes part."""
        return self.kind not in ("fixed_order", "shuffled", "full", "irregular")


def distinct(batch: Indices) -> Indices:
    """Its indices in order, each once. A Poisson sampler's are so already, and are not copied."""
    return batch if (batch[1:] > batch[:-1]).all() else np.unique(batch)


def followed_units(group_sizes: NDArray[Any], count: int, seed: int) -> Indices:
    """So many units, those with the most records first, and each again once all have had a turn."""
    random = np.random.default_rng(derive_seed(seed, "followed units"))
    order = random.permutation(len(group_sizes))
    return np.resize(order[np.argsort(-group_sizes[order], kind="stable")], count)


class Participation(Stateful):
    """Follows each record's draws and each unit's exposure: its μ² before any amplification.

    The values by record are private. `saved_state` leaves them out unless asked, and what
    follows from them then starts afresh.
    """

    _saved = ("steps", "draws", "_sizes", "_is_whole_groups")

    def __init__(self, records: int, owners: Indices | None = None) -> None:
        self._records, self._owners = records, owners
        self.group_sizes = np.ones(records, np.int32) if owners is None else np.bincount(owners)
        self._exposure = np.zeros(len(self.group_sizes), dtype=np.float32)
        self._counts, self._last = np.zeros((2, records), dtype=np.int32)
        self.steps = self.draws = self._gaps = self._period = 0
        # The shortest and the longest wait between two draws of a record.
        self._spacing = [2**31 - 1, 0]
        self._sizes: dict[int, int] = {}
        self._is_whole_groups = owners is not None
        self._forgotten_steps = 0

    def observe(self, batch: Indices, sigma: float) -> tuple[Indices, Indices]:
        """Take a step's records. Returns the units in it, and how many records each has there."""
        self.steps += 1
        drawn = distinct(batch)
        gaps = [self.steps - last for last in self._last[drawn].tolist() if last]
        self._gaps, self.draws = self._gaps + len(gaps), self.draws + len(batch)
        self._period = math.gcd(self._period, *gaps)
        self._spacing = [min([self._spacing[0], *gaps]), max([self._spacing[1], *gaps])]
        self._last[drawn] = self.steps
        self._counts[drawn] += 1
        if len(batch) in self._sizes or len(self._sizes) < _MOST_SIZES:
            self._sizes[len(batch)] = self._sizes.get(len(batch), 0) + 1
        if self._owners is None and drawn is batch:
            units, times = drawn, np.ones_like(drawn)
        else:
            owned = batch if self._owners is None else self._owners[batch]
            units, times = np.unique(owned, return_counts=True)
            self._is_whole_groups &= bool(np.all(times == self.group_sizes[units]))
        self._exposure[units] += (times / max(sigma, 1e-9)) ** 2
        return units, times

    @property
    def may_be_cyclic(self) -> bool:
        """Whether every record so far has come back only after whole cycles."""
        return self._period != 1

    @property
    def looks_like_coins(self) -> bool:
        """Whether records come back at any time, even in the next step, as in no other scheme."""
        return self._spacing[0] == 1 and self._gaps >= _LEAST_GAPS

    def worst_mu(self) -> float | None:
        """The largest μ of any unit; None if the values by record have been lost."""
        return None if self._forgotten_steps else math.sqrt(self._exposure.max())

    def sampler(self, *, is_poisson_refuted: bool) -> Sampler:
        """The kind that the draws show. Where none does, it is Poisson unless that is refuted."""
        rate = self.draws / (self._records * self.steps)
        kind, period = self._kind(rate)
        is_grouped = self._is_whole_groups and self.group_sizes.max() > 1
        if kind == "poisson" and is_poisson_refuted and not is_grouped:
            kind = "irregular"
        return Sampler(
            kind=kind,
            rate=min(rate, 1.0),
            draws=self.draws // (int(self.group_sizes.max()) if is_grouped else 1),
            period=period,
            cap=max(self._sizes),
            records=self._records,
            group=int(self.group_sizes.max()),
            is_whole_groups=bool(is_grouped),
        )

    def _kind(self, rate: float) -> tuple[SamplerKind, int]:
        if rate >= 1 or rate == 0:
            return ("full", 1) if rate else ("poisson", 1)
        sizes = Counter(self._sizes)
        usual = sizes.most_common(1)[0][0]
        alike = sizes[usual] + max(sizes[usual - 1], sizes[usual + 1])
        chance = min(1.0, 2 * binom.pmf(usual, self._records, min(usual / self._records, 1)))
        is_even = 2 * alike > self.steps and self._is_rare(alike, chance, 1e-4)
        if self._period > 1 and self._gaps >= _LEAST_GAPS:
            if self._spacing[1] > self._period or rate * self._period < 0.8:
                return "cyclic_poisson", self._period
            return "fixed_order" if is_even else "bins", self._period
        # In epochs, no record gets far ahead of the others, as some would by their own coins.
        steps, most = self.steps - self._forgotten_steps, int(self._counts.max())
        by_coins = binom.logcdf(most, steps, rate) * self._records / self.group_sizes.max()
        if steps and most <= steps * rate + 1.5 and by_coins < math.log(_NEGLIGIBLE):
            period = max(1, round(1 / rate))
            return "shuffled" if is_even else "new_bins" if self._gaps else "bins", period
        skipped = self._gaps * (self._spacing[0] - 1) / self.group_sizes.max()
        if skipped * math.log1p(-rate) < math.log(_NEGLIGIBLE):
            return "spaced", 1
        cap, smallest = max(sizes), min(sizes)
        if is_even and cap - smallest <= 1:
            return "fixed_size", 1
        # Without a cap, the largest size is one of the rarest.
        at_cap = max(binom.pmf(cap, self._records, rate), 1 / self.steps)
        as_largest = self.steps * at_cap * binom.cdf(cap, self._records, rate) ** self.steps
        is_capped = self._is_rare(sizes[cap], at_cap, 1e-6 / min(max(as_largest, 1e-3), 1))
        return "truncated" if is_capped else "poisson", 1

    def _is_rare(self, count: int, chance: float, level: float) -> bool:
        """Whether a size came up too often for that ``chance``, given that it came up once."""
        return count > 1 and bool(binom.sf(count - 2, self.steps - 1, chance) < level)

    def saved_state(self, *, by_record: bool = False) -> dict[str, Any]:
        kept = {name: pack(getattr(self, name)) for name in _BY_RECORD} if by_record else {}
        return super().saved_state() | kept

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        self._forgotten_steps = self.steps
        if state.keys().isdisjoint(_BY_RECORD):
            return
        for name in _BY_RECORD:
            value = state[name]
            setattr(self, name, value.cpu().numpy().copy() if hasattr(value, "cpu") else value)
