"""The sentences of a report."""

import math
from typing import Any

from fdp_torch.sequential.method import Method

METHODS = {"apt": "APT", "betting": "the betting test"}

_NO_PROOF = "That is no proof of privacy."
_INDEPENDENT = "Assumes that the scores of each side are independent draws"

PARTS = {
    "reports": "Whole-run scores, in reports",
    "online_looks": "Whole-run scores, during training",
    "whole_run": "Whole-run audit",
    "one_step": "One-step audit",
    "noise_scale": "Noise scale",
    "no_noise": "Missing noise",
    "noise_mean": "Noise mean",
    "noise_depends_on_data": "Noise free of the data",
    "shared_noise": "Shared noise",
    "repeated_noise": "Repeated noise",
    "sampling_rate": "Sampling rate",
    "not_poisson": "Poisson batch sizes",
    "clipping": "Clipping",
    "clipping_not_per_record": "Clipping by record",
    "sensitivity": "Sensitivity probe",
    "applied_gradient": "Applied gradient",
    "accounting": "Accounting",
}


def percent(share: float) -> str:
    # Enough digits that a confidence just under 1 does not read as 100%.
    digits = 3 if share <= 0.999 or share >= 1 else 2 - math.floor(math.log10(1 - share))
    return f"{100 * share:.{digits}g}%"


def verdict_sentence(report: dict[str, Any]) -> str:
    if report["findings"]:
        first = report["findings"][0]
        return f"Violation found at step {first['step']}: {first['message']}."
    if report["claim"] is None:
        confidence = percent(1 - report["significance"])
        return f"No claim was tested. With {confidence} confidence, μ ≥ {report['mu_lower']:.3f}."
    if not report["bounds"]:
        return f"No violation found, but no step could be scored. {_NO_PROOF}"
    claim, used = report["claim"]["label"], report["samples_used"]
    # The labels of these two are bare nouns.
    claim = f"the {claim}" if report["claim"]["kind"] in ("table", "laplace") else claim
    pairs = f"{used:,} pair{'s' * (used != 1)}"
    if report["verdict"] == "violation":
        return f"Violation found: {claim} was rejected after {pairs}."
    if not report["evidence"]:
        return f"No violation found: {claim} needs more than {pairs} for a test. {_NO_PROOF}"
    return f"No violation found: {claim} was not rejected in {pairs}. {_NO_PROOF}"


def whole_run_lead(report: dict[str, Any]) -> str:
    """Introduces a run's evidence, which must not seem to contradict another check's finding."""
    checks = [finding["check"] for finding in report["findings"]]
    if checks and "whole_run" not in checks:
        return "The whole-run scores alone do not show it"
    return "Whole-run scores"


def evidence_sentence(report: dict[str, Any]) -> str | None:
    """The whole-run test's last look."""
    evidence = report["evidence"]
    if "wealth" in evidence:
        return (
            f"The betting test's wealth went from 1 to {evidence['wealth']:.3g}; it rejects at "
            f"{evidence['wealth_to_reject']:.3g} (p = {evidence['p_value']:.2g})."
        )
    if "margin" in evidence:
        return (
            f"APT's classifier made {evidence['alpha']:.1%} false positives and "
            f"{evidence['beta']:.1%} false negatives. The upper confidence limits, "
            f"{evidence['alpha_upper']:.1%} and {evidence['beta_upper']:.1%}, lie "
            f"{'below' if evidence['margin'] > 0 else 'on or above'} the claimed curve."
        )
    return None


def sequential_bound(name: str, method: Method) -> dict[str, str]:
    """The label, parameter and assumption of a bound that comes from a sequential test."""
    test = method.to_dict()["name"]
    label, assumes = {
        "mu_lower": (
            f"μ, by inverting {METHODS[test]}",
            _INDEPENDENT + (", and APT's asymptotic level." if test == "apt" else "."),
        ),
        "epsilon_lower": (
            "ε, by inverting the betting test",
            f"{_INDEPENDENT}. It holds for a curve of any shape.",
        ),
        "epsilon_if_gaussian": (
            "That μ, converted to ε",
            "Assumes a Gaussian-shaped curve. For any other shape it is no bound.",
        ),
    }[name]
    return {"label": label, "parameter": name.partition("_")[0], "assumes": assumes}


def assumptions(report: dict[str, Any]) -> list[str]:
    """What the verdict rests on."""
    sentences = [
        "The sequential tests take the scores as independent draws. The one-run bounds do not.",
        "An audit can show that a claim is false, never that it is true: a stronger attack or "
        "more samples may find what this one did not.",
    ]
    # The monitor may hand the later looks of a run to the betting test.
    if "apt" in (report["method"]["name"], report["run"] and report["run"]["method"]):
        sentences.append("APT's level is asymptotic in the burn-in. The betting test's is exact.")
    if report["run"]:
        sentences += [
            "The direct checks take correct noise to be Gaussian, and correct sampling Poisson.",
            "Canaries change the model, and their scores reveal noise. This run is for auditing, "
            "not for release.",
        ]
    else:
        sentences.append("The claim, method and seed were chosen before any result was seen.")
    return sentences
