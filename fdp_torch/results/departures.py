"""Which departures from textbook DP-SGD are violations in themselves.

Shuffled batches or correlated noise break no promise that was worked out for them. They are
findings only where the promise evidently rests on the textbook.
"""

from collections.abc import Iterable

from fdp_torch.claims import AccountantClaim
from fdp_torch.results.findings import Departure, Finding

# Whatever was promised was worked out from the σ that the loop states.
_OF_THE_NOISE = ("noise_scale", "one_step")
# A rate that was typed to four digits is within this share of the loader's.
_SAME_RATE = 1e-3


def forbidden_departures(
    departures: Iterable[Departure], claim: object, rate: float, *, is_correlated: bool
) -> list[Finding]:
    """The departures that the promise does not allow, as findings.

    Args:
        claim: what is promised, in any form.
        rate: the sampling rate at which the run is accounted.
        is_correlated: whether the noise is correlated over steps. Such a run has no single σ,
            and only the arithmetic can judge it.
    """
    if is_correlated:
        return []
    # An accountant's (σ, rate, steps). One at the run's own rate has counted on Poisson sampling.
    rows = claim.history if isinstance(claim, AccountantClaim) else ()
    is_for_poisson_batches = any(
        promised < 1 and abs(promised - rate) < _SAME_RATE * rate for _, promised, _ in rows
    )
    return [
        departure.as_finding()
        for departure in departures
        if is_for_poisson_batches or departure.check in _OF_THE_NOISE
    ]
