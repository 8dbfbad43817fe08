"""The sentences on a verdict and its evidence, made from the document of a report."""

import math
from collections.abc import Sequence
from typing import Any

from fdp_torch.report.ledger import release_named, watched_releases
from fdp_torch.report.metrics import Report, tested_claim
from fdp_torch.results.kinds import KINDS
from fdp_torch.runtime.rounding import round_down, round_up
from fdp_torch.sequential.notes import EARLIER_FINDING
from fdp_torch.sequential.participants import classifiers_of

METHODS = {"apt": "APT", "betting": "the betting test", "combined": "APT and the betting test"}

PASSIVE_SCORES = (
    "The canaries were counted beside the gradient, so their scores test the noise alone. The "
    "direct checks test what becomes of the clipped sum."
)
_SEEDED = "The noise follows a fixed seed, so ε holds only against those who cannot guess it."
_BASES = {"proved": "proved for", "measured": "measured on", "lower bound": "a lower bound for"}

PARTS = {
    "reports": "Whole-run scores, in reports",
    "online_looks": "Whole-run scores, during training",
    **{name: kind.title for name, kind in KINDS.items()},
}


def percent(share: float) -> str:
    # Enough digits that a confidence just under 1 does not read as 100%.
    digits = 3 if share <= 0.999 or share >= 1 else 2 - math.floor(math.log10(1 - share))
    return f"{100 * share:.{digits}g}%"


def confidence(level: float) -> str:
    """A confidence as a percentage, rounded down so that it holds too."""
    digits = 3 if level <= 0.999 or level >= 1 else 2 - math.floor(math.log10(1 - level))
    return f"{round_down(100 * level, digits=digits)}%"


def share_at_most(share: float) -> str:
    """An upper bound on a share, as a percentage."""
    return f"{round_up(100 * share, digits=2)}%"


def interval(low: float, high: float) -> str:
    """An interval on a share, rounded outward.

    >>> interval(0.449, 0.551)
    '44% to 56%'
    """
    return f"{round_down(100 * low, digits=2)}% to {share_at_most(high)}"


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def provided(conditions: Sequence[str]) -> str:
    """The end of a sentence that holds only under ``conditions``.

    >>> provided(["it rains", "it is dark", "it is cold"]), provided([])
    (', if it rains, it is dark and it is cold', '')
    """
    if len(conditions) > 1:
        return f", if {', '.join(conditions[:-1])} and {conditions[-1]}"
    return f", if {conditions[0]}" if conditions else ""


def at_step(report: Report, finding: dict[str, Any]) -> str:
    """An audit from outside judges a run as a whole, so only a monitor's findings have a step."""
    release = release_named(report, finding.get("release"))
    if not (report["run"] and finding["step"]):
        return release and f" in {release}"
    if release:
        return f" at step {finding['step']} of {release}"
    # The releases of a ledger each count their own steps.
    return "" if watched_releases(report) > 1 else f" at step {finding['step']}"


def attack_missed_the_fault(report: Report) -> bool:
    """Whether a fault was found, but not by the attack on the whole-run scores."""
    checks = [finding["check"] for finding in (*report["findings"], *report.get("accepted", ()))]
    if EARLIER_FINDING in report["note_kinds"] and report["verdict"] != "violation":
        return True
    return bool(checks) and "whole_run" not in checks


def verdict_sentence(report: Report) -> str:
    if report["verdict"] == "violation":
        return _violation(report)
    if report["verdict"] == "inconclusive":
        return _inconclusive(report)
    if accepted := report.get("accepted"):
        count = counted(len(accepted), "accepted finding")
        return f"No violation found beyond {count}. The promise may not hold as it is stated."
    if report["method"] is None:
        return _no_violation(report, ": nothing was seen to depend on the data")
    if trusted := report.get("taken_on_trust"):
        return _no_violation(report, f", but these were not tested: {'; '.join(trusted)}")
    if EARLIER_FINDING in report["note_kinds"]:
        return _no_violation(report, " in these scores, but the run had one")
    return _no_violation(report, "")


def short_verdict(report: Report) -> str:
    """The verdict, for a text with a line of its own on what was not tested."""
    is_pass = report["verdict"] == "no_violation" and not report.get("accepted")
    if is_pass and report.get("taken_on_trust"):
        return _no_violation(report, " in what was tested")
    return verdict_sentence(report)


def _no_violation(report: Report, scope: str) -> str:
    if report.get("as_run") and report["as_run"]["basis"] == "proved":
        # The next line says what is proved, and for which steps.
        return f"No violation found{scope or ' in what was tested'}."
    return f"No violation found{scope}. That is no proof of privacy."


def _violation(report: Report) -> str:
    if report["findings"]:
        first = report["findings"][0]
        return f"Violation found{at_step(report, first)}: {first['message']}."
    shown = f"the scores tell members from others better than {_label(report)} allows"
    if report["membership"] == "assumed":
        return f"Violation found: {shown}, if membership was drawn at random."
    return f"Violation found: {shown}."


def _inconclusive(report: Report) -> str:
    if report.get("doubt"):
        return f"Inconclusive: {report['doubt']}."
    if report["claim"] is None:
        return "Inconclusive: no claim was tested."
    return f"Inconclusive: there are too few scores to test {_label(report)}."


def further_doubts(report: Report) -> list[str]:
    """A sentence on each thing that blocks a pass, but for the one that the verdict names."""
    if report["verdict"] != "inconclusive":
        return []
    texts = dict.fromkeys(gap["text"] for gap in report.get("gaps", ()) if gap["blocks_pass"])
    return [f"Also inconclusive: {text}." for text in list(texts)[1:]]


def _label(report: Report) -> str:
    # The labels of these two are bare nouns.
    claim = tested_claim(report)
    return f"the {claim['label']}" if claim["kind"] in ("table", "laplace") else claim["label"]


def test_sentence(report: Report) -> str | None:
    """How far the sequential test went."""
    if not (report["evidence"] and tested_claim(report)):
        return None
    pairs = f"{counted(report['samples_used'], 'pair')} of scores"
    if not report["rejected_by"]:
        return f"The claim, {_label(report)}, was not rejected in {pairs}."
    rejected = f"The claim, {_label(report)}, was rejected after {pairs}"
    if report["method"]["name"] == "combined":
        return f"{rejected}, by {METHODS[report['rejected_by']]}."
    return f"{rejected}."


def classifiers_sentence(report: Report) -> str | None:
    """Every classifier that took part in the test, so that none gets another's credit."""
    if not report["evidence"]:
        return None
    return f"Classifiers: {'; '.join(classifiers_of(report['method']))}."


def as_run_sentence(report: Report, run: str | None = None) -> str | None:
    """How private the run is, as far as it was measured. ``run`` replaces its description."""
    as_run = report.get("as_run")
    if not as_run:
        return None
    if as_run["epsilon"] == math.inf:
        return f"As run, no ε can be shown: {as_run['run']}."
    conditions = as_run.get("assumes", ())
    if as_run["basis"] == "lower bound":
        amount = f"≥ {round_down(as_run['epsilon'])}"
    elif as_run["basis"] == "proved" or conditions:
        amount = f"≤ {round_up(as_run['epsilon'])}"
    else:
        amount = f"≈ {round_up(as_run['epsilon'])}"
    sentence = (
        f"As run, ε {amount} at δ = {as_run['delta']:g}{provided(conditions)}: "
        f"{_BASES[as_run['basis']]} {run or as_run['run']}."
    )
    return f"{sentence} {_SEEDED}" if report.get("seeded_noise") else sentence


def whole_run_lead(report: Report) -> str:
    """Introduces a run's evidence, which must not seem to contradict another check's finding."""
    if attack_missed_the_fault(report):
        return "The whole-run scores alone do not show it"
    return "Whole-run scores"


def shows_apt(report: Report) -> bool:
    """Whether the evidence to show is APT's: it ran alone, or it is the test that rejected."""
    evidence = report["evidence"]
    return "margin" in evidence and ("wealth" not in evidence or report["rejected_by"] == "apt")


def evidence_sentence(report: Report) -> str | None:
    """The whole-run test's last look."""
    evidence = report["evidence"]
    if not evidence:
        return None
    if not shows_apt(report):
        return (
            f"The betting test's wealth went from 1 to {evidence['wealth']:.3g}; it rejects at "
            f"{evidence['wealth_to_reject']:.3g} (p = {round_up(evidence['p_value'], digits=2)})."
        )
    return (
        f"APT's classifier made {evidence['alpha']:.1%} false positives and "
        f"{evidence['beta']:.1%} false negatives. The upper confidence limits, "
        f"{round_up(100 * evidence['alpha_upper'], decimals=1)}% and "
        f"{round_up(100 * evidence['beta_upper'], decimals=1)}%, lie "
        f"{'below' if evidence['margin'] > 0 else 'on or above'} the claimed curve."
    )


def assumptions(report: Report) -> list[str]:
    """What the verdict rests on."""
    if report["method"] is None:
        return ["No canary was scored, so this report rests on its direct checks alone."]
    if report["run"] and not report["run"]["canaries"]:
        return ["There were no canaries, so this report rests on arithmetic and its direct checks."]
    sentences = [
        "The sequential tests take the scores as independent draws. The one-run bounds do not.",
        "An attack can show that a claim is false, never that it is true: a stronger one or "
        "more samples may find what this one did not.",
    ]
    # The monitor may hand the later looks of a run to the betting test.
    if "apt" in (report["method"]["name"], report["run"] and report["run"]["method"]):
        sentences.append("APT's level is asymptotic in the burn-in. The betting test's is exact.")
    elif report["method"]["name"] == "combined":
        sentences.append(
            "The betting test's level is exact. APT's is asymptotic, so it gets a twentieth of the "
            "significance, and none on claims where it is known to exceed its level."
        )
    if report["run"]:
        sentences += [
            "The run is taken to be a Gaussian mechanism, and a random sampler's draws to be "
            "secret. A kind of fault has passed if its check ran and found nothing; a slight one "
            "may need more steps.",
        ]
        if report["run"]["passive"]:
            sentences.append(PASSIVE_SCORES)
    else:
        sentences.append("The claim, method and seed were chosen before any result was seen.")
    if report["membership"] == "assumed":
        sentences.append(
            "Membership was drawn at random. Sides that come from different distributions can be "
            "told apart even by a model that saw neither."
        )
    if report.get("seeded_noise"):
        sentences.append(_SEEDED)
    return sentences
