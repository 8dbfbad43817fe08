"""The verdict on a trained model, from its attackers' scores."""

from collections.abc import Mapping, Sequence
from typing import Any

from torch import Tensor

from fdp_torch.claims.promise import Promise, as_claim
from fdp_torch.errors import require_number
from fdp_torch.outside.power import lack_of_power, left_a_trace
from fdp_torch.report.run_report import RunReport
from fdp_torch.results.outcome import SEES, Sees, View
from fdp_torch.sequential.result import AuditResult
from fdp_torch.sequential.stored import audit

# Fewer could leave a side of the fair coin too small for any of the tests.
LEAST_CANARIES = 200
_NO_CLAIM = "no claim was tested, so there are only the bounds; give claim=, such as (ε, δ)"


def audit_members(scores: Tensor, member: Tensor, settings: dict[str, Any]) -> AuditResult:
    """Audit ``scores`` [canaries] by the coins ``member`` [canaries]."""
    return audit(scores[member], scores[~member], **settings)


def judge_model(
    scores: Mapping[Sees, Tensor],
    member: Tensor,
    claim: Any,
    settings: dict[str, Any],
    notes: Sequence[str] = (),
) -> RunReport:
    """Test ``claim``, if there is one, on each attacker's scores [canaries] of a trained model.

    The attackers share the significance equally.
    """
    promise = as_claim(claim, settings["delta"])
    level = require_number("significance", settings["significance"], 0, 1, strict=True)
    shared = settings | {"claim": promise, "significance": level / len(scores)}
    views = tuple(
        View(sees, "approximate", audit_members(own, member, shared))
        for sees, own in scores.items()
    )
    seen = " and ".join(SEES[sees] for sees in scores)
    doubt = lack_of_power(views[0].result)
    if doubt is None and not any(v.result.violated or left_a_trace(v.result) for v in views):
        doubt = (
            f"the canaries left no trace in {seen}; either the model was not trained with "
            "them, or it is too private for this attack"
        )
    unseen = (
        f"A leak that {seen} do not show. Such an attacker is weaker than the one that the "
        "claim allows for, so a mild fault in training can pass."
    )
    return RunReport(
        findings=tuple(finding for view in views for finding in view.findings()),
        views=views,
        doubt=doubt if promise else _NO_CLAIM,
        promise=Promise(claim),
        notes=(*([f"{doubt.capitalize()}."] if doubt and not promise else []), *notes),
        unseen=(unseen,),
        significance=level,
    )
