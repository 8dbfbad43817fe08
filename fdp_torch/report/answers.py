"""What a reader who is no specialist asks of a report, answered in a sentence each."""

import math
from typing import Any

import numpy as np

from fdp_torch.claims.promise import change_in_words
from fdp_torch.report.wording import percent
from fdp_torch.results.coverage import TOPICS
from fdp_torch.results.kinds import AROUND_THE_STEP, BUFFERS, KINDS, PREPROCESSING

Report = dict[str, Any]
# The share of non-members that the attacker may accuse wrongly.
FALSE_ACCUSATIONS = 0.05
_UNSEEN = {
    AROUND_THE_STEP: "other models and schedules",
    BUFFERS: "saved buffers",
    PREPROCESSING: "preprocessing",
    "later_steps": "later steps",
    "further_trainings": "further trainings",
    "beyond_twins": "late leaks around the step",
}


def _number(value: float) -> str:
    return f"{value:.3g}" if value < math.inf else "∞"


def promise(report: Report) -> str:
    """ε, δ, the unit and the neighbours."""
    claim = report["claim"] or {}
    if claim.get("kind") == "approx_dp":
        amount = f"ε = {claim['epsilon']:g} at δ = {claim['delta']:g}"
    elif "label" in claim:
        amount = f"ε = {_number(report['claimed_epsilon'])} at δ = {report['delta']:g}"
        amount += f" ({claim['label']})"
    else:
        return "no ε was tested."
    if "neighbours" not in report:
        return f"{amount}, between the two sets of scores."
    return f"{amount}, for {change_in_words(report['neighbours'], report['unit'] == 'user')}."


def for_one_person(report: Report) -> dict[str, float | None] | None:
    """The shares of members that an attacker finds, at `FALSE_ACCUSATIONS`."""
    if "plots" not in report:
        return None

    def found(curve: dict[str, list[float]]) -> float:
        order = np.argsort(curve["alpha"], kind="stable")
        alpha, beta = (np.array(curve[key])[order] for key in ("alpha", "beta"))
        return 1 - float(np.interp(FALSE_ACCUSATIONS, alpha, beta))

    claimed, measured = (report["plots"][key] for key in ("claimed_curve", "measured_curve"))
    return {
        "false_accusations": FALSE_ACCUSATIONS,
        "promised": claimed and found(claimed),
        "shown": found(measured),
    }


def one_person_sentences(report: Report) -> str | None:
    if not (shares := report.get("one_person")):
        return None
    rate = percent(shares["false_accusations"])
    text = (
        "An attacker tries to tell who was in the training data, and may wrongly accuse "
        f"{rate} of those who were not. Guessing then finds {rate} of those who were. "
    )
    if shares["promised"] is not None:
        text += f"The promise lets any attacker find at most {shares['promised']:.0%}. "
    text += f"Ours found {shares['shown']:.0%} of {report['scores']['in']:,} test records."
    checks = {finding["check"] for finding in report["findings"]}
    if checks and "whole_run" not in checks:
        return f"{text} It did not use the fault above, with which an attacker may find far more."
    if report["verdict"] != "violation" and shares["shown"] > (shares["promised"] or 1):
        return f"{text} The statistical test puts that excess down to chance."
    return text


def untested_topics(report: Report) -> list[str]:
    """A few words for each thing that was not tested."""
    kinds = [each["check"] for each in report["coverage"] if each["status"] == "not_tested"]
    topics = [name for kind, name in TOPICS.items() if kind in kinds]
    titles = (KINDS[kind].title for kind in kinds if kind not in TOPICS)
    topics += [title[0].lower() + title[1:] for title in titles]
    topics += [_UNSEEN[kind] for kind in report.get("unseen_kinds", ()) if kind in _UNSEEN]
    if report["unseen"] and report["views"] and not report["run"]:
        topics.append("what this kind of audit cannot see")
    return topics or ["tuning and the seed's secrecy"] * bool(report["unseen"])


def entry(check: str) -> str:
    """Where the manual explains a kind of finding."""
    return f"docs/findings.md#{check}"


def next_step(report: Report) -> str:
    if findings := report["findings"]:
        return f"{findings[0]['remedy']} See {entry(findings[0]['check'])}."
    if report["verdict"] == "violation":
        return "Add noise, or promise no more than the scores allow."
    if report["claim"] is None and report["method"] is not None and not report["run"]:
        return "Give a claim, such as claim.mu=1 or claim=(ε, δ), to have it tested."
    if report["verdict"] == "inconclusive":
        return "Mend what the verdict names, and audit again. Until then the promise is untested."
    if report["warnings"]:
        return "Look into the warning, which may be a violation."
    run = report["run"]
    if run and not run["passive"]:
        return "Canaries changed this model, so do not release it. Watch the real run passively."
    if AROUND_THE_STEP in report.get("unseen_kinds", ()) and run:
        return "Run the script under fdp-watch, which tests more."
    if PREPROCESSING in report.get("unseen_kinds", ()):
        return "If anything is fitted on the data before training, test it with audit_pipeline."
    return "Nothing needs mending. More samples would find a smaller fault."
