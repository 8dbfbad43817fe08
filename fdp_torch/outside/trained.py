"""The verdict on a trained model, from one attacker's scores."""

from typing import Any

from torch import Tensor

from fdp_torch.claims import AccountantClaim, Claim
from fdp_torch.errors import InputError
from fdp_torch.monitor.outcome import SEES, Sees, View
from fdp_torch.outside.power import lack_of_power, left_a_trace
from fdp_torch.report.run_report import RunReport
from fdp_torch.sequential.result import AuditResult
from fdp_torch.sequential.stored import audit

# Fewer could leave a side of the fair coin too small for any of the tests.
LEAST_CANARIES = 200


def audit_members(scores: Tensor, member: Tensor, settings: dict[str, Any]) -> AuditResult:
    """Audit ``scores`` [canaries] by the coins ``member`` [canaries]."""
    return audit(scores[member], scores[~member], **settings)


def as_claim(promise: Any) -> Claim:
    """The claim of a Claim, an Opacus accountant or engine, or (σ, rate, steps) rows."""
    if isinstance(promise, Claim):
        return promise
    accountant = getattr(promise, "accountant", promise)
    rows = getattr(accountant, "history", accountant)
    if not isinstance(rows, list | tuple):
        raise InputError(
            "the promise must be an Opacus accountant, a claim such as GaussianDP(mu=1.0), or rows "
            f"of (noise multiplier, sampling rate, steps), not {type(promise).__name__}"
        )
    is_one_row = len(rows) == 3 and not isinstance(rows[0], list | tuple)
    return AccountantClaim([rows] if is_one_row else rows)


def judge_model(
    sees: Sees, scores: Tensor, member: Tensor, claim: Any, settings: dict[str, Any]
) -> RunReport:
    """Test ``claim``, if there is one, on the scores [canaries] of a model's weights or outputs."""
    promise = None if claim is None else as_claim(claim)
    view = View(sees, "approximate", audit_members(scores, member, settings | {"claim": promise}))
    doubt = lack_of_power(view.result)
    if doubt is None and not (view.result.violated or left_a_trace(view.result)):
        doubt = (
            f"the canaries left no trace in {SEES[sees]}; either the model was not trained with "
            "them, or it is too private for this attack"
        )
    unseen = (
        f"A leak that {SEES[sees]} do not show. This attacker is weaker than the one that the "
        "claim allows for, so a mild fault in training can pass."
    )
    return RunReport(
        findings=tuple(view.findings()),
        views=(view,),
        doubt=doubt if promise else None,
        notes=(f"{doubt.capitalize()}.",) if doubt and not promise else (),
        unseen=(unseen,),
        significance=view.result.significance,
    )
