"""From scores to the guesses that the one-run bounds count.

An *attack* guesses on the highest and the lowest scores, and abstains on the rest. The attacks
depend on nothing but the number of canaries, and share the significance. So the level holds for
any choice of them, and each further one weakens the others.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import special

from fdp_torch.bounds.one_run import Tally
from fdp_torch.bounds.thresholds import Floats

# Where members are known to score higher: the share of the canaries that an attack guesses on at
# each end, and its share of the significance. The first suits a clear leak among many canaries, the
# second a faint one or few canaries, and the last a model that has learnt its members by heart.
# test_fixed_sample.py holds their power and their level.
_DIRECTED = ((1 / 40, 0.45), (1 / 8, 0.45), (1 / 2, 0.1))
# Otherwise the guesses lie on a ladder. A finer one costs more in significance than it gains.
_LADDER_RATIO = 4
_FEWEST_GUESSES = 10


@dataclass(frozen=True)
class Attack:
    """Guesses "in" on the ``highest`` scores and "out" on the ``lowest``, or the reverse.

    Attributes:
        share: its part of the significance.
    """

    highest: int
    lowest: int
    share: float
    is_reversed: bool = False


def attacks_on(canaries: int, *, members_score_higher: bool) -> list[Attack]:
    """A few attacks if the direction is known; else each end and both, in either direction."""
    if members_score_higher:
        ends = [(max(1, math.floor(part * canaries)), share) for part, share in _DIRECTED]
        return [Attack(end, end, share) for end, share in ends]
    ladder = _ladder(canaries // 2)
    return [
        Attack(highest, lowest, 1 / (6 * len(ladder)), is_reversed)
        for end in ladder
        for is_reversed in (False, True)
        for highest, lowest in ((end, 0), (0, end), (end, end))
    ]


def tally_guesses(
    members: Floats, others: Floats, attacks: list[Attack], random: np.random.Generator
) -> list[Tally]:
    """How often each attack guesses rightly on these scores."""
    canaries = len(members) + len(others)
    drawn, expected = _members_below(members, others, random)

    def right_guesses(attack: Attack, members_below: Floats) -> float:
        members_at_top = len(members) - members_below[canaries - attack.highest]
        others_at_bottom = attack.lowest - members_below[attack.lowest]
        right = float(members_at_top + others_at_bottom)
        return attack.highest + attack.lowest - right if attack.is_reversed else right

    tallies = []
    for attack in attacks:
        # The theorems hold for ties that fall at random, and so for any lower count. The cap keeps
        # one lucky draw from being repeated in every audit of nearly constant scores.
        correct = min(right_guesses(attack, drawn), math.ceil(right_guesses(attack, expected)))
        tallies.append(Tally(canaries, attack.highest + attack.lowest, int(correct)))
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
