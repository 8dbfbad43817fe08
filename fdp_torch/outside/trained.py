"""The evidence on a trained model: its attackers' scores go in, and a report comes out.

Each *attacker* sees one thing, such as the model's outputs or its weights, and scores each canary.
"""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

from torch import Tensor

from fdp_torch.claims.promise import Promise
from fdp_torch.errors import require_number
from fdp_torch.outside.power import lack_of_power, left_a_trace
from fdp_torch.results.claims import as_it_stands
from fdp_torch.results.decide import decide
from fdp_torch.results.evidence import Evidence, Fact
from fdp_torch.results.findings import Remark
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.run_report import RunReport
from fdp_torch.results.views import SEES, Sees, View
from fdp_torch.sequential.notes import Note, kind_of
from fdp_torch.sequential.result import AuditResult
from fdp_torch.sequential.stored import audit

# Fewer could leave a side of the fair coin too small for any of the tests.
LEAST_CANARIES = 200
NO_CLAIM = Gap.failed(
    "no claim was tested, so there are only the bounds; give claim=, such as (ε, δ)", Code.NO_CLAIM
)


def audit_members(
    scores: Tensor, member: Tensor, settings: dict[str, Any], *, members_score_higher: bool = True
) -> AuditResult:
    """Audit ``scores`` [canaries] by the coins ``member`` [canaries].

    Args:
        members_score_higher: whether that is known beforehand, as it is not of a user's score.
    """
    result = audit(scores[member], scores[~member], **settings)
    return replace(result, members_score_higher=members_score_higher)


def unseen_by(seen: str) -> Note:
    """What an attacker misses who has only what is ``seen``, such as "the outputs"."""
    return Note(
        f"A leak that {seen} do not show. Such an attacker is weaker than the one that the "
        "claim allows for, so a mild fault in training can pass."
    )


def judge_model(
    scores: Mapping[Sees, Tensor],
    member: Tensor,
    claim: Any,
    settings: dict[str, Any],
    notes: Sequence[str] = (),
    *,
    members_score_higher: bool = True,
) -> RunReport:
    """Test ``claim``, if there is one, on each attacker's scores [canaries] of a trained model.

    The attackers share the significance equally.
    """
    promise = as_it_stands(Promise(claim), settings["delta"])
    level = require_number("significance", settings["significance"], 0, 1, strict=True)
    shared = settings | {"claim": promise.claim, "significance": level / len(scores)}
    test = partial(audit_members, members_score_higher=members_score_higher)
    views = tuple(
        View(sees, "approximate", test(own, member, shared)) for sees, own in scores.items()
    )
    seen = " and ".join(SEES[sees] for sees in scores)
    weakness = _lack_of_power(views, seen)
    statements: list[Fact] = []
    if promise.claim is None:
        statements.append(NO_CLAIM)
        if weakness:
            statements.append(Remark("remark", f"{weakness.capitalize()}."))
    elif weakness:
        statements.append(Gap.failed(weakness, Code.NO_POWER))
    statements += [Remark(kind_of(note), str(note)) for note in notes]
    evidence = Evidence(
        statements=tuple(statements),
        views=views,
        unseen=(unseen_by(seen),),
        delta=settings["delta"],
        significance=level,
    )
    return decide(promise, evidence)


def _lack_of_power(views: Sequence[View], seen: str) -> str | None:
    """Why finding nothing would mean nothing. ``seen`` says what the attackers see."""
    if weakness := lack_of_power(views[0].result):
        return weakness
    if any(view.result.violated or left_a_trace(view.result) for view in views):
        return None
    return (
        f"the canaries left no trace in {seen}; either the model was not trained with "
        "them, or it is too private for this attack"
    )
