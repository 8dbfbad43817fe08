"""The default: APT and the betting test side by side, within one significance."""

from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from fdp_torch.claims import Claim
from fdp_torch.claims.envelope import Envelope
from fdp_torch.sequential.apt import Apt, AptOptions, RunningApt
from fdp_torch.sequential.betting import Betting, RunningBetting
from fdp_torch.sequential.caveats import level_warnings
from fdp_torch.sequential.classifiers import GaussianClassifier
from fdp_torch.sequential.method import Audits, Method, RunningTest, classifier_name
from fdp_torch.sequential.own_classifier import RecordingClassifier, is_built_in

# Betting is the stronger test on nearly all scores. Its log-wealth must rise to log(1/γ), so giving
# up this share costs it log(1/0.95) / log(20), or under 2%, in pairs at γ = 0.05.
_APT_SHARE = 0.05


@dataclass(frozen=True, kw_only=True)
class Combined(AptOptions):
    """Runs `Apt` and `Betting` on the same pairs, and rejects when either does.

    APT gets a twentieth of the significance on claims where it holds its level, and none on
    others. Its confidence limits are stricter than when it runs alone. The betting test gets the
    rest.

    Args:
        classifier: the learning rule of both tests, or of betting alone if it is your own.

    The other arguments are those of `Apt`.
    """

    @property
    def apt(self) -> Apt:
        return Apt(**vars(self))

    @property
    def betting(self) -> Betting:
        return Betting() if self.classifier is None else Betting(classifier=self.classifier)

    def to_dict(self) -> dict[str, Any]:
        learner = "auto" if self.classifier is None else classifier_name(self.classifier)
        return {"name": "combined", **self._options, "classifier": learner}

    def _apt_share(self, claim: Claim) -> float:
        """It rests on the claim and not on the scores, so the choice costs no significance."""
        return 0.0 if level_warnings(self.apt, claim) else _APT_SHARE

    def _next_look(self, pairs: int) -> int:
        return self.betting._next_look(pairs)

    def _start(
        self, envelope: Envelope, significance: float, audits: Audits, edition: int
    ) -> list[RunningTest]:
        shares = [self._apt_share(claim) for claim in envelope.claims]
        share = torch.tensor(shares, dtype=torch.float64, device=audits.row.device)
        # A user's classifier may keep its fit on itself. Fitted by APT as well, it would have seen
        # the pair that is bet on.
        apt = self.apt if is_built_in(self.classifier) else replace(self.apt, classifier=None)
        return [
            RunningBetting(self.betting, envelope, significance, audits, edition, share=1 - share),
            RunningApt(apt, envelope, _APT_SHARE * significance, may_reject=share > 0),
        ]


def replayable(method: Method) -> Method:
    """``method`` for one sequence of pairs, over which the verdict and then the bounds will go."""
    if not isinstance(method, Betting | Combined) or method.classifier is None:
        return method
    if is_built_in(method.classifier):
        return method
    return replace(method, classifier=RecordingClassifier(method.classifier))


def evidence_before_burn_in(claim: Claim, inside: Tensor, outside: Tensor) -> dict[str, float]:
    """APT's entries before its first look: a midpoint's errors on pairs [n], and no limits yet."""
    scorer = GaussianClassifier().fit(inside[None], outside[None])
    corner = inside.new_ones(1, 1)
    margin = Envelope([claim], inside.device).margin(corner[0].long() - 1, corner, corner)
    return {
        "alpha": float((scorer(outside[None]) >= 0).double().mean()),
        "beta": float((scorer(inside[None]) < 0).double().mean()),
        "alpha_upper": 1.0,
        "beta_upper": 1.0,
        "margin": float(margin),
    }
