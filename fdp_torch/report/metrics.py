"""The figures of a report.json of any version, flat. This module imports no torch."""

import math
from typing import Any

from fdp_torch.sequential.audited import AS_DP_SGD, Audited, bound_to_quote
from fdp_torch.sequential.presented import Metrics

# Of report.json.
FORMAT_VERSION = 2
# The stored ``score`` of a run that is no plain DP-SGD, and was scored by virtual canaries.
VIRTUAL_CANARIES = "followers"

Report = dict[str, Any]

_TPR_RATES = ("0.001", "0.01", "0.1")
_FIXED_SAMPLE_BOUNDS = (
    "steinke_epsilon",
    "mahloujifar_mu",
    "mahloujifar_epsilon",
    "clopper_pearson_epsilon",
    "clopper_pearson_mu",
)


def audited_in(report: Report) -> Audited | None:
    """The figure to quote of a report; None if it has no scores."""
    if "audited" in report:
        return report["audited"] and Audited(**report["audited"])
    return _audited_in_version_1(report)


def _audited_in_version_1(report: Report) -> Audited | None:
    """The bound that the kind of audit calls for, at the confidence with which it was stored."""
    values = {bound["name"]: bound["value"] for bound in report["bounds"]}
    if not values:
        return None
    run = report.get("run") or {}
    is_from_outside = not run and bool(report.get("unseen"))
    bound = bound_to_quote(
        is_of_a_model=is_from_outside and report.get("independence") == "approximate",
        is_dp_sgd=values.get(AS_DP_SGD) is not None and run.get("score") != VIRTUAL_CANARIES,
    )
    confidence = 1 - report["bounds_significance"]
    return Audited.by(bound, epsilon=values[bound], delta=report["delta"], confidence=confidence)


def claim_source(report: Report) -> str | None:
    """Who has stated the claim, as `Promise.source` says it. None if there is no claim."""
    if "claim_source" in report:
        source: str | None = report["claim_source"]
        return source
    if not report["claim"]:
        return None
    # Version 1 does not say, but a monitor held a run to its accountant's curve by default.
    is_accounted = report.get("run") and report["claim"]["kind"] == "accountant"
    return "accounted" if is_accounted else "given"


def tested_claim(report: Report) -> dict[str, Any]:
    """What the canaries were tested against, which as a rule is the claim. Empty if nothing."""
    return report.get("tested_claim", report["claim"]) or {}


def _or_infinite(value: float | None) -> float:
    """JSON holds an infinite number as null."""
    return math.inf if value is None else value


def _claimed_epsilon(report: Report, delta: float | None) -> float | None:
    claim = report["claim"] or {}
    if claim.get("kind") == "approx_dp" and (delta is None or claim["delta"] <= delta):
        return float(claim["epsilon"])
    if claim and "claimed_epsilon" in report:
        return _or_infinite(report["claimed_epsilon"])
    return None


def _fixed_sample_confidence(report: Report) -> float | None:
    """A report of version 1 has these bounds at the level of its test."""
    for bound in report["bounds"]:
        if bound["name"] in _FIXED_SAMPLE_BOUNDS:
            return float(bound.get("confidence", 1 - report["bounds_significance"]))
    return None


def metrics_of(report: Report) -> Metrics:
    """The same keys for every report, with None for a figure that it lacks.

    docs/formats.md lists them.
    """
    audited = audited_in(report)
    claim = report["claim"] or {}
    delta = audited.delta if audited else claim.get("delta", report.get("delta"))
    as_run = report.get("as_run")
    # After a shift there is no bound, but there are still the attack's own figures.
    of_records = report.get("records", {}).get("overall", {})
    attack = report.get("attack", {})
    tpr = attack.get("tpr_at_fpr", {})
    bounds = {bound["name"]: bound["value"] for bound in report["bounds"]}
    return {
        "verdict": report["verdict"],
        "findings": " ".join(finding["check"] for finding in report["findings"]),
        "claimed_epsilon": _claimed_epsilon(report, delta),
        "claim_source": claim_source(report),
        "epsilon_as_run": _or_infinite(as_run["epsilon"]) if as_run else None,
        "as_run_basis": as_run["basis"] if as_run else None,
        "audited_epsilon": audited.epsilon if audited else None,
        "audited_bound": audited.bound if audited else None,
        "audited_confidence": audited.confidence if audited else None,
        "delta": delta,
        "claimed_mu": _or_infinite(claim["central_mu"]) if "central_mu" in claim else None,
        "mu_lower": bounds.get("mu_lower"),
        "epsilon_lower": bounds.get("epsilon_lower"),
        "bounds_confidence": 1 - report["bounds_significance"] if bounds else None,
        **{name: bounds.get(name) for name in _FIXED_SAMPLE_BOUNDS},
        "fixed_sample_confidence": _fixed_sample_confidence(report),
        "bounds_delta": report["delta"] if bounds else None,
        "p_value": report.get("p_value"),
        "auc": attack.get("auc", of_records.get("auc")),
        "best_accuracy": attack.get("best_accuracy"),
        **{
            f"tpr_at_{rate}": tpr.get(rate, of_records.get(f"tpr_at_{rate}")) for rate in _TPR_RATES
        },
        "pairs": report.get("samples_available"),
        "steps": (report.get("run") or {}).get("steps"),
    }
