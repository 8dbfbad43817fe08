"""What an audit found."""

from dataclasses import dataclass
from functools import cached_property
from typing import Literal

from torch import Tensor

from fdp_torch.bounds import AttackMetrics, Bound, attack_metrics, fixed_sample_bounds
from fdp_torch.bounds.fixed_sample import SIGNIFICANCE
from fdp_torch.claims import AccountantClaim, Claim, GaussianDP
from fdp_torch.sequential import inversion
from fdp_torch.sequential.apt import Apt
from fdp_torch.sequential.betting import Betting
from fdp_torch.sequential.caveats import level_warnings
from fdp_torch.sequential.combined import Combined
from fdp_torch.sequential.dp_sgd import DpSgdBound, dp_sgd_bound
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.presented import Presented


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class AuditResult(Presented):
    """The verdict on a claim, and bounds that are computed when first read.

    Each bound uses all scores, also those after the test had stopped. On its own, each of `bounds`
    holds at 95%, and each other one at 1 - ``significance``. The one to quote is `audited_epsilon`.

    Attributes:
        violated: whether the claim was rejected. False is no proof of privacy.
        samples_used: the pairs up to the rejection, or all of them.
        rejected_by: the test that rejected it, "apt" or "betting"; None if neither did.
        evidence: the statistics of each test at its last look.
        notes: what was done to the scores.
        dependence: why a stream's pairs were not tested, if they are plainly no independent draws.
        membership: "drawn" if we chose the side of each score ourselves. For the user's scores it
            is "assumed" that the sides differ by nothing but membership.
        members_score_higher: whether that was known before the scores were seen, as it is for our
            own canaries. The one-run bounds then try fewer attacks, and are stronger.
        trace: ``pairs`` and the statistics [looks] of the test that rejected, or else the main one.
    """

    violated: bool
    samples_used: int
    claim: Claim | None
    method: Method
    significance: float
    delta: float
    seed: int
    evidence: dict[str, float]
    rejected_by: str | None = None
    notes: tuple[str, ...] = ()
    dependence: str | None = None
    membership: Literal["drawn", "assumed"] = "assumed"
    members_score_higher: bool = False
    in_scores: Tensor
    out_scores: Tensor
    _pairs: tuple[Tensor, Tensor]
    # ``method`` as the bounds run it: it remembers the fits of a user's classifier.
    _replayable: Method
    trace: dict[str, Tensor]

    @property
    def samples_available(self) -> int:
        """The pairs that the test could have used."""
        return len(self._pairs[0])

    @property
    def inconclusive(self) -> bool:
        """Whether there was no claim, or not even one look at it."""
        return self.claim is None or not self.evidence

    @property
    def stop_reason(self) -> str:
        if self.dependence is not None:
            return self.dependence
        if self.claim is None:
            return "there was no claim to test"
        return "the claim was rejected" if self.violated else "the samples ran out"

    @property
    def p_value(self) -> float | None:
        """The anytime-valid p-value where the audit stopped. APT alone gives none."""
        return self.evidence.get("p_value")

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the test may exceed its level here."""
        if not isinstance(self.method, Apt):
            return ()
        return level_warnings(self.method, self.claim or GaussianDP(max(self.mu_lower, 1)))

    @property
    def _betting(self) -> Method:
        """The test behind the bounds on ε, whose grids reach far beyond where APT is reliable."""
        if isinstance(self._replayable, Combined):
            return self._replayable.betting
        return self._replayable if isinstance(self._replayable, Betting) else Betting()

    @cached_property
    def mu_lower(self) -> float:
        """A lower bound on any μ for which μ-GDP holds, from inverting the same test."""
        return inversion.mu_lower(self._pairs, self._replayable, self.significance)

    @cached_property
    def epsilon_lower(self) -> float:
        """A lower bound on ε at ``delta`` for any shape of curve, from the betting test."""
        return inversion.epsilon_lower(self._pairs, self._betting, self.significance, self.delta)

    @property
    def epsilon_if_gaussian(self) -> float:
        """``mu_lower`` converted to ε at ``delta``. A bound only if the true curve is Gaussian."""
        return GaussianDP(self.mu_lower).epsilon_at(self.delta)

    @cached_property
    def as_dp_sgd(self) -> DpSgdBound | None:
        """For an accountant's claim, the σ and ε of the DP-SGD that leaks as much as was seen."""
        if not isinstance(self.claim, AccountantClaim):
            return None
        return dp_sgd_bound(self._pairs, self.claim, self._betting, self.significance, self.delta)

    @property
    def tightness(self) -> float | None:
        """``mu_lower`` over the claim's `Claim.central_mu`."""
        if self.claim is None or not 0 < self.claim.central_mu < float("inf"):
            return None
        return self.mu_lower / self.claim.central_mu

    @cached_property
    def bounds(self) -> tuple[Bound, ...]:
        """The one-run and Clopper–Pearson bounds at 95%, if the sample size was fixed."""
        if not self.samples_available:
            return ()
        return fixed_sample_bounds(
            self.in_scores.numpy(),
            self.out_scores.numpy(),
            significance=SIGNIFICANCE,
            delta=self.delta,
            seed=self.seed,
            members_score_higher=self.members_score_higher,
        )

    @cached_property
    def attack(self) -> AttackMetrics:
        """AUC, accuracy and true positive rates of a threshold attack."""
        sides = self.in_scores.numpy(), self.out_scores.numpy()
        return attack_metrics(*sides, seed=self.seed)
