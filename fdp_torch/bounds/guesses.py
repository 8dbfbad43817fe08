"""From scores to the guesses that the one-run bounds count."""

import numpy as np
from scipy import special

from fdp_torch.bounds.one_run import Tally
from fdp_torch.bounds.thresholds import Floats

# A finer ladder costs more in significance than it gains by a better number of guesses. The
# level holds for any ladder, since the significance is divided among its rungs.
_LADDER_RATIO = 4
_FEWEST_GUESSES = 10


def tally_guesses(members: Floats, others: Floats, random: np.random.Generator) -> list[Tally]:
    """Tallies of a family of attacks that depends on nothing but the number of canaries.

    For each number of guesses on a geometric ladder, an attack guesses on the highest scores, on
    the lowest, or on both ends, and reads either high or low scores as "in".
    """
    canaries = len(members) + len(others)
    drawn, expected = _members_below(members, others, random)

    def right_guesses(below: Floats, end: int) -> Floats:
        """On the top, the bottom and both, if high scores mean "in"; then if low ones do."""
        high = len(members) - below[canaries - end]
        low = end - below[end]
        right = np.array([high, low, high + low])
        return np.concatenate([right, np.array([end, end, 2 * end]) - right])

    tallies = []
    for end in _ladder(canaries // 2):
        # The theorems hold for ties that fall at random, and so for any lower count. The cap keeps
        # one lucky draw from being repeated in every audit of nearly constant scores.
        counts = np.minimum(right_guesses(drawn, end), np.ceil(right_guesses(expected, end)))
        for guesses, correct in zip((end, end, 2 * end) * 2, counts, strict=True):
            tallies.append(Tally(canaries, guesses, int(correct)))
    return tallies


def _members_below(
    members: Floats, others: Floats, random: np.random.Generator
) -> tuple[Floats, Floats]:
    """How many of the k lowest scores are members', for each k from 0.

    Returns:
        The counts with ties in a random order, and their means over all such orders.
    """
    scores = np.concatenate([members, others])
    # Any fixed order of ties would tell the attack which side a score is from.
    shuffle = random.permutation(len(scores))
    ranking = shuffle[np.argsort(scores[shuffle])]
    drawn = np.concatenate([[0.0], np.cumsum(ranking < len(members))])
    ranked = scores[ranking]
    between_groups = np.flatnonzero(np.concatenate([[True], ranked[1:] != ranked[:-1], [True]]))
    return drawn, np.interp(np.arange(len(drawn)), between_groups, drawn[between_groups])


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
