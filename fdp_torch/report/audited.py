"""The audited ε: one lower bound for each kind of audit, at 95% whatever its test's level."""

import dataclasses
import math
from functools import lru_cache
from typing import Any

from fdp_torch.bounds.fixed_sample import CONFIDENCE, SIGNIFICANCE
from fdp_torch.claims import AccountantClaim
from fdp_torch.claims.promise import promised_delta
from fdp_torch.errors import InputError
from fdp_torch.report.metrics import VIRTUAL_CANARIES
from fdp_torch.results.run_report import RunReport
from fdp_torch.sequential.audited import ANY_SHAPE, AS_DP_SGD, ONE_RUN, Audited, bound_to_quote
from fdp_torch.sequential.result import AuditResult

_PASSIVE = "The monitor only watched, so it measures the noise, given a correctly clipped sum."
_RANDOM_MEMBERSHIP = "The two sides must come from one distribution, but for membership."


def audited_by(result: AuditResult | RunReport) -> Audited | None:
    """The figure to quote; None if nothing was scored."""
    scores = result.whole_run if isinstance(result, RunReport) else result
    if scores is None or not scores.samples_available:
        return None
    training = scores.claim if isinstance(scores.claim, AccountantClaim) else None
    is_of_a_model = False
    if isinstance(result, RunReport) and result.settings:
        training = _watched_training(result)
    elif isinstance(result, RunReport):
        is_of_a_model = result.views[0].independence == "approximate"
    claim = (result.claim if isinstance(result, RunReport) else None) or scores.claim
    delta = (claim and promised_delta(claim, scores.delta)) or scores.delta
    audited = _audited(scores, training, delta, is_of_a_model)
    if isinstance(result, RunReport) and result.settings.get("passive"):
        return dataclasses.replace(audited, assumes=f"{audited.assumes} {_PASSIVE}")
    if isinstance(result, AuditResult) and result.membership == "assumed":
        return dataclasses.replace(audited, assumes=f"{audited.assumes} {_RANDOM_MEMBERSHIP}")
    return audited


def _watched_training(report: RunReport) -> AccountantClaim | None:
    """The steps that a monitor saw, however they were promised; None if they are no DP-SGD."""
    if report.settings["score"] == VIRTUAL_CANARIES:
        return None
    try:
        return AccountantClaim(report.history)
    except InputError:  # Such as a rate above 1, from accumulating several epochs.
        return None


# A notebook asks for several forms of one result in a row.
@lru_cache(maxsize=4)
def _audited(
    scores: AuditResult, training: AccountantClaim | None, delta: float, is_of_a_model: bool
) -> Audited:
    is_dp_sgd = training is not None and math.isfinite(training.epsilon_at(delta))
    bound = bound_to_quote(is_of_a_model=is_of_a_model, is_dp_sgd=is_dp_sgd)
    settings: dict[str, Any] = {"significance": SIGNIFICANCE, "delta": delta}
    if bound == AS_DP_SGD:
        settings["claim"] = training
    if any(getattr(scores, name) != value for name, value in settings.items()):
        scores = dataclasses.replace(scores, **settings)

    if bound == ONE_RUN:
        epsilon = next(each.value for each in scores.bounds if each.name == ONE_RUN)
    elif bound == AS_DP_SGD and scores.as_dp_sgd and math.isfinite(scores.as_dp_sgd.epsilon):
        epsilon = scores.as_dp_sgd.epsilon
    else:
        # Also where the noise is shown to be too small to account: that ε is far above this one.
        bound = ANY_SHAPE
        epsilon = scores.epsilon_lower
    return Audited.by(bound, epsilon=epsilon, delta=delta, confidence=CONFIDENCE)
