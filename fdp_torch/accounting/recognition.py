"""Telling from a run's draws which sampler made them.

A summary of the draws goes in, and a `Sampler` comes out. Each scheme is known by something that
Poisson batches all but never do, so a run is Poisson until its draws show otherwise. While they
are too few for that, its sampler is marked as presumed. test_a_sampler_is_known_by_its_draws and
test_poisson_batches_are_never_taken_for_others calibrate the constants from both sides.

A record's *turns* are the steps that draw it, and a *wait* is the number of steps between two.
Under Poisson sampling, each record tosses a *coin* of its own at each step.
"""

import math
from collections import Counter
from dataclasses import dataclass, replace
from typing import TypedDict

from scipy.stats import binom

from fdp_torch.accounting.samplers import (
    CyclicPoisson,
    FixedBins,
    FixedOrder,
    FullBatches,
    Irregular,
    NewBins,
    Poisson,
    Sampler,
    Shuffled,
    Spaced,
    TruncatedPoisson,
    WithoutReplacement,
    WithReplacement,
)

# Poisson sampling is taken for something else with less than this chance.
_NEGLIGIBLE = 1e-9
# So many waits of Poisson batches share a divisor with a chance of about 2⁻³⁰, which is as small.
LEAST_WAITS = 30
# Equal sizes and a cap are tested at larger levels, so that a run of a few steps shows them.
_LEVEL_OF_EVEN_SIZES = 1e-4
_LEVEL_OF_A_CAP = 1e-6
# The largest size is picked after the fact. Its level is corrected for that by up to this factor.
_MOST_CORRECTION = 1e3
# An epoch takes each record once, but for a last batch that may be dropped. Cycles that take a
# smaller share than this toss coins as well.
_LEAST_SHARE_IN_AN_EPOCH = 0.8
# In epochs a record is at most one turn ahead of the mean, and dropped batches add a little.
_MOST_TURNS_AHEAD = 1.5


@dataclass(frozen=True, kw_only=True)
class DrawSummary:
    """What a run's draws show, with nothing by record.

    Attributes:
        draws: the records in all batches together.
        sizes: how many batches had each size.
        waits: how many there were, and ``period`` the greatest divisor that they share.
        counted_steps: the latest steps, for which each record's turns are known.
        most_turns: of any record in those steps.
        has_repeats: whether a batch held some of its records more often than others.
        group: the most records that one unit owns.
        is_whole_groups: whether units of several records were always drawn as a whole.
    """

    records: int
    steps: int
    draws: int
    sizes: Counter[int]
    waits: int
    period: int
    shortest_wait: int
    longest_wait: int
    counted_steps: int
    most_turns: int
    has_repeats: bool
    group: int
    is_whole_groups: bool

    @property
    def rate(self) -> float:
        return self.draws / (self.records * self.steps)


class _Common(TypedDict):
    """The fields of every sampler."""

    rate: float
    draws: int
    records: int
    group: int
    is_whole_groups: bool


def recognise(seen: DrawSummary, *, is_poisson_refuted: bool) -> Sampler:
    """The sampler that the draws show.

    Args:
        seen: the summary of at least one step.
        is_poisson_refuted: whether a check has found that records do not join by their own coins.
    """
    common = _Common(
        rate=min(seen.rate, 1.0),
        draws=seen.draws // seen.group if seen.is_whole_groups else seen.draws,
        records=seen.records,
        group=seen.group,
        is_whole_groups=seen.is_whole_groups,
    )
    sampler: Sampler | None = None
    if seen.rate >= 1 and not seen.has_repeats:
        sampler = FullBatches(**common)
    elif seen.rate >= 1:
        sampler = _by_sizes(seen, common) or Irregular(**common)
    elif seen.draws:
        sampler = _by_turns(seen, common) or _by_sizes(seen, common)
    if sampler is None:
        # The checks test records. Where whole users toss the coins, they refute what nobody claims.
        is_refuted = is_poisson_refuted and not seen.is_whole_groups
        sampler = Irregular(**common) if is_refuted else Poisson(**common)
    return replace(sampler, is_presumed=_fits_another(seen, sampler))


def _fits_another(seen: DrawSummary, sampler: Sampler) -> bool:
    """Whether a sampler with another ε would be likely to have made such draws too."""
    if not isinstance(sampler, Poisson | TruncatedPoisson | WithoutReplacement | WithReplacement):
        return False
    if seen.waits < LEAST_WAITS:
        # Until records come back, steps that draw anew look like the start of an epoch.
        return True
    if isinstance(sampler, Poisson):
        # No check tests the coins of whole users, and a cohort of a fixed size looks the same.
        return seen.is_whole_groups
    if isinstance(sampler, WithoutReplacement):
        # Drawing with replacement would have left no repeat with a chance of at most e^-repeats.
        pairs = sum(times * math.comb(size, 2) for size, times in seen.sizes.items())
        return pairs / seen.records < -math.log(_NEGLIGIBLE)
    return False


def _by_turns(seen: DrawSummary, common: _Common) -> Sampler | None:
    """A scheme in which a record's past draws limit its next one."""
    if seen.period > 1 and seen.waits >= LEAST_WAITS:
        skips_turns = seen.longest_wait > seen.period
        if skips_turns or seen.rate * seen.period < _LEAST_SHARE_IN_AN_EPOCH:
            return CyclicPoisson(**common, period=seen.period)
        if _has_even_sizes(seen):
            return FixedOrder(**common)
        return FixedBins(**common, period=seen.period)
    if _has_even_turns(seen):
        if _has_even_sizes(seen):
            return Shuffled(**common, size=_usual_size(seen), turns=seen.most_turns)
        period = max(1, round(1 / seen.rate))
        return (
            NewBins(**common, period=period) if seen.waits else FixedBins(**common, period=period)
        )
    # Each wait would have ended in any of these steps with a chance of the rate.
    paused_steps = seen.waits * (seen.shortest_wait - 1) / seen.group
    if paused_steps * math.log1p(-seen.rate) < math.log(_NEGLIGIBLE):
        return Spaced(**common)
    return None


def _by_sizes(seen: DrawSummary, common: _Common) -> Sampler | None:
    """A scheme that draws anew at each step, and limits the batch's size."""
    smallest = min(seen.sizes)
    largest = max(seen.sizes)
    sampler: Sampler
    if largest - smallest <= 1 and _has_even_sizes(seen):
        kind = WithReplacement if seen.has_repeats else WithoutReplacement
        sampler = kind(**common, smallest=smallest, largest=largest)
    elif seen.rate < 1 and _is_capped(seen):
        sampler = (
            Irregular(**common) if seen.has_repeats else TruncatedPoisson(**common, cap=largest)
        )
    else:
        return None
    # The bounds of these samplers give every record the same chance.
    return Irregular(**common) if _has_favourites(seen) else sampler


def _usual_size(seen: DrawSummary) -> int:
    return seen.sizes.most_common(1)[0][0]


def _has_even_sizes(seen: DrawSummary) -> bool:
    """Whether most batches have one size or the next, far more often than coins would give."""
    if seen.draws == seen.steps * seen.records and len(seen.sizes) == 1:
        return True
    usual = _usual_size(seen)
    alike = seen.sizes[usual] + max(seen.sizes[usual - 1], seen.sizes[usual + 1])
    if 2 * alike <= seen.steps:
        return False
    if usual > seen.records:
        return True
    chance = min(1.0, 2 * binom.pmf(usual, seen.records, usual / seen.records))
    return _chance_of_recurring(alike, seen.steps, chance) < _LEVEL_OF_EVEN_SIZES


def _is_capped(seen: DrawSummary) -> bool:
    """Whether the largest size came up too often. Without a cap it is one of the rarest."""
    largest = max(seen.sizes)
    chance = max(binom.pmf(largest, seen.records, seen.rate), 1 / seen.steps)
    none_larger = binom.cdf(largest, seen.records, seen.rate) ** seen.steps
    chance_as_largest = min(max(seen.steps * chance * none_larger, 1 / _MOST_CORRECTION), 1)
    recurring = _chance_of_recurring(seen.sizes[largest], seen.steps, chance)
    return bool(recurring < _LEVEL_OF_A_CAP / chance_as_largest)


def _chance_of_recurring(times: int, steps: int, chance: float) -> float:
    """That a size comes up so many times or more, given that it came up once."""
    return float(binom.sf(times - 2, steps - 1, chance)) if times > 1 else 1.0


def _has_even_turns(seen: DrawSummary) -> bool:
    """Whether no record has got far ahead of the others, as some would by their own coins."""
    steps = seen.counted_steps
    if not steps or seen.most_turns > steps * seen.rate + _MOST_TURNS_AHEAD:
        return False
    log_chance = binom.logcdf(seen.most_turns, steps, seen.rate) * seen.records / seen.group
    return bool(log_chance < math.log(_NEGLIGIBLE))


def _has_favourites(seen: DrawSummary) -> bool:
    """Whether some record has had more turns than any would have at equal chances."""
    rate = min(seen.rate, 1.0)
    return bool(
        seen.records * binom.sf(seen.most_turns - 1, seen.counted_steps, rate) < _NEGLIGIBLE
    )
