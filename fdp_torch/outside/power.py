"""Whether a canary audit that found nothing could have found something.

An audit's result goes in. Out comes the reason, if there is one, why its silence says little.
"""

import math

from scipy.stats import mannwhitneyu, norm

from fdp_torch.claims import ApproxDP, GaussianDP
from fdp_torch.sequential.result import AuditResult

# Standard errors beyond the rejection threshold that give about 90% power, with learning paid for.
# Held from both sides by test_the_detectable_mu_is_detected_and_half_the_gap_often_is_not.
_MARGIN = 2.0
# An audit has power if it would notice this multiple of the claimed μ, as from half the noise.
_PLAIN_VIOLATION = 2
# The two-sided chance of three standard errors.
_TRACE_LEVEL = 0.003


def detectable_mu(claimed: float, pairs: int, significance: float) -> float:
    """About the least true μ that an audit of normal scores would show in 9 cases of 10.

    Args:
        claimed: the μ of the claim.
        pairs: the number of scores on each side.
        significance: the level of the test.
    """
    # The least rate of either error that the claim allows an attacker who guesses at the midpoint.
    error_rate = norm.sf(claimed / 2)
    log_wealth = -math.log(significance)
    if pairs * error_rate < 2 * log_wealth:
        # The claim allows an attacker so few errors that even none at all would not refute it.
        return math.inf
    # That of the two error rates' sum, carried over to μ by the slope of 2Φ(-μ/2).
    standard_error = math.sqrt(2 * error_rate * (1 - error_rate) / pairs) / norm.pdf(claimed / 2)
    # A bet on a gap of z standard errors grows to exp(z² / 2).
    return claimed + (math.sqrt(2 * log_wealth) + _MARGIN) * standard_error


def left_a_trace(result: AuditResult) -> bool:
    """Whether the members' scores differ from the others' by about three standard errors."""
    difference = mannwhitneyu(result.in_scores.numpy(), result.out_scores.numpy())
    return bool(difference.pvalue < _TRACE_LEVEL)


def cannot_refute(result: AuditResult, scored: str) -> str | None:
    """Why even a perfect attack on so many ``scored`` things would leave the claim standing."""
    if result.claim is None:
        return None
    claimed = result.claim.central_mu
    pairs = result.samples_available
    if math.isfinite(detectable_mu(claimed, pairs, result.significance)):
        return None
    return (
        f"the claim (μ ≈ {claimed:.3g}) promises so little that {pairs:,} pairs of {scored} "
        f"cannot refute it; use more noise, fewer steps or more {scored}"
    )


def lack_of_power(result: AuditResult) -> str | None:
    """Why this audit would miss even a μ of twice the claim's; None if it would not."""
    claim = result.claim
    if claim is None:
        return None
    claimed = claim.central_mu
    pairs = result.samples_available
    detectable = detectable_mu(claimed, pairs, result.significance)
    if weakness := cannot_refute(result, "canaries"):
        return weakness
    if isinstance(claim, ApproxDP) and 0 < claim.delta < 1:
        # Such a pair binds Gaussian noise only at error rates near δ, which no canaries reach.
        allowed = GaussianDP.through(epsilon=claim.epsilon, delta=claim.delta).mu
        if detectable > _PLAIN_VIOLATION * allowed:
            return (
                f"{pairs:,} pairs of canaries cannot refute {claim}: Gaussian noise breaks it from "
                f"μ = {allowed:.2g} on, and only a μ above {detectable:.2g} would show; claim the "
                "whole curve, as an accountant or its rows do"
            )
    if detectable > _PLAIN_VIOLATION * claimed:
        return (
            f"the run is too short or too private for {pairs:,} pairs of canaries: it claims "
            f"μ ≈ {claimed:.3g}, and only a μ above {detectable:.2g} would show; use less noise, "
            "more steps or more canaries"
        )
    return None
