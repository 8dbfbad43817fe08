"""Whether an audit that found nothing could have found something."""

import math

from scipy.stats import mannwhitneyu, norm

from fdp_torch.claims import ApproxDP, GaussianDP
from fdp_torch.sequential.result import AuditResult

# Standard errors beyond the rejection threshold that give about 90% power, with learning paid for.
_MARGIN = 2.0


def detectable_mu(claimed: float, pairs: int, significance: float) -> float:
    """About the least true μ that ``pairs`` of normal scores would show in 9 audits of 10."""
    error, evidence = norm.sf(claimed / 2), -math.log(significance)
    if pairs * error < 2 * evidence:
        # The claim allows an attacker so few errors that even none at all would not refute it.
        return math.inf
    standard_error = math.sqrt(2 * error * (1 - error) / pairs) / norm.pdf(claimed / 2)
    return claimed + (math.sqrt(2 * evidence) + _MARGIN) * standard_error


def left_a_trace(result: AuditResult) -> bool:
    """Whether the members' scores differ from the others' by about three standard errors."""
    difference = mannwhitneyu(result.in_scores.numpy(), result.out_scores.numpy())
    return bool(difference.pvalue < 0.003)


def lack_of_power(result: AuditResult) -> str | None:
    """Why this audit would miss even a μ of twice the claim's; None if it would not."""
    if result.claim is None:
        return None
    claimed, pairs = result.claim.central_mu, result.samples_available
    detectable = detectable_mu(claimed, pairs, result.significance)
    if math.isinf(detectable):
        return (
            f"the claim (μ ≈ {claimed:.3g}) promises so little that {pairs:,} pairs of canaries "
            "cannot refute it; use more noise, fewer steps or more canaries"
        )
    claim = result.claim
    if isinstance(claim, ApproxDP) and 0 < claim.delta < 1:
        # Such a pair binds Gaussian noise only at error rates near δ, which no canaries reach.
        allowed = GaussianDP.through(epsilon=claim.epsilon, delta=claim.delta).mu
        if detectable > 2 * allowed:
            return (
                f"{pairs:,} pairs of canaries cannot refute {claim}: Gaussian noise breaks it from "
                f"μ = {allowed:.2g} on, and only a μ above {detectable:.2g} would show; claim the "
                "whole curve, as an accountant or its rows do"
            )
    if detectable > 2 * claimed:
        return (
            f"the run is too short or too private for {pairs:,} pairs of canaries: it claims "
            f"μ ≈ {claimed:.3g}, and only a μ above {detectable:.2g} would show; use less noise, "
            "more steps or more canaries"
        )
    return None
