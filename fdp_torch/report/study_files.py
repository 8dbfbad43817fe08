"""The files of a finished study. docs/studies.md describes them."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from fdp_torch.report.study_figures import claims_figure, power_figure, save_figure
from fdp_torch.report.study_text import study_table
from fdp_torch.runtime.console import show
from fdp_torch.storage.atomic import write_atomically, write_json
from fdp_torch.storage.result_folder import first_bytes, save_result
from fdp_torch.studies.result import StudyResult

SUMMARY_VERSION = 2
TRIALS_VERSION = 1
_FILES = ("claims.png", "power.png", "trials.csv", "summary.json")
# How the files of every release begin.
_SIGNATURES = {
    "summary.json": rb'\{\s*"format_version": \d+,\s*"rejection_rate": ',
    "trials.csv": rb"trial,claim,violated,samples_used,",
}


def summary(result: StudyResult, command: str | None = None) -> dict[str, Any]:
    """The content of summary.json. Its top-level figures are averages over all claims."""
    settings = result.settings
    return {
        "format_version": SUMMARY_VERSION,
        "rejection_rate": float(result.violated.mean()),
        "mean_samples": float(result.samples_used.mean()),
        **settings,
        "claims": [
            claim | result.statistics(index) for index, claim in enumerate(settings["claims"])
        ],
        "warnings": result.all_warnings(),
        "command": command,
        "critical_value": result.critical_value,
    }


def trials_csv(result: StudyResult) -> str:
    """A row for each trial of each claim."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        ["trial", "claim", "violated", "samples_used", *result.evidence, "format_version"]
    )
    for claim, label in enumerate(result.labels):
        # A spreadsheet would run such a label as a formula.
        shown = f"'{label}" if label.startswith(tuple("=+-@\t\r")) else label
        for trial in range(result.trials):
            outcome = int(result.violated[trial, claim]), result.samples_used[trial, claim]
            evidence = (f"{values[trial, claim]:.6g}" for values in result.evidence.values())
            writer.writerow([trial, shown, *outcome, *evidence, TRIALS_VERSION])
    return text.getvalue()


def deliver_study(result: StudyResult, directory: Path, command: str) -> None:
    """Print the table and save the files, each even if the other fails. Only saving raises."""

    def write(folder: Path) -> None:
        write_atomically(folder / "trials.csv", trials_csv(result))
        write_json(folder / "summary.json", summary(result, command))
        save_figure(power_figure(result), folder / "power.png")
        save_figure(claims_figure(result), folder / "claims.png")

    show(study_table(result))
    folder = save_result(directory, _FILES, write, _belongs_to_a_study)
    show(f"Wrote {', '.join(reversed(_FILES))} to {folder}")


def _belongs_to_a_study(path: Path) -> bool:
    if path.name in _SIGNATURES:
        return re.match(_SIGNATURES[path.name], first_bytes(path)) is not None
    # A study always has both pictures.
    return any(_belongs_to_a_study(path.with_name(name)) for name in _SIGNATURES)
