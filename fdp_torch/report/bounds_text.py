"""The lower bounds in words: what each is, and why one may lie beyond a claim that stands."""

import dataclasses
from typing import Any

from fdp_torch.bounds.fixed_sample import CONFIDENCE
from fdp_torch.claims import GaussianDP
from fdp_torch.report.metrics import Report, metrics_of, tested_claim
from fdp_torch.report.wording import METHODS, attack_missed_the_fault, confidence, provided
from fdp_torch.runtime.rounding import round_down, round_nearest, round_up
from fdp_torch.sequential.audited import ANY_SHAPE, AS_DP_SGD, ONE_RUN
from fdp_torch.sequential.notes import Note
from fdp_torch.sequential.result import AuditResult

SYMBOLS = {"mu": "μ", "epsilon": "ε"}
# A bound that ends on the claim's own value may differ from it by this share, through rounding.
_FLOAT_ERROR = 1e-9
_INDEPENDENT = "Assumes that the scores of each side are independent draws"
# Each is a bound on μ as an ε, which is a bound only if the curve is Gaussian.
_CONVERTED = ("epsilon_if_gaussian", "mahloujifar_epsilon")


def describe_bounds(result: AuditResult) -> list[dict[str, Any]]:
    """A report's ``bounds``: those that invert the sequential test, then the fixed-sample ones."""
    values = {
        "mu_lower": result.mu_lower,
        "epsilon_if_gaussian": result.epsilon_if_gaussian,
        "epsilon_lower": result.epsilon_lower,
    }
    if result.as_dp_sgd:
        values[AS_DP_SGD] = result.as_dp_sgd.epsilon
    method = result.method.to_dict()["name"]
    level = 1 - result.significance
    described = [
        {"name": name, **_sequential_bound(name, method), "value": value, "confidence": level}
        for name, value in values.items()
    ]
    for bound in result.bounds:
        described.append(dataclasses.asdict(bound) | {"confidence": CONFIDENCE})
        if bound.name == "mahloujifar_mu":
            converted = {
                "name": "mahloujifar_epsilon",
                "parameter": "epsilon",
                "value": GaussianDP(bound.value).epsilon_at(result.delta),
                "assumes": (
                    "That μ, converted to ε. Also assumes a Gaussian-shaped curve. For any other "
                    "shape it is no bound."
                ),
            }
            described.append(described[-1] | converted)
    return described


def _sequential_bound(name: str, method: str) -> dict[str, str]:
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
            "Also assumes a Gaussian-shaped curve. For any other shape it is no bound.",
        ),
        "epsilon_as_dp_sgd": (
            "ε as DP-SGD",
            "Assumes independent scores, and the accountant's curve for the same rates and steps, "
            "with σ scaled. For any other shape it is no bound.",
        ),
    }[name]
    return {"label": label, "parameter": name.partition("_")[0], "assumes": assumes}


def _conditions(report: Report) -> list[str]:
    """What the audited ε assumes, beyond what its label says and what the audit itself ensures."""
    is_one_run = report["audited"]["bound"] == ONE_RUN
    conditions = []
    if is_one_run or report["membership"] == "assumed":
        conditions.append("membership was random")
    if not is_one_run and report["independence"] != "exact":
        conditions.append("the scores are independent")
    if report["run"] and report["run"]["passive"]:
        conditions.append("the sum was clipped as stated")
    return conditions


def audited_sentence(report: Report) -> str | None:
    """The figure to quote, and how it squares with the verdict where it seems not to."""
    audited = report["audited"]
    if not audited:
        return None
    sentence = (
        f"Audited: ε ≥ {round_down(audited['epsilon'])} at δ = {audited['delta']:g}, "
        f"{audited['label']}, with {confidence(audited['confidence'])} confidence"
        f"{provided(_conditions(report))}."
    )
    if attack_missed_the_fault(report):
        return f"{sentence} The attack did not use the fault above, and the leak may be far larger."
    claimed = metrics_of(report)["claimed_epsilon"]
    if not isinstance(claimed, float):
        return sentence
    if report["verdict"] == "violation" and audited["epsilon"] < claimed:
        return f"{sentence} The promised curve can be refuted while this stays under its ε."
    is_refuted = report["verdict"] == "violation" or report.get("accepted")
    if not is_refuted and audited["epsilon"] > claimed:
        return (
            f"{sentence} That is above the promise, but the verdict comes from another test, "
            "which has not refuted it. Audit again on fresh scores."
        )
    if not is_refuted and _is_above_the_run(report):
        return f"{sentence} It is above the ε as run, as by chance in up to one audit in twenty."
    return sentence


def _is_above_the_run(report: Report) -> bool:
    """Whether the audited ε exceeds the upper bound that is printed beside it."""
    as_run = report.get("as_run")
    audited = report["audited"]
    if not as_run or as_run["basis"] == "lower bound" or as_run["delta"] != audited["delta"]:
        return False
    return bool(audited["epsilon"] > as_run["epsilon"])


def further_bounds(report: Report) -> list[dict[str, Any]]:
    """The bounds beside the audited ε, which is not given a second time at another confidence."""
    return [bound for bound in report["bounds"] if bound["name"] != report["audited"]["bound"]]


def promises_mu(report: Report) -> bool:
    """Whether the claim is a μ. For any other, its ``central_mu`` is only a yardstick."""
    return tested_claim(report).get("kind") == "gdp"


def tightness_clause(report: Report) -> str | None:
    """How near the bound on μ comes to the claim."""
    if report["tightness"] is None:
        return None
    share = f"{round_down(100 * report['tightness'], digits=2)}%"
    if promises_mu(report):
        return f"{share} of the promised μ"
    mu = round_nearest(tested_claim(report)["central_mu"])
    return f"{share} of μ = {mu}, which only approximates the promise"


def _as_dp_sgd(bound: dict[str, Any]) -> str:
    """What the scores show in the accountant's own terms."""
    if not bound["epsilon"]:
        return "As DP-SGD, ε ≥ 0."
    if bound["noise_multiplier"] is None:
        noise = f"{round_up(bound['noise_scale'])} times each σ"
    else:
        noise = f"σ = {round_up(bound['noise_multiplier'])}"
    return f"As DP-SGD, ε ≥ {round_down(bound['epsilon'])}: the run leaks at least like {noise}."


def bound_lines(report: Report) -> list[str]:
    """The main `further_bounds` as text, under what each assumes."""
    values = {bound["name"]: round_down(bound["value"]) for bound in further_bounds(report)}
    tightness = tightness_clause(report)
    mu = f"μ ≥ {values['mu_lower']} ({tightness})" if tightness else f"μ ≥ {values['mu_lower']}"
    lines = [
        f"Further lower bounds, with ε at δ = {report['delta']:g}.",
        "  If the scores are independent, each with "
        f"{confidence(1 - report['bounds_significance'])} confidence:",
        f"    As Gaussian DP, {mu}.",
    ]
    if not report["as_dp_sgd"]:
        lines.append(f"    If the curve is Gaussian, that is ε = {values['epsilon_if_gaussian']}.")
    if AS_DP_SGD in values:
        lines.append(f"    {_as_dp_sgd(report['as_dp_sgd'])}")
    if ANY_SHAPE in values:
        lines.append(f"    For a curve of any shape, ε ≥ {values[ANY_SHAPE]}.")
    fixed_sample = f"each with {confidence(CONFIDENCE)} confidence"
    lines += [
        f"  If the scores are independent and their number was fixed, {fixed_sample}:",
        f"    Clopper–Pearson: μ ≥ {values['clopper_pearson_mu']} and "
        f"ε ≥ {values['clopper_pearson_epsilon']}.",
        f"  If only membership was random, by the one-run bounds, {fixed_sample}:",
    ]
    if ONE_RUN in values:
        lines.append(f"    Steinke et al.: ε ≥ {values[ONE_RUN]}.")
    lines.append(
        f"    Mahloujifar et al.: μ ≥ {values['mahloujifar_mu']}. If the curve is Gaussian, that "
        f"is ε = {values['mahloujifar_epsilon']}."
    )
    return lines


def _listed(bounds: list[dict[str, Any]]) -> str:
    # Without their values, which stand elsewhere with their confidence and their assumptions.
    return "; ".join(dict.fromkeys(bound["label"] for bound in bounds))


def beyond_the_claim(report: Report) -> tuple[list[Note], list[Note]]:
    """Warnings and notes on the bounds that exceed a claim which was not rejected."""
    limits = {"mu": report["claim"]["central_mu"], "epsilon": report["claimed_epsilon"]}
    beyond = [
        bound
        for bound in report["bounds"]
        if bound["value"] > limits[bound["parameter"]] * (1 + _FLOAT_ERROR)
    ]
    gaussian = [
        bound for bound in beyond if bound["parameter"] == "mu" or bound["name"] in _CONVERTED
    ]
    notes = []
    if gaussian and not promises_mu(report):
        beyond = [bound for bound in beyond if bound not in gaussian]
        text = (
            f"Figures for a Gaussian curve lie beyond the claim ({_listed(gaussian)}). That is no "
            "violation, because the claim does not promise a curve of that shape."
        )
        notes.append(Note(text, "gaussian_figures"))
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
        f"The claim was not rejected, yet lower bounds lie beyond it ({_listed(beyond)}). {why} "
        "Treat the claim as in doubt, and audit again on fresh scores."
    )
    return [Note(warning, "bound_beyond_claim")], notes
