"""What an audit found."""

from dataclasses import dataclass, field
from functools import cached_property

import torch
from torch import Tensor

from fdp_torch.bounds import AttackMetrics, Bound, attack_metrics, fixed_sample_bounds
from fdp_torch.claims import Claim, GaussianDP
from fdp_torch.sequential import inversion
from fdp_torch.sequential.betting import Betting
from fdp_torch.sequential.caveats import level_warnings
from fdp_torch.sequential.engine import Engine
from fdp_torch.sequential.method import Method


@dataclass(frozen=True, kw_only=True, eq=False)
class AuditResult:
    """The verdict on a claim, and bounds that are computed when first read.

    Each bound holds with probability 1 - ``significance`` on its own, and uses all scores, also
    those after the test had stopped.

    Attributes:
        violated: whether the claim was rejected. False is no proof of privacy.
        samples_used: the pairs up to the rejection, or all of them.
        evidence: the test's statistics at its last look.
        notes: what was done to the scores.
    """

    violated: bool
    samples_used: int
    claim: Claim | None
    method: Method
    significance: float
    delta: float
    seed: int
    evidence: dict[str, float]
    notes: tuple[str, ...] = ()
    in_scores: Tensor = field(repr=False)
    out_scores: Tensor = field(repr=False)
    _pairs: tuple[Tensor, Tensor] = field(repr=False)
    _trace: dict[str, Tensor] = field(repr=False)

    @property
    def samples_available(self) -> int:
        """The pairs that the test could have used."""
        return len(self._pairs[0])

    @property
    def stop_reason(self) -> str:
        if self.claim is None:
            return "there was no claim to test"
        return "the claim was rejected" if self.violated else "the samples ran out"

    @property
    def p_value(self) -> float | None:
        """The betting test's anytime-valid p-value where it stopped. APT gives none."""
        return self.evidence.get("p_value")

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the test may exceed its level here."""
        return level_warnings(self.method, self.claim or GaussianDP(max(self.mu_lower, 1)))

    @cached_property
    def mu_lower(self) -> float:
        """A lower bound on any μ for which μ-GDP holds, from inverting the same test."""
        return inversion.mu_lower(self._pairs, self.method, self.significance)

    @cached_property
    def epsilon_lower(self) -> float:
        """A lower bound on ε at ``delta`` for any shape of curve, from the betting test."""
        method = self.method if isinstance(self.method, Betting) else Betting()
        return inversion.epsilon_lower(self._pairs, method, self.significance, self.delta)

    @property
    def epsilon_if_gaussian(self) -> float:
        """``mu_lower`` converted to ε at ``delta``. A bound only if the true curve is Gaussian."""
        return GaussianDP(self.mu_lower).epsilon_at(self.delta)

    @property
    def tightness(self) -> float | None:
        """``mu_lower`` over the claim's :attr:`~fdp_torch.Claim.central_mu`."""
        if self.claim is None or not 0 < self.claim.central_mu < float("inf"):
            return None
        return self.mu_lower / self.claim.central_mu

    @cached_property
    def bounds(self) -> tuple[Bound, ...]:
        """The one-run and Clopper–Pearson bounds. They hold only if the sample size was fixed."""
        return fixed_sample_bounds(
            self.in_scores.cpu().numpy(),
            self.out_scores.cpu().numpy(),
            significance=self.significance,
            delta=self.delta,
            seed=self.seed,
        )

    @cached_property
    def attack(self) -> AttackMetrics:
        """AUC, accuracy and true positive rates of a threshold attack."""
        sides = self.in_scores.cpu().numpy(), self.out_scores.cpu().numpy()
        return attack_metrics(*sides, seed=self.seed)


def outcome(engine: Engine | None, pairs: int) -> dict:
    """The fields of a result that a traced single audit decides; None stands for no claim."""
    if engine is None or not engine.trace:
        return {"violated": False, "samples_used": pairs, "evidence": {}, "_trace": {}}
    used = int(engine.samples_used)
    looks = torch.cat([block.pairs for block in engine.trace])
    trace = {
        name: torch.cat([block.evidence[name][0] for block in engine.trace])[looks <= used]
        for name in engine.evidence
    }
    return {
        "violated": engine.done,
        "samples_used": used,
        "evidence": {name: float(value) for name, value in engine.evidence.items()}
        | engine.test.constants,
        "_trace": {"pairs": looks[looks <= used], **trace},
    }
