"""A wealth process (e-process) against "nothing is wrong", for a fault that may begin at any step.

A check gives it one likelihood ratio or betting factor a step, and learns whether to raise its
alarm. It may ask at every step: the chance of ever raising a false one stays within the level.
"""

import math
from collections.abc import Sequence

import numpy as np
from numpy.typing import NDArray

from fdp_torch.monitor.budget import nth_share
from fdp_torch.storage.stateful import Stateful

Array = NDArray[np.float64]


def with_rows(array: Array, count: int, fill: float = 0.0) -> Array:
    """``array``, with rows added to make at least ``count``, as when more tensors are trained."""
    missing = count - len(array)
    if missing <= 0:
        return array
    return np.concatenate([array, np.full((missing, *array.shape[1:]), fill)])


class Wealth(Stateful):
    """An average of wealths over places (such as tensors), alternatives and starting steps.

    Each update multiplies the wealths by factors whose mean is at most 1 in a correct run. The
    n-th update first adds 1/(n(n + 1)) of the capital, so a late fault does not have to win back
    the losses before it. By Ville's inequality the average ever reaches 1/``level`` with
    probability at most ``level``. Places that join later share the capital that is still unspent.
    """

    _saved = ("_log_wealth", "_tally", "_updates")

    def __init__(self, level: float, places: int, prior: Sequence[float], tallies: int = 0) -> None:
        """Begin with no capital staked.

        Args:
            level: the chance of ever raising a false alarm.
            places: how many places are watched at first.
            prior: the weight of each alternative.
            tallies: how many sums `update` keeps for each place.
        """
        self._goal = -math.log(level)
        self._log_prior = np.log(np.divide(prior, sum(prior)))
        self._log_wealth = np.full((places, len(prior)), -np.inf)
        self._tally = np.zeros((places, len(prior), tallies))
        self._updates = 0

    def update(self, log_factor: Array, tally: Array | None = None) -> bool:
        """Take log factors [places, alternatives], and say whether the alarm is due.

        ``tally`` [places, tallies] is added up from the likeliest start, to size the fault.
        """
        places = len(log_factor)
        before = len(self._log_wealth)
        if places > before:
            # The average is over more places from now on, and must stay what it is.
            worth = math.log(places / max(before, 1))
            self._log_wealth = with_rows(self._log_wealth + worth, places, -np.inf)
            self._tally = with_rows(self._tally, places)
        elif places < before:
            log_factor = with_rows(log_factor, before)
            tally = None if tally is None else with_rows(tally, before)
        self._updates += 1
        fresh = math.log(nth_share(self._updates))
        if tally is not None:
            # Where the new stake outweighs the wealth so far, the tally starts again.
            self._tally *= (self._log_wealth > fresh)[:, :, None]
            self._tally += tally[:, None]
        self._log_wealth = np.logaddexp(self._log_wealth, fresh) + log_factor
        # An average is at most its largest term, and on a small array argmax finds that quickest.
        if (
            not self._log_wealth.size
            or self._log_wealth.item(self._log_wealth.argmax()) < self._goal
        ):
            return False
        return self.log_wealth >= self._goal

    @property
    def log_wealth(self) -> float:
        """The log of the average. It is worked out here because scipy's logsumexp is slow."""
        weighted = self._log_wealth + self._log_prior - math.log(max(len(self._log_wealth), 1))
        top = float(weighted.max(initial=-np.inf))
        return top + math.log(np.exp(weighted - top).sum()) if math.isfinite(top) else top

    def strongest(self) -> tuple[int, int, Array]:
        """The place and alternative with the most wealth, and their tally."""
        place, alternative = divmod(int(self._log_wealth.argmax()), self._log_wealth.shape[1])
        return place, alternative, self._tally[place, alternative]


class ZeroMean(Wealth):
    """Evidence that statistics which should be centred and sub-Gaussian with variance 1 are not."""

    # The alternatives: a small and a large lasting shift to each side, and shifts that are drawn
    # anew at each step with this variance. Any choice keeps the level, and sets only the power.
    _SHIFTS = np.array([-2.0, -0.4, 0.4, 2.0])
    _SPREAD = 25.0
    _PRIOR = (1, 1, 1, 1, 2)
    # The log-likelihood ratio of a lasting shift s is s·z - s²/2. That of shifts of the variance v
    # is z²·v/(2 + 2v) - log(1 + v)/2. These are the coefficients of z and of z², and the rest.
    _COEFFICIENTS = np.array([np.append(_SHIFTS, 0), [0, 0, 0, 0, _SPREAD / (2 + 2 * _SPREAD)]])
    _CONSTANTS = np.append(-(_SHIFTS**2) / 2, -math.log1p(_SPREAD) / 2)

    def __init__(self, level: float, places: int) -> None:
        super().__init__(level, places, self._PRIOR)

    def observe(self, z: Array) -> int | None:
        """The place at fault, once the alarm is due, given this step's statistics [places]."""
        log_factors = np.dot(np.array([z, z * z]).T, self._COEFFICIENTS) + self._CONSTANTS
        return self.strongest()[0] if self.update(log_factors) else None
