"""Single runs as text: those that need a look, and all of them."""

from collections.abc import Sequence

from fdp_torch.sweep_report.captions import count_of_runs, left_out_in_words
from fdp_torch.sweep_report.columns import HEADINGS, Column, metric_column, setting_column
from fdp_torch.sweep_report.intervals import Mean
from fdp_torch.sweep_report.runs import Run, shown
from fdp_torch.sweep_report.sweep import Sweep
from fdp_torch.sweep_report.swept import typed_names


def violations(sweep: Sweep) -> list[Run]:
    """Also the unfinished runs that have a finding already."""
    return [run for run in sweep.runs if run.metrics.get("verdict") == "violation"]


def headline(sweep: Sweep) -> str:
    counted = len(sweep.counted)
    sentences = [f"Counted: {count_of_runs(counted)}."]
    if sweep.left_out:
        sentences.append(f"Not counted: {left_out_in_words(sweep)}.")
    if found := violations(sweep):
        sentences.insert(0, f"A violation was found in {count_of_runs(len(found))}.")
    elif counted and all(run.metrics.get("verdict") == "no_violation" for run in sweep.counted):
        sentences.append("No violation was found in the counted runs.")
    return " ".join(sentences)


def _telling_names(sweep: Sweep) -> list[str]:
    """The settings by which the user knows a run."""
    typed = [
        name for name in typed_names(sweep.runs) if len({run.value(name) for run in sweep.runs}) > 1
    ]
    return list(dict.fromkeys([*sweep.swept, *typed]))


def notes_on(sweep: Sweep, runs: Sequence[Run]) -> list[Column]:
    """Each run's settings, and what became of it."""
    names = _telling_names(sweep)
    settings = [" ".join(f"{name}={shown(run.value(name))}" for name in names) for run in runs]
    return [
        Column("Settings", settings, is_numeric=False),
        Column("State", [run.state for run in runs], is_numeric=False),
        Column("Why", [run.note or "" for run in runs], is_numeric=False),
    ]


def results_of(sweep: Sweep) -> list[Column]:
    """A row for each counted run."""
    runs = sweep.counted
    columns = [
        setting_column(name, [run.value(name) for run in runs]) for name in _telling_names(sweep)
    ]
    for metric in filter(sweep.has, HEADINGS):
        numbers = [run.number(metric) for run in runs]
        means = [None if number is None else Mean(number) for number in numbers]
        columns.append(metric_column(sweep, metric, means))
    return columns
