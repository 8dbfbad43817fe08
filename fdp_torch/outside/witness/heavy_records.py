"""A few records that stand far out of the final weights, which the average over all would hide."""

from scipy.special import ndtr
from scipy.stats import binom
from torch import Tensor

from fdp_torch.claims import Claim
from fdp_torch.outside.witness.model import WitnessRows, pull
from fdp_torch.results.findings import Finding

_THRESHOLDS = (4, 5, 6, 8)
# Each threshold is taken for this share of itself, in case the noise's tails are slightly heavy.
_CAUTION = 0.9
_MOST_KURTOSIS = 3.3


def heavy_records(
    weights: Tensor, rows: WitnessRows, claim: Claim, level: float, step: int
) -> list[Finding]:
    """The claim holds for each record, so it bounds the chance that a member lies far out.

    So far out, the chance for a row without a record is read off the normal distribution. The
    test is therefore made only where those rows look normal.
    """
    noise = weights[~rows.trained]
    deviation, kurtosis = noise.std(), (noise**4).mean() / noise.var() ** 2
    if not (deviation > 0 and kurtosis < _MOST_KURTOSIS):
        return []
    # Post-processing may correlate the entries of a row, which widens their sum.
    deviation = max(deviation, pull(noise).std())
    moves = pull(weights[rows.trained] - noise.mean()) / deviation
    for threshold in reversed(_THRESHOLDS):
        chance = min(1.0, 1 - float(claim(ndtr(-_CAUTION * threshold))) + 1e-12)
        count = int((moves > threshold).sum())
        if binom.sf(count - 1, len(moves), chance) <= level / len(_THRESHOLDS):
            message = (
                f"{count:,} of {len(moves):,} records move the final weights by over {threshold} "
                f"times the noise, where {claim} allows about {chance * len(moves):.2g}"
            )
            remedy = (
                "Scale the noise to the record or client that weighs most, or give all the same "
                "weight. If all move that far, the noise is too small or the clipping too loose."
            )
            return [Finding("whole_run", step, message, remedy=remedy)]
    return []
