"""A study in words, and its table for the terminal."""

from typing import Any

from fdp_torch.runtime.console import aligned
from fdp_torch.runtime.rounding import round_down, round_up
from fdp_torch.sequential.participants import classifiers_of, is_own_classifier
from fdp_torch.storage.earlier_options import flattened
from fdp_torch.studies.outcomes import TrialOutcomes

_TESTS = {"apt": "APT", "betting": "Betting", "combined": "APT and betting together"}


def _with_arguments(name: str, arguments: dict[str, Any]) -> str:
    listed = ", ".join(f"{key}={value}" for key, value in arguments.items())
    return f"{name} ({listed})" if listed else name


def describe_mechanism(settings: dict[str, Any]) -> str:
    """Such as ``gaussian (mu=1)``."""
    mechanism = settings["mechanism"]
    if mechanism["name"] == "function":
        return _with_arguments(mechanism["target"], mechanism.get("parameters", {}))
    if mechanism["name"] == "batch":
        return f"{mechanism['audits']:,} rows of {mechanism['pairs']:,} given pairs"
    if mechanism["name"] == "resample":
        return (
            f"{mechanism['in_scores']:,} in-scores and {mechanism['out_scores']:,} out-scores, "
            f"resampled {'with' if mechanism['replace'] else 'without'} replacement"
        )
    options = ", ".join(f"{key}={value:g}" for key, value in mechanism.items() if key != "name")
    return f"{mechanism['name']} ({options})"


def _is_helped(method: dict[str, Any]) -> bool:
    """Whether built-in classifiers take part beside the user's own."""
    return is_own_classifier(method) and len(classifiers_of(method)) > 1


def describe_method(settings: dict[str, Any]) -> str:
    method = settings["method"]
    test = _TESTS[method["name"]]
    if method["classifier"] == "auto":
        return test
    classifier = _with_arguments(f"{method['classifier']} classifier", method.get("arguments", {}))
    helpers = " and built-in ones" if _is_helped(method) else ""
    return f"{test} with the {classifier}{helpers}"


def percent(rate: float) -> str:
    """A rate that reads 0% or 100% only if it is that.

    >>> percent(0.0523), percent(1.0), percent(0.9998)
    ('5.2%', '100%', '99.98%')
    """
    if rate in (0, 1):
        return f"{rate:.0%}"
    digits = 1
    while round(100 * rate, digits) in (0, 100):
        digits += 1
    return f"{rate:.{digits}%}"


def _interval(low: float, high: float) -> str:
    return f"{round_down(100 * low, decimals=1)}% to {round_up(100 * high, decimals=1)}%"


def table_rows(result: TrialOutcomes) -> list[list[str]]:
    """The titles, and then a row for each claim."""
    rows = [["Claim", "Rejected", "95% interval", "Mean pairs", "SD", "Median"]]
    for claim, label in enumerate(result.labels):
        found = result.statistics(claim)
        interval = _interval(*found["rejection_interval"])
        pairs = (f"{found[f'{name}_samples']:,.0f}" for name in ("mean", "sd", "median"))
        rows.append([label, percent(found["rejection_rate"]), interval, *pairs])
    return rows


def head_lines(result: TrialOutcomes) -> list[str]:
    settings = result.settings
    return [
        f"Mechanism: {describe_mechanism(settings)}",
        f"Test: {describe_method(settings)}, at significance {settings['significance']:g}",
        f"Classifiers: {'; '.join(result.classifiers)}",
        f"Trials: {result.trials:,}, of at most {settings['max_pairs']:,} pairs, "
        f"seed {settings['seed']}",
    ]


def notes(result: TrialOutcomes) -> list[str]:
    lines = []
    if not result.violated.all():
        lines.append("A trial that never rejects counts with its full length.")
    if result.settings["mechanism"]["name"] == "resample":
        lines.append("Resampling shows how audits of these scores vary. It adds no evidence.")
    if _is_helped(result.settings["method"]):
        lines.append(
            "The built-in classifiers may have earned these rejections. To test yours alone, use "
            "method=betting method.parametric=false, or in Python Betting(parametric=False)."
        )
    return lines + [f"Warning: {text}" for text in result.all_warnings()]


def study_table(result: TrialOutcomes) -> str:
    return "\n".join([*head_lines(result), "", *aligned(table_rows(result)), "", *notes(result)])


def one_line(result: TrialOutcomes) -> str:
    rates = [percent(float(rate)) for rate in sorted(result.violated.mean(axis=0))]
    if len(rates) == 1:
        return f"{rates[0]} of {result.trials:,} trials rejected {result.labels[0]}"
    return f"{len(rates)} claims, rejected in {rates[0]} to {rates[-1]} of {result.trials:,} trials"


def study_details(result: TrialOutcomes) -> str:
    length = result.settings["max_pairs"]
    marks = [10**power for power in range(1, len(str(length - 1)))] + [length]
    rows = [["Rejected by pair", *(f"{mark:,}" for mark in marks)]]
    for claim, label in enumerate(result.labels):
        rows.append([label, *map(percent, result.rejected_by(marks, claim))])
    settings = flattened({key: value for key, value in result.settings.items() if key != "claims"})
    if result.critical_value is not None:
        settings |= flattened({"critical_value": result.critical_value})
    listed = [f"{name}={value}" for name, value in settings.items()]
    return "\n".join([study_table(result), "", *aligned(rows), "", *listed])
