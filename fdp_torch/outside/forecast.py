"""What an audit of a trained model can show, said before any training.

The share of a canary's effect that is visible, the number of canaries and the claim go in. Out
comes the share of the claim's μ that ``mu_lower`` should reach. No verdict depends on it.
"""

import math
from dataclasses import dataclass

from fdp_torch.canaries.records.visibility import USUAL_MU
from fdp_torch.claims import AccountantClaim, Claim

# By how much mu_lower falls short of the μ of n normal scores, times √n.
_MARGIN = 6.5
# The monitor's default number.
_GRADIENT_CANARIES = 2_000
# Below this share of μ, an audit catches only training that is far from private.
NEXT_TO_NOTHING = 0.15
BETTER_ROUTE = (
    "train under fdp.attach or an AuditCallback with passive=False, and audit its gradient "
    "canaries with audit_weights"
)


def _in_final_weights(claim: Claim | None) -> float:
    """The μ that is left of a claim in the sum of all steps."""
    if not isinstance(claim, AccountantClaim):
        return USUAL_MU if claim is None else claim.central_mu
    expected_draws = sum(rate * steps for _, rate, steps in claim.history)
    variance = sum(
        (sigma**2 + rate * (1 - rate) / 2) * steps for sigma, rate, steps in claim.history
    )
    return min(expected_draws / math.sqrt(max(variance, 1e-300)), claim.central_mu)


def shown_share(visible: float, canaries: int, claim: Claim | None = None) -> float:
    """``mu_lower`` over the claim's μ, if each canary shows this share of its effect."""
    mu = USUAL_MU if claim is None else claim.central_mu
    shown = visible * _in_final_weights(claim) - _MARGIN / math.sqrt(canaries)
    return shown / mu if 0 < mu < math.inf else 0.0


@dataclass(frozen=True, repr=False)
class Forecast:
    """The share of a true μ that ``mu_lower`` should reach, from the initial model's gradients.

    Attributes:
        mu: the μ that it is for.
        records: for these canary records. None if plant could not look at their gradients.
        gradient_canaries: for a monitor's 2,000 canaries and `audit_weights`.
    """

    mu: float
    records: float | None
    gradient_canaries: float

    @classmethod
    def of(cls, visible: float | None, canaries: int, claim: Claim | None) -> "Forecast":
        """For so many ``canaries``, of whose effect on the weights the share ``visible`` shows."""
        return cls(
            USUAL_MU if claim is None else claim.central_mu,
            None if visible is None else max(shown_share(visible, canaries, claim), 0.0),
            max(shown_share(1.0, _GRADIENT_CANARIES, claim), 0.0),
        )

    def __repr__(self) -> str:
        other = f"For about {self.gradient_canaries:.0%} of μ = {self.mu:.2g}, {BETTER_ROUTE}."
        if self.records is None:
            return f"There is no forecast for these canary records without their gradients. {other}"
        own = (
            f"By the initial model's gradients, these canary records can show about "
            f"{self.records:.0%} of μ = {self.mu:.2g}"
        )
        if self.records < NEXT_TO_NOTHING:
            own += (
                ". So in fine-tuning they catch only training that is far from private, while a "
                "model that is trained from scratch may show much more"
            )
        return f"{own}. {other}" if self.records < self.gradient_canaries / 2 else f"{own}."
