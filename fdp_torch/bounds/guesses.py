"""From scores to the guesses that the one-run bounds count."""

import numpy as np
from scipy import special

from fdp_torch.bounds.one_run import Tally
from fdp_torch.bounds.thresholds import Floats

# A finer ladder costs more in significance than it gains by a better number of guesses.
_LADDER_RATIO = 4
_FEWEST_GUESSES = 10


def tally_guesses(members: Floats, others: Floats, random: np.random.Generator) -> list[Tally]:
    """Tallies of a family of attacks that depends on nothing but the number of canaries.

    For each number of guesses on a geometric ladder, an attack guesses on the highest scores, on
    the lowest, or on both ends, and reads either high or low scores as "in".
    """
    canaries = len(members) + len(others)
    # Ties fall in random order. Any fixed order would tell the attack which side a score is from.
    shuffle = random.permutation(canaries)
    ranking = shuffle[np.argsort(np.concatenate([members, others])[shuffle])]
    members_below = np.concatenate([[0], np.cumsum(ranking < len(members))])

    tallies = []
    for end in _ladder(canaries // 2):
        low = end - int(members_below[end])
        high = len(members) - int(members_below[canaries - end])
        for guesses, correct in ((end, high), (end, low), (2 * end, high + low)):
            tallies.append(Tally(canaries, guesses, correct))
            tallies.append(Tally(canaries, guesses, guesses - correct))
    return tallies


def _ladder(top: int) -> list[int]:
    rungs = [top]
    while rungs[-1] // _LADDER_RATIO >= _FEWEST_GUESSES:
        rungs.append(rungs[-1] // _LADDER_RATIO)
    return rungs


def equal_sides(
    members: Floats, others: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """Cut the larger side down at random, or always guessing it would look like a leak."""
    count = min(len(members), len(others))
    return random.permutation(members)[:count], random.permutation(others)[:count]


def fair_coin_p_value(member_count: int, other_count: int) -> float:
    """The chance that a fair coin splits the canaries at least so unevenly."""
    fewer, more = sorted((member_count, other_count))
    return min(1.0, 2 * float(special.betainc(more, fewer + 1, 0.5)))
