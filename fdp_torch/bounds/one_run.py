"""The one-run bounds, from counts of guesses."""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from statistics import NormalDist

import numpy as np
from scipy import special

# The bisection ends on the rejected side, so a bound is at most this much too low.
_TOLERANCE = 1e-6
# In standard deviations: test_one_run.py::test_steinke_window_equals_the_full_maximum.
_WINDOW = 8
# No count of guesses can show more, and the tail probabilities are still representable here.
_LARGEST = 32.0


@dataclass(frozen=True)
class Tally:
    """Of ``canaries`` (m) fair coins an attack guessed ``guesses`` (r), ``correct`` (v) rightly."""

    canaries: int
    guesses: int
    correct: int


def steinke_epsilon(tallies: Iterable[Tally], *, significance: float, delta: float) -> float:
    """The largest ε that any tally rejects, each tested at ``significance``.

    Steinke, Nasr and Jagielski, arXiv 2305.08846.

    >>> round(steinke_epsilon([Tally(100, 100, 75)], significance=0.05, delta=0), 3)
    0.702
    """
    return _largest_rejected(
        tallies, lambda tally, epsilon: steinke_p_value(tally, epsilon, delta) <= significance
    )


def mahloujifar_mu(tallies: Iterable[Tally], *, significance: float) -> float:
    """The largest μ that any tally rejects, each tested at ``significance``.

    Mahloujifar, Melis and Chaudhuri, arXiv 2410.22235.

    >>> round(mahloujifar_mu([Tally(100, 100, 75)], significance=0.05), 3)
    0.404
    """
    return _largest_rejected(
        tallies, lambda tally, mu: mahloujifar_rejects(tally, mu, significance)
    )


def steinke_p_value(tally: Tally, epsilon: float, delta: float) -> float:
    """A bound on the chance of so many right guesses under (ε, δ)-DP."""
    guesses = tally.guesses
    correct = tally.correct
    if correct == 0:
        return 1.0
    accuracy = special.expit(epsilon)
    tail = float(special.betainc(correct, guesses - correct + 1, accuracy))
    if delta == 0:
        return tail
    # The δ term is the largest mean of the binomial's mass over a range [start, correct). Such a
    # range starts at or a little below the mode, so O(√r) starts stand in for all of them.
    last = min(correct - 1, math.floor((guesses + 1) * accuracy))
    window = math.ceil(_WINDOW * math.sqrt(guesses * accuracy * (1 - accuracy))) + _WINDOW
    starts = np.arange(max(0, last - window), last + 1)
    tails = np.where(
        starts > 0, special.betainc(np.maximum(starts, 1), guesses - starts + 1, accuracy), 1.0
    )
    mean_mass = float(np.max((tails - tail) / (correct - starts)))
    return min(1.0, tail + 2 * tally.canaries * delta * mean_mass)


def mahloujifar_rejects(tally: Tally, mu: float, significance: float) -> bool:
    """Whether so many right guesses have a chance below ``significance`` under μ-GDP."""
    guesses = tally.guesses
    limit = tally.guesses / tally.canaries
    right = significance * tally.correct / tally.canaries
    wrong = significance * (guesses - tally.correct) / tally.canaries
    quantile = NormalDist().inv_cdf
    for count in range(tally.correct - 1, -1, -1):
        implied = math.erfc((mu - quantile(right)) / math.sqrt(2)) / 2
        # From here on nothing would change. This comes after about √r steps.
        if implied <= wrong:
            return False
        right += (implied - wrong) * count / (guesses - count)
        wrong = implied
        if right + wrong > limit:
            return True
    return False


def _largest_rejected(tallies: Iterable[Tally], rejects: Callable[[Tally, float], bool]) -> float:
    """Bisect, ending on the rejected side. A tally that cannot beat the best costs one test."""
    best = 0.0
    # Guessing no better than a coin shows nothing. The most accurate tally often wins: go first.
    useful = [tally for tally in tallies if 2 * tally.correct > tally.guesses]
    for tally in sorted(useful, key=_cautious_accuracy, reverse=True):
        if not rejects(tally, best + _TOLERANCE):
            continue
        high = _LARGEST
        while high - best > _TOLERANCE:
            middle = (best + high) / 2
            if rejects(tally, middle):
                best = middle
            else:
                high = middle
    return best


def _cautious_accuracy(tally: Tally) -> float:
    return tally.correct / tally.guesses - 1 / math.sqrt(tally.guesses)
