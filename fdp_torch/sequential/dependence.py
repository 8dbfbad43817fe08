"""Scores that are plainly no independent draws: listed several times over, or sorted.

The tests would take each copy of a score, or each next score of a sorted list, for fresh evidence.
Only the ties and the order of the scores are looked at here, and never the claim.
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import special

from fdp_torch.bounds.thresholds import Floats

Counts = NDArray[np.int64]

# The four constants on copies are held from both sides, by test_independent_draws_are_left_alone
# and test_copies_do_not_accuse_a_true_claim_or_hide_a_false_one in test_dependence.py.

# The counts of k distinct values share the factor 2 with a chance of about 2^-k: here, 1 in 1,000.
_FEWEST_VALUES = 10
# Independent draws tie across the sides about as often as within one. Copies are known by this
# many ties within a side for each value that the sides share.
_MOST_LONE_TIES = 4
# A value that is this many times as common as the usual one is an atom, such as a loss of 0.
_ATOM = 10
# The median |log| of the ratio of neighbouring gaps is 0 on a grid, and log 3 = 1.1 for continuous
# draws, whose gaps are exponential.
_EVEN_GAPS = 0.3
# A stream counts as sorted if a random order would be so with less than this chance.
_CHANCE_OF_ORDER = 1e-4
# In a random order of n scores, rises less falls have the variance (n + 1) / 3. This many standard
# deviations come by chance in fewer than one look in a million.
_MOST_DEVIATIONS = 5


def without_copies(in_scores: Floats, out_scores: Floats) -> tuple[Floats, Floats]:
    """Each side with every score counted once, or as it is if its ties may be those of chance."""
    return _without_copies(in_scores, out_scores), _without_copies(out_scores, in_scores)


def _without_copies(side: Floats, other_side: Floats) -> Floats:
    values, counts = np.unique(side, return_counts=True)
    if len(values) < _FEWEST_VALUES or len(values) == len(side):
        return side
    counts //= np.gcd.reduce(counts)
    if _ties_only_with_itself(values, counts, np.unique(other_side)) and not _is_grid(values):
        is_atom = counts > _ATOM * np.median(counts)
        # An atom keeps its share of the side.
        atoms = np.ceil(counts / counts[~is_atom].mean()).astype(np.int64)
        counts = np.where(is_atom, atoms, 1)
    if counts.sum() == len(side):
        return side
    return np.repeat(values, counts)


def _ties_only_with_itself(values: Floats, counts: Counts, other_values: Floats) -> bool:
    """Whether values repeat right beside the other side's, which yet seldom takes the same ones."""
    is_shared = np.isin(values, other_values, assume_unique=True)
    others_below = np.searchsorted(other_values, values)
    borders_other_side = np.append(np.diff(others_below) > is_shared[:-1], False)
    lone_ties = np.sum((counts > 1) & ~is_shared & borders_other_side)
    return bool(lone_ties >= _FEWEST_VALUES + _MOST_LONE_TIES * is_shared.sum())


def _is_grid(values: Floats) -> bool:
    """Discrete noise on two unrounded answers gives two grids that never meet: a true leak."""
    log_gaps = np.log(np.diff(values))
    return bool(np.median(np.abs(np.diff(log_gaps))) < _EVEN_GAPS)


def dependence_in_stream(in_scores: Floats, out_scores: Floats) -> str | None:
    """Why these pairs, in this order, are no independent draws; None if nothing shows that."""
    if len(in_scores) < 2:
        return None
    sides = in_scores, out_scores
    is_monotone = sum(map(_log_chance_of_monotone, sides)) < math.log(_CHANCE_OF_ORDER)
    if is_monotone or any(map(_is_sorted_in_pieces, sides)):
        return "the scores come sorted"
    if any(len(side) < len(in_scores) for side in without_copies(*sides)):
        return "scores come several times over"
    return None


def _log_chance_of_monotone(side: Floats) -> float:
    """The log of the chance that a shuffle sorts these scores, if they are sorted; otherwise 0."""
    steps = np.diff(side)
    if (steps > 0).any() and (steps < 0).any():
        return 0.0
    ties = np.unique(side, return_counts=True)[1]
    log_one_way = special.gammaln(ties + 1).sum() - special.gammaln(len(side) + 1)
    return min(0.0, math.log(2) + float(log_one_way))


def _is_sorted_in_pieces(side: Floats) -> bool:
    """Whether there are far more rises than falls, or the reverse, as with sorted batches."""
    rises_less_falls = np.sign(np.diff(side)).sum()
    return bool(abs(rises_less_falls) > _MOST_DEVIATIONS * math.sqrt((len(side) + 1) / 3))
