"""Who took part when. Each step's records go in, and the sampler and the worst unit's μ come out.

A unit is what the promise protects: one record, or all records of one user. A record's *turns*
are the steps that draw it, and a *wait* is the number of steps between two.
"""

import math
from collections import Counter
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from fdp_torch.accounting.recognition import LEAST_WAITS, DrawSummary, recognise
from fdp_torch.accounting.samplers import Sampler
from fdp_torch.accounting.samplers.base import LEAST_SIGMA
from fdp_torch.runtime.seeding import derive_seed
from fdp_torch.storage.stateful import Stateful, pack

Indices = NDArray[np.int64]

# The most batch sizes that are told apart. It bounds the saved state.
_MOST_SIZES = 4096
# Stands for the shortest wait until one has been seen.
_NO_WAIT = 2**31 - 1
# Turns whose variance lies within so many standard errors of the binomial one look like coins.
_USUAL_DEVIATIONS = 3.0
# Each attribute's stored key. Those of the first kind are saved only where they are needed.
_BY_RECORD = {"_mu_squared": "_exposure", "_turns": "_counts", "_latest_step": "_last"}
_SUMMARIES = {
    "_waits": "_gaps",
    "_period": "_period",
    "_wait_range": "_spacing",
    "_forgotten_steps": "_forgotten_steps",
}


def distinct(batch: Indices) -> Indices:
    """Its indices in order, each once. A Poisson sampler's are so already, and are not copied."""
    return np.unique(batch) if np.count_nonzero(batch[1:] <= batch[:-1]) else batch


def followed_units(group_sizes: NDArray[np.integer[Any]], count: int, seed: int) -> Indices:
    """So many units, those with the most records first, and each again once all have had a turn."""
    random = np.random.default_rng(derive_seed(seed, "followed units"))
    order = random.permutation(len(group_sizes))
    return np.resize(order[np.argsort(-group_sizes[order], kind="stable")], count)


def look_binomial(turns: NDArray[np.int32], steps: int, records: int) -> bool:
    """Whether each record's turns in so many steps are spread as those of equal coins are.

    Only then may a saved state leave them out. They are private, since amplification rests on
    their secrecy, but any other spread is evidence that a resumed run must go on from.

    Args:
        turns: how often each record was drawn.
        steps: in which they were counted.
        records: how many of the records could be drawn.
    """
    mean = int(turns.sum()) / records
    if not steps or records * mean**2 / 2 * (1 - 1 / steps) < LEAST_WAITS:
        # Too few records would have come back for the spread to tell anything.
        return False
    variance = float(np.square(turns, dtype=np.float64).sum()) / records - mean**2
    binomial = mean * (1 - mean / steps)
    return abs(variance - binomial) <= _USUAL_DEVIATIONS * binomial * math.sqrt(2 / records)


class Participation(Stateful):
    """Follows each record's draws, and each unit's μ² before any amplification.

    Attributes:
        group_sizes: how many records each unit owns.
        steps: how many batches it has seen, and ``draws`` how many records they held.
    """

    _saved = ("steps", "draws", "_sizes", "_is_whole_groups")

    def __init__(self, records: int, owners: Indices | None = None) -> None:
        """``owners`` has the number of each record's unit; by default each is its own."""
        self._records = records
        self._owners = owners
        self.group_sizes = np.ones(records, np.int32) if owners is None else np.bincount(owners)
        self.steps = 0
        self.draws = 0
        self._sizes: dict[int, int] = {}
        self._is_whole_groups = owners is not None
        self._mu_squared = np.zeros(len(self.group_sizes), dtype=np.float32)
        self._turns = np.zeros(records, dtype=np.int32)
        self._latest_step = np.zeros(records, dtype=np.int32)
        # Of the waits between two draws of a record: their number, divisor, least and most.
        self._waits = 0
        self._period = 0
        self._wait_range = [_NO_WAIT, 0]
        # The first steps, which the values by record do not cover.
        self._forgotten_steps = 0

    def observe(self, batch: Indices, sigma: float) -> tuple[Indices, Indices]:
        """Take a step's records. Returns the units in it, and how many records each has there."""
        self.steps += 1
        self.draws += len(batch)
        if len(batch) in self._sizes or len(self._sizes) < _MOST_SIZES:
            self._sizes[len(batch)] = self._sizes.get(len(batch), 0) + 1
        drawn = distinct(batch)
        self._note_turns(drawn)
        if self._owners is None and drawn is batch:
            units = drawn
            times = np.ones_like(drawn)
        else:
            owned = batch if self._owners is None else self._owners[batch]
            units, times = np.unique(owned, return_counts=True)
            self._is_whole_groups &= bool(np.all(times == self.group_sizes[units]))
        self._mu_squared[units] += (times / max(sigma, LEAST_SIGMA)) ** 2
        return units, times

    def _note_turns(self, drawn: Indices) -> None:
        waits = [self.steps - step for step in self._latest_step[drawn].tolist() if step]
        shortest, longest = self._wait_range
        self._waits += len(waits)
        self._period = math.gcd(self._period, *waits)
        self._wait_range = [min([shortest, *waits]), max([longest, *waits])]
        self._latest_step[drawn] = self.steps
        self._turns[drawn] += 1

    @property
    def may_be_cyclic(self) -> bool:
        """Whether every record so far has come back only after whole cycles."""
        return self._period != 1

    @property
    def looks_like_coins(self) -> bool:
        """Whether records come back at any time, even in the next step, as in no other scheme."""
        return self._wait_range[0] == 1 and self._waits >= LEAST_WAITS

    @property
    def has_binomial_turns(self) -> bool:
        """Whether the values by record hold no sign of another sampler than Poisson's."""
        smallest = min(self._sizes, default=0)
        if smallest < self._records and max(self._sizes, default=0) <= smallest + 1:
            # The size may be fixed, and the turns then tell whether records are put back.
            return False
        counted = self.steps - self._forgotten_steps
        return self.looks_like_coins and look_binomial(self._turns, counted, self._records)

    def worst_mu(self) -> float | None:
        """The largest μ of any unit; None if the values by record do not cover every step."""
        return None if self._forgotten_steps else math.sqrt(self._mu_squared.max())

    def sampler(self, *, is_poisson_refuted: bool) -> Sampler:
        """The one that the draws show. Where none does, it is Poisson unless that is refuted."""
        group = int(self.group_sizes.max())
        # Copies of every record, as for augmentation, leave the draws a multiple of the turns.
        has_repeats = not self._forgotten_steps and self.draws % max(int(self._turns.sum()), 1) > 0
        summary = DrawSummary(
            records=self._records,
            steps=self.steps,
            draws=self.draws,
            sizes=Counter(self._sizes),
            waits=self._waits,
            period=self._period,
            shortest_wait=self._wait_range[0],
            longest_wait=self._wait_range[1],
            counted_steps=self.steps - self._forgotten_steps,
            most_turns=int(self._turns.max()),
            has_repeats=has_repeats,
            group=group,
            is_whole_groups=self._is_whole_groups and group > 1,
        )
        return recognise(summary, is_poisson_refuted=is_poisson_refuted)

    def saved_state(self, *, by_record: bool = False) -> dict[str, Any]:
        """The values by record are private, and are left out unless ``by_record``."""
        keys = _SUMMARIES | _BY_RECORD if by_record else _SUMMARIES
        return super().saved_state() | {key: pack(getattr(self, n)) for n, key in keys.items()}

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        has_records = any(key in state for key in _BY_RECORD.values())
        # An older state has the summaries only together with the values by record.
        if has_records or any(key in state for key in _SUMMARIES.values()):
            for name, key in _SUMMARIES.items():
                setattr(self, name, state[key])
        if not has_records:
            self._forgotten_steps = self.steps
            return
        for name, key in _BY_RECORD.items():
            values: torch.Tensor = state[key]
            setattr(self, name, values.cpu().numpy().copy())
