"""RMIA (Zarifzadeh, Liu and Shokri, arXiv 2312.03262): scores calibrated by reference models.

A record's score is the log of the probability that the audited model gives it, less the log of the
probability that models give it on average. Log-probabilities go in, and nothing here knows which
records are members.

The paper goes on to rank that ratio among those of a population. At its γ = 1 this keeps the order
of the records, but ties the highest ones, so it is left out.
"""

import numpy as np
from scipy.special import logsumexp
from scipy.stats import rankdata

from fdp_torch.bounds.thresholds import Floats

# Of the softmax, where there are reference models. On CIFAR-10, 2 finds up to a quarter more
# members than 1, at which all that are well fitted look alike. Beside the linear probe, 1 is best.
TEMPERATURE = 2.0
# The score of a missing or impossible output.
_LOWEST = -1e4
# The references keep at least a tenth of their weight.
_MOST_LIFT = 0.9


def rmia_scores(own: Floats, references: Floats, member_share: float) -> Floats:
    """The scores [records]. Members should score higher.

    Args:
        own: the audited model's log-probabilities [records]. NaN gives the lowest score.
        references: those of the reference models [models, records]. NaN is passed over.
        member_share: about what share of the records the audited model has seen.
    """
    known = own > _LOWEST
    average = log_of_mean(references)[known]
    scores = np.full(len(own), _LOWEST)
    if known.sum() < 2:
        return scores
    lift = _lift(np.exp(own[known]), float(np.exp(average).mean()), member_share)
    if lift > 0:
        average = np.logaddexp(np.log(lift), np.log1p(-lift) + average)
    scores[known] = own[known] - _weight(own[known], average) * average
    return scores


def log_of_mean(references: Floats) -> Floats:
    """The log of each record's mean probability, over those [models, records] that are known."""
    known = np.isfinite(references)
    summed = logsumexp(np.where(known, references, -np.inf), axis=0)
    # With none, the record counts as easy, so that it gets no high score.
    return np.where(known.any(axis=0), summed - np.log(known.sum(axis=0).clip(min=1)), 0.0)


def _lift(own: Floats, of_references: float, member_share: float) -> float:
    """How far to move the references' probabilities towards 1: (1 - a) / 2 in the paper.

    The average should be over models of which half have seen a record. References that saw fewer
    fall short of that. The paper tunes the amount on known members. Here it is the amount that
    gives the references the mean that the audited model would have if it had seen half.
    """
    # Right if the references saw no record, and too high if they saw some and members abound.
    if_none_seen = (own.mean() - of_references) / (2 * member_share)
    # Right if the members are the likeliest records, and too high if they are few and mingle.
    others = int(np.clip(round(len(own) * (1 - member_share)), 1, len(own) - 1))
    low, high = np.split(np.sort(own), [others])
    if_well_parted = (low.mean() + high.mean()) / 2 - of_references
    shortfall = float(min(if_none_seen, if_well_parted))
    if shortfall <= 0 or of_references >= 1:
        return 0.0
    return min(shortfall / (1 - of_references), _MOST_LIFT)


def _weight(own: Floats, average: Floats) -> float:
    """The paper's 1, or less for references that predict little of the audited model.

    Those, such as a model without privacy beside one with it, would only add their own noise.
    """
    if not average.var() > 0:
        return 0.0
    slope = np.cov(own, average, bias=True)[0, 1] / average.var()
    return float(np.clip(slope, 0, 1))


def as_log_ranks(scores: Floats) -> Floats:
    """Several models' scores of any scale, as log-probabilities: their ranks among them all."""
    ranks = rankdata(scores, nan_policy="omit", axis=None).reshape(scores.shape)
    return np.asarray(np.log(ranks / (scores.size + 1)))
