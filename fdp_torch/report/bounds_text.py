"""The lower bounds in words: what each is, and why one may lie beyond a claim that stands."""

import math
from typing import Any

from fdp_torch.report.metrics import Audited, audited_in, metrics_of
from fdp_torch.report.wording import METHODS, percent

_INDEPENDENT = "Assumes that the scores of each side are independent draws"


def sequential_bound(name: str, method: str) -> dict[str, str]:
    """The label, parameter and assumption of a bound that comes from inverting ``method``."""
    test = method if name == "mu_lower" else "betting"
    basis = _INDEPENDENT + {"apt": ", and APT's asymptotic level."}.get(test, ".")
    inverted = "both tests" if test == "combined" else METHODS[test]
    label, assumes = {
        "mu_lower": (f"μ, by inverting {inverted}", basis),
        "epsilon_lower": (
            f"ε, by inverting {inverted}",
            f"{basis} It holds for a curve of any shape.",
        ),
        "epsilon_if_gaussian": (
            "That μ, converted to ε",
            "Assumes a Gaussian-shaped curve. For any other shape it is no bound.",
        ),
        "epsilon_as_dp_sgd": (
            "ε as DP-SGD",
            "Assumes the accountant's curve for the same rates and steps, with σ scaled. For any "
            "other shape it is no bound.",
        ),
    }[name]
    return {"label": label, "parameter": name.partition("_")[0], "assumes": assumes}


def audited_figure(audited: Audited) -> str:
    """Rounded down, so that the printed bound holds too."""
    # The grids' values, such as 0.29, must not lose a digit to the floor.
    return f"ε ≥ {math.floor(round(100 * audited.epsilon, 6)) / 100:.2f}"


def audited_sentence(report: dict[str, Any]) -> str | None:
    """The figure to quote, and how it squares with the verdict where it seems not to."""
    if not (audited := audited_in(report)):
        return None
    sentence = (
        f"Audited: {audited_figure(audited)} at δ = {audited.delta:g}, {audited.label}, "
        f"with {percent(audited.confidence)} confidence."
    )
    checks = [finding["check"] for finding in (*report["findings"], *report.get("accepted", ()))]
    if checks and "whole_run" not in checks:
        return f"{sentence} The attack did not use the fault above, and the leak may be far larger."
    claimed = metrics_of(report)["claimed_epsilon"]
    if not isinstance(claimed, float):
        return sentence
    if report["verdict"] == "violation" and audited.epsilon < claimed:
        return f"{sentence} The promised curve can be refuted while this stays under its ε."
    if report["verdict"] != "violation" and not checks and audited.epsilon > claimed:
        return (
            f"{sentence} That is above the promise, but the verdict comes from another test, "
            "which has not refuted it. Audit again on fresh scores."
        )
    return sentence


def _epsilon(value: float) -> str:
    # Accountants differ in the second decimal, by their rounding.
    return (f"{value:.1f}" if value >= 1 else f"{value:.2g}").replace("inf", "∞")


def dp_sgd_sentence(report: dict[str, Any]) -> str | None:
    """What the scores show in the accountant's own terms."""
    if not (bound := report["as_dp_sgd"]):
        return None
    promised = f"of the promised {_epsilon(bound['promised_epsilon'])}"
    if not bound["epsilon"]:
        return f"As DP-SGD, the scores show none {promised} in ε."
    sigma = bound["noise_multiplier"]
    noise = f"{bound['noise_scale']:.3g} times each σ" if sigma is None else f"σ = {sigma:.3g}"
    if bound["epsilon"] > bound["promised_epsilon"]:
        promised = f"against the promised {_epsilon(bound['promised_epsilon'])}"
    return (
        f"As DP-SGD, this run leaks at least like {noise}, which is "
        f"ε = {_epsilon(bound['epsilon'])} {promised}."
    )


def bound_lines(report: dict[str, Any]) -> list[str]:
    """The sequential bounds for the terminal, each under its label."""
    tightness, confidence = report["tightness"], percent(1 - report["bounds_significance"])
    share = "" if tightness is None else f" ({tightness:.0%} of the claimed μ)"
    gaussian = f"If the curve is Gaussian, that is ε = {report['epsilon_if_gaussian']:.2f}."
    return [
        f"Lower bounds, each at {confidence} confidence, with ε at δ = {report['delta']:g}:",
        f"  As Gaussian DP, μ ≥ {report['mu_lower']:.3f}{share}.",
        f"  {dp_sgd_sentence(report) or gaussian.replace('inf', '∞')}",
        f"  For a curve of any shape, ε ≥ {report['epsilon_lower']:.2f}.",
    ]


def _listed(bounds: list[dict[str, Any]]) -> str:
    symbols = {"mu": "μ", "epsilon": "ε"}
    return "; ".join(f"{symbols[b['parameter']]} ≥ {b['value']:.3f} ({b['label']})" for b in bounds)


def beyond_the_claim(report: dict[str, Any], claimed_epsilon: float) -> tuple[list[str], list[str]]:
    """Warnings and notes on the bounds that exceed a claim which was not rejected."""
    claim = report["claim"]
    limits = {"mu": claim["central_mu"], "epsilon": claimed_epsilon}
    beyond = [b for b in report["bounds"] if b["value"] > limits[b["parameter"]] * (1 + 1e-9)]
    gaussian = [b for b in beyond if b["parameter"] == "mu" or b["name"] == "epsilon_if_gaussian"]
    allows = f"μ = {limits['mu']:.3f} and ε = {claimed_epsilon:.3f}".replace("inf", "∞")
    notes = []
    if gaussian and claim["kind"] != "gdp":
        beyond = [bound for bound in beyond if bound not in gaussian]
        notes.append(
            f"Figures for a Gaussian curve lie beyond the claim's {allows}: {_listed(gaussian)}. "
            "That is no violation, because the claim does not promise a curve of that shape."
        )
    if not beyond:
        return [], notes
    why = (
        "APT tests a single threshold, and can miss a violation that other tests see. The default "
        "method also runs the betting test."
        if report["method"]["name"] == "apt"
        else "The verdict comes from one test that was chosen beforehand. Each bound comes from "
        "another, with its own chance of an error, so they can disagree."
    )
    warning = (
        f"The claim was not rejected, yet it allows only {allows}, and the bounds show "
        f"{_listed(beyond)}. {why} Treat the claim as in doubt, and audit again on fresh scores."
    )
    return [warning], notes
