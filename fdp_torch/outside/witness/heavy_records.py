"""Finds a few records that stand far out of the final weights, where no step was seen.

The canaries' tests average over all records, and would miss them. But a claim holds for each
record: if a row of pure noise passes a threshold with the chance α, a member does with at most
1 - f(α). This counts the members beyond some thresholds, and holds each count to that.
"""

import torch
from scipy.special import ndtr
from scipy.stats import binom

from fdp_torch.claims import Claim
from fdp_torch.outside.witness.model import displacement
from fdp_torch.outside.witness.observations import Observations
from fdp_torch.results.findings import Finding

# In deviations of the noise, the furthest first. They share the level equally.
_THRESHOLDS = (8, 6, 5, 4)
# No sample reaches so far out, so α is read off the normal distribution. It is read at this share
# of the threshold, which allows for a deviation that is estimated four standard errors too low.
_CAUTION = 0.9
# Normal noise has a kurtosis of 3, with a standard error of at most √(24 / 4,224) = 0.075 here.
# Four of those above it, the tails are too heavy for the test to be made.
_MOST_KURTOSIS = 3.3
# Keeps a chance from being rounded to 0.
_ROUNDING = 1e-12
_REMEDY = (
    "Scale the noise to the record or client that weighs most, or give all the same weight. If "
    "all move that far, the noise is too small or the clipping too loose."
)


def heavy_records(seen: Observations, claim: Claim, level: float) -> Finding | None:
    """The finding, if too many records lie far out.

    Args:
        seen: the training, of which only the final weights are used.
        claim: the trade-off curve f.
        level: the chance of a false alarm.
    """
    in_dataset = seen.rows.in_dataset
    members = torch.from_numpy(seen.final_weights[in_dataset])
    noise = torch.from_numpy(seen.final_weights[~in_dataset])
    kurtosis = (noise**4).mean() / noise.var() ** 2
    if not (noise.std() > 0 and kurtosis < _MOST_KURTOSIS):
        return None
    # Post-processing may correlate the entries of a row, which widens their sum.
    deviation = max(float(noise.std()), float(displacement(noise).std()))
    moves = displacement(members - noise.mean()) / deviation
    for threshold in _THRESHOLDS:
        false_positive_rate = ndtr(-_CAUTION * threshold)
        chance = min(1.0, 1 - float(claim(false_positive_rate)) + _ROUNDING)
        count = int((moves > threshold).sum())
        if binom.sf(count - 1, len(moves), chance) <= level / len(_THRESHOLDS):
            message = (
                f"{count:,} of {len(moves):,} records move the final weights by over {threshold} "
                f"times the noise, where {claim} allows about {chance * len(moves):.2g}"
            )
            return Finding("whole_run", seen.steps, message, remedy=_REMEDY)
    return None
