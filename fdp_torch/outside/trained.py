"""The verdict on a trained model, from one attacker's scores."""

from typing import Any

from torch import Tensor

from fdp_torch.claims.promise import Promise, as_claim
from fdp_torch.monitor.outcome import SEES, Sees, View
from fdp_torch.outside.power import lack_of_power, left_a_trace
from fdp_torch.report.run_report import RunReport
from fdp_torch.sequential.result import AuditResult
from fdp_torch.sequential.stored import audit

# Fewer could leave a side of the fair coin too small for any of the tests.
LEAST_CANARIES = 200
_NO_CLAIM = "no claim was tested, so there are only the bounds; give claim=, such as (ε, δ)"


def audit_members(scores: Tensor, member: Tensor, settings: dict[str, Any]) -> AuditResult:
    """Audit ``scores`` [canaries] by the coins ``member`` [canaries]."""
    return audit(scores[member], scores[~member], **settings)


def judge_model(
    sees: Sees, scores: Tensor, member: Tensor, claim: Any, settings: dict[str, Any]
) -> RunReport:
    """Test ``claim``, if there is one, on the scores [canaries] of a model's weights or outputs."""
    promise = as_claim(claim, settings["delta"])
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
        doubt=doubt if promise else _NO_CLAIM,
        promise=Promise(claim),
        notes=(f"{doubt.capitalize()}.",) if doubt and not promise else (),
        unseen=(unseen,),
        significance=view.result.significance,
    )
