"""The table of means as text, which the terminal, the page and the LaTeX table all show."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from fdp_torch.runtime.rounding import round_down, round_nearest, round_up
from fdp_torch.sweep_report.intervals import Mean
from fdp_torch.sweep_report.runs import Value, is_number, shown
from fdp_torch.sweep_report.sweep import Sweep

HEADINGS = {
    "claimed_epsilon": "{claimed} ε",
    "audited_epsilon": "Audited ε",
    "test_accuracy": "Accuracy (%)",
    "rejection_rate": "Rejected (%)",
    "mean_samples": "Mean pairs",
}
IN_PERCENT = ("test_accuracy", "rejection_rate")
_SETTINGS = {
    "privacy.target_epsilon": "Target ε",
    "privacy.noise_multiplier": "Noise multiplier σ",
    "privacy.max_grad_norm": "Clipping norm",
    "training.learning_rate": "Learning rate",
    "training.batch_size": "Batch size",
    "training.steps": "Steps",
    "claim.epsilon": "Claimed ε",
    "claim.mu": "Claimed μ",
    "mechanism.mu": "True μ",
    "model._target_": "Model",
    "data._target_": "Data",
    "optimizer._target_": "Optimizer",
}
_DECIMALS = {"claimed_epsilon": 2, "audited_epsilon": 2}
_ROUNDING = {"claimed_epsilon": round_up, "audited_epsilon": round_down}


@dataclass(frozen=True)
class Column:
    heading: str
    cells: list[str]
    is_numeric: bool = True


def heading_of(setting: str) -> str:
    """Our common options in a paper's words, and any other by its name."""
    return _SETTINGS.get(setting, setting)


def _decimals(metric: str, means: list[Mean]) -> int:
    """Enough that the column's largest value has two digits."""
    usual = _DECIMALS.get(metric, 1)
    largest = max((mean.value for mean in means if math.isfinite(mean.value)), default=0)
    if metric in IN_PERCENT or largest <= 0:
        return usual
    return max(usual, 1 - math.floor(math.log10(largest)))


def _cell(metric: str, mean: Mean | None, decimals: int) -> str:
    scale = 100 if metric in IN_PERCENT else 1

    def number(value: float, rounding: Callable[..., str]) -> str:
        if math.isinf(value):
            return "∞"
        return f"{float(rounding(scale * value, decimals=decimals)):,.{decimals}f}"

    if mean is None:
        return "–"
    value = number(mean.value, _ROUNDING.get(metric, round_nearest))
    if mean.interval is None or (metric == "claimed_epsilon" and not mean.margin):
        return value
    if metric == "rejection_rate":
        # Wilson's interval does not lie evenly around the rate.
        low, high = mean.interval
        return f"{value} [{number(low, round_down)}, {number(high, round_up)}]"
    return f"{value} ± {number(mean.margin, round_nearest)}"


def setting_column(name: str, values: list[Value]) -> Column:
    return Column(heading_of(name), list(map(shown, values)), all(map(is_number, values)))


def metric_column(sweep: Sweep, metric: str, means: list[Mean | None]) -> Column:
    heading = HEADINGS[metric].format(claimed=sweep.claim_word.capitalize())
    decimals = _decimals(metric, [mean for mean in means if mean])
    return Column(heading, [_cell(metric, mean, decimals) for mean in means])


def columns_of(sweep: Sweep) -> list[Column]:
    """The swept settings, how many runs each row stands for, and their means."""
    groups = sweep.groups
    columns = [
        setting_column(name, [group.settings[name] for group in groups]) for name in sweep.swept
    ]
    columns.append(Column("Runs", [f"{len(group.runs):,}" for group in groups]))
    if sweep.is_of_studies:
        columns.append(Column("Trials", [f"{group.trials:,}" for group in groups]))
    for metric in filter(sweep.has, HEADINGS):
        columns.append(metric_column(sweep, metric, [group.means.get(metric) for group in groups]))
    if any(group.violations for group in groups):
        columns.append(Column("Violations", [f"{group.violations:,}" for group in groups]))
    return columns


def rows_of(columns: list[Column]) -> list[tuple[str, ...]]:
    return list(zip(*(column.cells for column in columns), strict=True))
