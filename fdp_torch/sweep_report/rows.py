"""A sweep as flat rows: one for each run, and one for each group's means."""

import csv
import io
from collections.abc import Sequence

from fdp_torch.storage.spreadsheet import as_cell
from fdp_torch.sweep_report.runs import Run, Value
from fdp_torch.sweep_report.sweep import Group, Sweep
from fdp_torch.sweep_report.swept import swept_names, typed_names

Row = dict[str, Value]
FORMAT_VERSION = 1


def setting_names(runs: Sequence[Run]) -> list[str]:
    """What any command set, what else tells the runs apart, and the seed."""
    finished = [run for run in runs if run.state == "finished"]
    return list(dict.fromkeys([*typed_names(runs), *swept_names(finished), "seed"]))


def run_rows(runs: Sequence[Run]) -> list[Row]:
    """All rows have the same keys, with None for what a run lacks."""
    names = setting_names(runs)
    metrics = dict.fromkeys(metric for run in runs for metric in run.metrics)
    rows = []
    for run in runs:
        row: Row = {"folder": run.folder, "state": run.state}
        row |= {name: run.value(name) for name in names if name not in row}
        row |= {metric: run.metrics.get(metric, row.get(metric)) for metric in metrics}
        rows.append(row | {"note": run.note})
    return rows


def _mean_row(group: Group) -> Row:
    row: Row = {"runs": len(group.runs), **group.settings}
    if group.runs[0].is_study:
        row["trials"] = group.trials
    else:
        row["violations"] = group.violations
    for metric, mean in group.means.items():
        low, high = mean.interval or (None, None)
        row |= {metric: mean.value, f"{metric}_low": low, f"{metric}_high": high}
    return row


def mean_rows(sweep: Sweep) -> list[Row]:
    return [_mean_row(group) for group in sweep.groups]


def as_csv(rows: Sequence[Row]) -> str:
    keys = list(dict.fromkeys(key for row in rows for key in row))
    text = io.StringIO()
    # The module quotes a carriage return in a cell only if the lines end in one, as they do here.
    writer = csv.writer(text)
    writer.writerow(["format_version", *map(as_cell, keys)])
    writer.writerows([FORMAT_VERSION, *(as_cell(row.get(key)) for key in keys)] for row in rows)
    return text.getvalue()
