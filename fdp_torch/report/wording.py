"""The sentences of a report."""

import math
from typing import Any

from fdp_torch.results.kinds import KINDS
from fdp_torch.sequential.participants import classifiers_of

METHODS = {"apt": "APT", "betting": "the betting test", "combined": "APT and the betting test"}

_NO_PROOF = "That is no proof of privacy."
PASSIVE_SCORES = (
    "The canaries were counted beside the gradient, so their scores test the noise alone. The "
    "direct checks test what becomes of the clipped sum."
)
_SEEDED = "The noise follows a fixed seed, so ε holds only against those who cannot guess it."
_ACTIVE = (
    "Canaries change the model, and their scores reveal noise. This run is for auditing, not for "
    "release."
)
_PASSIVE = (
    "The monitor only watched, so the model may be released. This report rests on the run's noise "
    "and records: share its verdict, and keep the rest as private as the data."
)

PARTS = {
    "reports": "Whole-run scores, in reports",
    "online_looks": "Whole-run scores, during training",
    **{name: kind.title for name, kind in KINDS.items()},
}


def percent(share: float) -> str:
    # Enough digits that a confidence just under 1 does not read as 100%.
    digits = 3 if share <= 0.999 or share >= 1 else 2 - math.floor(math.log10(1 - share))
    return f"{100 * share:.{digits}g}%"


def at_step(report: dict[str, Any], finding: dict[str, Any]) -> str:
    """An audit from outside judges a run as a whole, so only a monitor's findings have a step."""
    return f" at step {finding['step']}" if report["run"] and finding["step"] else ""


def verdict_sentence(report: dict[str, Any]) -> str:
    if report["findings"]:
        first = report["findings"][0]
        return f"Violation found{at_step(report, first)}: {first['message']}."
    if report.get("doubt"):
        return f"Inconclusive: {report['doubt']}."
    if accepted := report.get("accepted"):
        count = f"{len(accepted)} accepted finding{'s' * (len(accepted) > 1)}"
        return f"No violation found beyond {count}. The promise may not hold as it is stated."
    if report["method"] is None:
        return f"No violation found: nothing was seen to depend on the data. {_NO_PROOF}"
    if report["claim"] is None:
        return "Inconclusive: no claim was tested."
    if report["verdict"] == "violation":
        allows = f"better than {_label(report)} allows"
        return f"Violation found: the scores tell members from others {allows}."
    if report["verdict"] == "inconclusive":
        return f"Inconclusive: there are too few scores to test {_label(report)}. {_NO_PROOF}"
    trusted = report.get("taken_on_trust")
    but = f", but these were not tested: {'; '.join(trusted)}" if trusted else ""
    return f"No violation found{but}. {_NO_PROOF}"


def _label(report: dict[str, Any]) -> str:
    # The labels of these two are bare nouns.
    claim = report["claim"]
    return f"the {claim['label']}" if claim["kind"] in ("table", "laplace") else claim["label"]


def test_sentence(report: dict[str, Any]) -> str | None:
    """How far the sequential test went."""
    if not (report["evidence"] and report["claim"]):
        return None
    pairs = f"{report['samples_used']:,} pair{'s' * (report['samples_used'] != 1)} of scores"
    if not report["rejected_by"]:
        return f"The claim, {_label(report)}, was not rejected in {pairs}."
    by = f", by {METHODS[report['rejected_by']]}" * (report["method"]["name"] == "combined")
    return f"The claim, {_label(report)}, was rejected after {pairs}{by}."


def classifiers_sentence(report: dict[str, Any]) -> str | None:
    """Every classifier that took part in the test, so that none gets another's credit."""
    if not report["evidence"]:
        return None
    return f"Classifiers: {'; '.join(classifiers_of(report['method']))}."


def as_run_sentence(report: dict[str, Any], run: str | None = None) -> str | None:
    """How private the run is, as far as it was measured. ``run`` replaces its description."""
    if not (found := report.get("as_run")):
        return None
    sign, how = {
        "proved": ("≤", "proved for"),
        "measured": ("≈", "measured on"),
        "lower bound": ("≥", "a lower bound for"),
    }[found["basis"]]
    if found["epsilon"] == math.inf:
        return f"As run, no ε can be shown: {found['run']}."
    amount = f"ε {sign} {found['epsilon']:.3g} at δ = {found['delta']:g}"
    sentence = f"As run, {amount}: {how} {run or found['run']}."
    if report.get("seeded_noise"):
        return f"{sentence} {_SEEDED}"
    return sentence


def whole_run_lead(report: dict[str, Any]) -> str:
    """Introduces a run's evidence, which must not seem to contradict another check's finding."""
    checks = [finding["check"] for finding in report["findings"]]
    if checks and "whole_run" not in checks:
        return "The whole-run scores alone do not show it"
    return "Whole-run scores"


def shows_apt(report: dict[str, Any]) -> bool:
    """Whether the evidence to show is APT's: it ran alone, or it is the test that rejected."""
    evidence = report["evidence"]
    return "margin" in evidence and ("wealth" not in evidence or report["rejected_by"] == "apt")


def evidence_sentence(report: dict[str, Any]) -> str | None:
    """The whole-run test's last look."""
    evidence = report["evidence"]
    if not evidence:
        return None
    if not shows_apt(report):
        return (
            f"The betting test's wealth went from 1 to {evidence['wealth']:.3g}; it rejects at "
            f"{evidence['wealth_to_reject']:.3g} (p = {evidence['p_value']:.2g})."
        )
    return (
        f"APT's classifier made {evidence['alpha']:.1%} false positives and "
        f"{evidence['beta']:.1%} false negatives. The upper confidence limits, "
        f"{evidence['alpha_upper']:.1%} and {evidence['beta_upper']:.1%}, lie "
        f"{'below' if evidence['margin'] > 0 else 'on or above'} the claimed curve."
    )


def assumptions(report: dict[str, Any]) -> list[str]:
    """What the verdict rests on."""
    if report["method"] is None:
        return ["No canary was scored, so this report rests on its direct checks alone."]
    sentences = [
        "The sequential tests take the scores as independent draws. The one-run bounds do not.",
        "An audit can show that a claim is false, never that it is true: a stronger attack or "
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
        sentences += [PASSIVE_SCORES, _PASSIVE] if report["run"]["passive"] else [_ACTIVE]
    else:
        sentences.append("The claim, method and seed were chosen before any result was seen.")
    if report.get("seeded_noise"):
        sentences.append(_SEEDED)
    return sentences
