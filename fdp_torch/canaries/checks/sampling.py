"""Batch sizes against Poisson sampling at the accounted rate."""

from collections.abc import Sequence

import numpy as np
from scipy.special import gammaln

from fdp_torch.canaries.evidence import Array, Evidence
from fdp_torch.canaries.findings import Journal
from fdp_torch.canaries.state import Stateful

_ODDS = np.array([1.02, 1.05, 1.1, 1.2, 1.5, 2.0, 4.0])
# Events on the gap between two sizes, in standard deviations: too even, or too uneven.
_AT_MOST, _AT_LEAST = (0.0, 0.5), (2.0, 4.0)
_STAKES = np.array([0.4, 0.9])
_UNEXPLAINED = "sampling_rate", "records are sampled more often, or each fills several rows"


def _gap_factors(first: int, second: int, records: int) -> Array:
    """Log factors [events × stakes] for two batch sizes, each a Binomial of ``records`` trials.

    Given their total, the first is hypergeometric at any rate. So a rate below the accounted
    one, which is safe, raises no alarm.
    """
    total = first + second
    sizes = np.arange(max(0, total - records), min(total, records) + 1)
    log_ways = -gammaln(sizes + 1) - gammaln(records - sizes + 1)
    chance = np.exp(log_ways + log_ways[::-1] - (log_ways + log_ways[::-1]).max())
    chance /= chance.sum()
    gaps = np.abs(2 * sizes - total)
    deviation = np.sqrt(chance @ gaps**2)
    events = [gaps <= max(limit * deviation, total % 2) for limit in _AT_MOST]
    events += [gaps >= limit * deviation for limit in _AT_LEAST]
    odds = np.array([event[first - sizes[0]] / max(chance @ event, 1e-300) for event in events])
    return np.log(1 - _STAKES + _STAKES * odds[:, None]).ravel()


class SamplingChecks(Stateful):
    """Each process samples its own share of the records, and is tested on its own."""

    _saved = ("_rate", "_shape", "_held")

    def __init__(self, processes: int, budget: dict[str, float], journal: Journal) -> None:
        self._journal = journal
        self._rate = Evidence(budget["sampling_rate"], processes, [1] * len(_ODDS), tallies=2)
        self._shape = Evidence(budget["not_poisson"], processes, [2, 4, 1, 1, 1, 1, 1, 1])
        self._held: tuple[list[int], list[int], float] | None = None

    def observe(
        self,
        sizes: Sequence[int],
        records: Sequence[int],
        rate: float,
        cause: tuple[str, str] = _UNEXPLAINED,
    ) -> None:
        """Take each process's batch size, which should be Binomial(its ``records``, ``rate``).

        ``cause`` is the check and the words to report if the batches are too large.
        """
        if rate >= 1:
            return
        size, trials = np.array(sizes, dtype=np.float64), np.array(records, dtype=np.float64)
        factor = size[:, None] * np.log(_ODDS) - trials[:, None] * np.log1p(rate * (_ODDS - 1))
        if self._rate.update(factor, np.column_stack([size, trials * rate])):
            seen, expected = self._rate.strongest()[2]
            self._journal.find(
                cause[0],
                f"batches are {seen / expected:.2f} times as large as the accounted sampling rate "
                f"of {rate:.3g} gives: {cause[1]}",
            )
        held, self._held = self._held, (list(sizes), list(records), rate)
        if held is None or held[1:] != self._held[1:] or np.any(np.maximum(held[0], size) > trials):
            return
        self._held = None
        factors = [_gap_factors(*entry) for entry in zip(held[0], sizes, records, strict=True)]
        if self._shape.update(np.stack(factors)):
            place, alternative, _ = self._shape.strongest()
            too_even = alternative < len(_AT_MOST) * len(_STAKES)
            self._journal.find(
                "not_poisson",
                f"batch sizes vary too {'little' if too_even else 'much'} for Poisson sampling "
                f"(the last two were {held[0][place]} and {sizes[place]}), as with shuffled "
                "fixed-size batches; the accountant's amplification does not hold for those",
            )
