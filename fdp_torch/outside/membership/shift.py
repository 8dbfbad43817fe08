"""Whether members and others differ by anything but membership.

Sides that were collected, filtered or labelled differently can be told apart by a model that saw
neither, and an attack would take that for a leak. There are three defences:

1. If the classes are mixed differently, the sides are cut down to the same mix.
2. All that the audited model has no part in is compared between the sides: the inputs, a linear
   probe, the reference models, and a *control model*, which is trained on half of the members and
   scored on the other half. If any of these differs, nothing is concluded.
3. A shift may be too small for those tests and yet tip a close call. So a claim counts as broken
   only if it is rejected `with_room_for_a_shift` too.
"""

import math
from collections.abc import Iterable, Iterator
from dataclasses import dataclass

import numpy as np
from scipy import special, stats

from fdp_torch.bounds.thresholds import Floats
from fdp_torch.claims import Claim, FunctionClaim
from fdp_torch.outside.membership.features import Features, standardised
from fdp_torch.outside.membership.pool import Mask, Pool
from fdp_torch.outside.membership.references import Indices

# The constants are held from both sides by tests/outside/membership/test_shift.py, and measured on
# trained models by scripts/outside/membership_level.py.

# The chance that sides from one distribution are said to differ.
_SHIFT_LEVEL = 0.02
# The chance that their classes are evened out, which only costs a few records.
_CLASS_LEVEL = 0.05
# The tests see a shift of about this many standard errors, so a smaller one is allowed for.
_UNSEEN_ERRORS = 3
# Likewise this many records of one side at the far end of a score.
_UNSEEN_OUTLIERS = 8
# The numbers of records at each end of a score whose sides are counted.
_TAILS = (16, 64)
# With more records a side, the tests would find shifts that are cheaper to allow for.
_MOST_COMPARED = 20_000
# The directions of the most variance, where most shifts lie, get a test of their own.
_MAIN_DIRECTIONS = 8


@dataclass(frozen=True, eq=False)
class Bystander:
    """A model that should not tell the sides apart.

    Attributes:
        finding: what it means if it does, as a clause.
        scores: one or more scores [records] of the pool, the most telling first.
        trained_on: the records that it must not be judged on.
    """

    finding: str
    scores: list[Floats]
    trained_on: Indices | None = None


def with_equal_classes(pool: Pool, random: np.random.Generator) -> Mask:
    """The records to test: all, or as many members as others of each class if the mix differs."""
    tested = np.ones(len(pool), bool)
    if pool.labels is None:
        return tested
    classes = np.unique(pool.labels, return_inverse=True)[1]
    groups = 2 * classes + pool.member
    counts = np.bincount(groups, minlength=2 * classes.max() + 2).reshape(-1, 2)
    if stats.chi2_contingency(counts).pvalue >= _CLASS_LEVEL:
        return tested
    order = np.lexsort((random.random(len(pool)), groups))
    place_in_group = np.arange(len(pool)) - np.searchsorted(groups[order], groups[order])
    tested[order] = place_in_group < counts.min(axis=1)[classes[order]]
    return tested


def find_shift(
    pool: Pool, tested: Mask, bystanders: Iterable[Bystander], random: np.random.Generator
) -> str | None:
    """How the sides of the ``tested`` records differ, as a clause; None if nothing shows it."""
    sides = [np.flatnonzero(tested & side) for side in (pool.member, ~pool.member)]
    # The normal approximation needs sides of like size.
    most = min(2 * min(map(len, sides)), _MOST_COMPARED)
    compared = np.concatenate([random.permutation(side)[:most] for side in sides])

    tests = [(_compare_inputs(pool, compared), "their inputs differ")]
    for bystander in bystanders:
        unseen = compared
        if bystander.trained_on is not None:
            unseen = np.setdiff1d(compared, bystander.trained_on)
        first, *rest = (
            _compare(scores[unseen], pool.member[unseen]) for scores in bystander.scores
        )
        tests.append((_least([first, _least(rest)]) if rest else first, bystander.finding))
    return next((finding for p, finding in tests if p * len(tests) < _SHIFT_LEVEL), None)


def with_room_for_a_shift(claim: Claim, pairs: int) -> Claim:
    """The curve that sides keep if the model keeps ``claim`` and a shift went unseen.

    A test that accuses a share α of the others would accuse a little more of the members, had they
    not been trained on. The claim holds from that rate.
    """
    pairs = min(pairs, _MOST_COMPARED)
    # The standard error of the distance between two means, in deviations, is √(2 / pairs).
    mu = _UNSEEN_ERRORS * math.sqrt(2 / pairs)
    outliers = _UNSEEN_OUTLIERS / pairs

    def curve(alpha: Floats) -> Floats:
        shifted = special.ndtr(special.ndtri(alpha) + mu) + outliers
        return claim(shifted.clip(max=1))

    return FunctionClaim(curve)


def _least(p_values: list[float]) -> float:
    """One p-value for several tests, by Bonferroni's rule."""
    return min(p_values) * len(p_values)


def _compare_means(columns: np.ndarray, member: Mask) -> float:
    """The p-value for equal means in all ``columns`` [records, columns], if sides were shuffled."""
    columns = standardised(columns)
    if not columns.size or member.all() or not member.any():
        return 1.0
    correlations = stats.zscore(member.astype(float)) @ columns / len(member)
    z = np.abs(correlations) * math.sqrt(len(member) - 1)
    return _least((2 * special.ndtr(-z)).tolist())


def _compare(scores: Floats, member: Mask) -> float:
    """The p-value for one distribution of ``scores``: in its centre, its spread and its ends."""
    ranks = stats.rankdata(np.nan_to_num(scores, nan=-np.inf))
    normal = special.ndtri(ranks / (len(ranks) + 1))
    shapes = [np.abs(normal)]
    for count in _TAILS:
        shapes += [ranks <= count, ranks > len(ranks) - count]
    centre = _compare_means(normal[:, None], member)
    return _least([centre, _compare_means(np.stack(shapes, axis=1), member)])


def _compare_inputs(pool: Pool, compared: Indices) -> float:
    member = pool.member[compared]
    of_summaries = [_compare(column, member) for column in pool.features.summaries[compared].T]
    features = standardised(pool.features.sketch[compared])
    of_each_feature = _compare_means(np.c_[features, np.abs(features)], member)
    return _least([_least(of_summaries), of_each_feature, *_compare_jointly(features, member)])


def _compare_jointly(features: Features, member: Mask) -> Iterator[float]:
    """Hotelling's test on the main directions of standardised features, and on all of them."""
    if not features.size:
        return
    records = len(member)
    variances, directions = np.linalg.eigh((features.T @ features).astype(float) / records)
    # Highest first, and without those that are rounding errors.
    kept = np.flatnonzero(variances > 1e-4)[::-1][: records // 4]
    covariances = stats.zscore(member.astype(float)) @ features @ directions[:, kept] / records
    explained = np.cumsum(covariances**2 / variances[kept])
    for count in {min(_MAIN_DIRECTIONS, len(kept)), len(kept)}:
        yield float(stats.beta.sf(explained[count - 1], count / 2, (records - count - 1) / 2))
