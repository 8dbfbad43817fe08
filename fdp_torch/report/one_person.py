"""What an audit means for one person: the share of members that an attacker finds.

`describe_shares` makes a report's ``one_person`` entry, and `sentences` puts it into plain words.
"""

import math
from typing import Any

import numpy as np

from fdp_torch.bounds.metrics import tpr_interval
from fdp_torch.claims import AccountantClaim, ApproxDP, Claim
from fdp_torch.errors import InputError
from fdp_torch.report.metrics import Report, claim_source
from fdp_torch.report.wording import (
    attack_missed_the_fault,
    interval,
    percent,
    provided,
    share_at_most,
)
from fdp_torch.sequential.result import AuditResult

# The share of non-members that the attacker may accuse wrongly.
FALSE_ACCUSATIONS = 0.05
# A limit above this share would print as 100%.
_USELESS_LIMIT = 0.99
# The run's own limit is given only if it prints lower than the promise's.
_VISIBLE_GAIN = 0.01
# The accountant's two sides agree to this share of ε.
_ACCOUNTING_ERROR = 1e-3

_GRADIENT_CANARIES = (
    "We tested this on canaries: artificial gradients that are made to be found, and are nobody's "
    "record."
)
_RECORD_CANARIES = "We tested this on canaries: records that we planted in the training data."
# What was scored, by what the attacker sees.
_CANARIES = {
    "steps": _GRADIENT_CANARIES,
    "weights": _GRADIENT_CANARIES,
    "record_weights": _RECORD_CANARIES,
    "outputs": _RECORD_CANARIES,
}


def describe_shares(
    report: Report, scores: AuditResult | None, claim: Claim | None
) -> dict[str, Any] | None:
    """The shares of members that are found at `FALSE_ACCUSATIONS`; None without scores."""
    if scores is None:
        return None
    measured = report["plots"]["measured_curve"]
    order = np.argsort(measured["alpha"], kind="stable")
    alpha, beta = (np.array(measured[key])[order] for key in ("alpha", "beta"))
    shown_interval = tpr_interval(
        scores.in_scores.numpy(),
        scores.out_scores.numpy(),
        FALSE_ACCUSATIONS,
        lower_is_member=scores.attack.lower_is_member,
    )
    return {
        "false_accusations": FALSE_ACCUSATIONS,
        "promised": _most_found(claim),
        "as_run": _most_found(_curve_as_run(report)),
        "shown": 1 - float(np.interp(FALSE_ACCUSATIONS, alpha, beta)),
        "shown_interval": list(shown_interval),
    }


def _most_found(claim: Claim | None) -> float | None:
    if claim is None:
        return None
    return 1 - float(claim(np.array([FALSE_ACCUSATIONS]))[0])


def _curve_as_run(report: Report) -> Claim | None:
    """A curve that the run keeps, if it passed and has an upper bound on its ε."""
    as_run = report.get("as_run")
    if not as_run or as_run["basis"] == "lower bound" or math.isinf(as_run["epsilon"]):
        return None
    if report["verdict"] != "no_violation" or report["accepted"]:
        return None
    pair = ApproxDP(as_run["epsilon"], as_run["delta"])
    if not report["run"]:
        return pair
    try:
        accounted = AccountantClaim(report["run"]["accounted"])
    except InputError:
        return pair
    # The accountant's whole curve says far more than its ε, but only if it describes this run.
    is_this_run = math.isclose(
        accounted.epsilon_at(pair.delta), pair.epsilon, rel_tol=_ACCOUNTING_ERROR
    )
    return accounted if is_this_run else pair


def sentences(report: Report) -> str | None:
    """The attacker's task, the limits on its success, and how our own attacker did."""
    shares = report["one_person"]
    if not shares:
        return None
    rate = percent(shares["false_accusations"])
    task = (
        "An attacker tries to tell who was in the training data, and may wrongly accuse "
        f"{rate} of those who were not. Guessing then finds {rate} of those who were."
    )
    return " ".join([task, *_limits(report), _our_attack(report), *_caveats(report)])


def _limits(report: Report) -> list[str]:
    promised = report["one_person"]["promised"]
    as_run = report["one_person"]["as_run"]
    if promised is None:
        return []
    subject = "The accounting" if claim_source(report) == "accounted" else "The promise"
    if promised > _USELESS_LIMIT:
        limits = [f"{subject} alone sets no useful limit on that share."]
    else:
        limits = [f"{subject} lets any attacker find at most {share_at_most(promised)}."]
    if as_run is not None and as_run < min(promised, _USELESS_LIMIT) - _VISIBLE_GAIN:
        limit = f"The run, as {report['as_run']['basis']}, allows at most {share_at_most(as_run)}"
        limits.append(f"{limit}{provided(report['as_run']['assumes'])}.")
    return limits


def _our_attack(report: Report) -> str:
    shares = report["one_person"]
    found = f"Our attacker found {shares['shown']:.0%} of the {report['scores']['in']:,}"
    ends = f"(95% interval {interval(*shares['shown_interval'])})"
    if report["sees"] is None:
        return f"{found} members whose scores were given {ends}."
    if report["sees"] == "real_records":
        return f"{found} members that were tested {ends}."
    return f"{_CANARIES[report['sees']]} {found} that took part {ends}."


def _caveats(report: Report) -> list[str]:
    shares = report["one_person"]
    if attack_missed_the_fault(report):
        return ["It did not use the fault above, with which an attacker may find far more."]
    limits = [shares[key] for key in ("promised", "as_run") if shares[key] is not None]
    if report["verdict"] == "violation" or not limits or shares["shown"] <= min(limits):
        return []
    if shares["shown_interval"][0] <= min(limits):
        return ["The limit lies within that interval, so the excess may be chance."]
    return ["That is above the limit. Audit again on fresh scores."]
