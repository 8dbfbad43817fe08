"""The files of a finished study. docs/formats.md describes them."""

import csv
import io
import re
from pathlib import Path
from typing import Any

from fdp_torch.errors import InputError
from fdp_torch.runtime.console import show
from fdp_torch.storage.atomic import read_json, write_atomically, write_json
from fdp_torch.storage.result_folder import first_bytes, save_result
from fdp_torch.storage.run_settings import without
from fdp_torch.storage.spreadsheet import as_cell
from fdp_torch.studies.figures import claims_figure, power_figure, save_figure
from fdp_torch.studies.outcomes import STATISTICS, TrialOutcomes
from fdp_torch.studies.text import study_table

SUMMARY_VERSION = 2
TRIALS_VERSION = 1
_FILES = ("claims.png", "power.png", "trials.csv", "summary.json")
_SETTINGS = (
    "mechanism",
    "claims",
    "method",
    "significance",
    "trials",
    "max_pairs",
    "seed",
    "device",
    "versions",
)
# How the files of every release begin.
_SIGNATURES = {
    "summary.json": rb'\{\s*"format_version": \d+,\s*"rejection_rate": ',
    "trials.csv": rb"trial,claim,violated,samples_used,",
}


def summary(result: TrialOutcomes, command: str | None = None) -> dict[str, Any]:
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
        "classifiers": result.classifiers,
    }


def trials_csv(result: TrialOutcomes) -> str:
    """A row for each trial of each claim."""
    text = io.StringIO()
    writer = csv.writer(text, lineterminator="\n")
    writer.writerow(
        ["trial", "claim", "violated", "samples_used", *result.evidence, "format_version"]
    )
    for claim, label in enumerate(result.labels):
        for trial in range(result.trials):
            outcome = int(result.violated[trial, claim]), result.samples_used[trial, claim]
            evidence = (f"{values[trial, claim]:.6g}" for values in result.evidence.values())
            writer.writerow([trial, as_cell(label), *outcome, *evidence, TRIALS_VERSION])
    return text.getvalue()


def stored_settings(directory: Path) -> dict[str, Any] | None:
    """`Study.settings` of the summary in this folder; None if it holds none that is whole."""
    try:
        stored = read_json(directory / "summary.json", SUMMARY_VERSION, _SETTINGS)
        claims = [without(claim, STATISTICS) for claim in stored["claims"]]
        if not isinstance(stored["versions"]["fdp_torch"], str):
            return None
    except (InputError, TypeError, KeyError):
        return None
    return {key: stored[key] for key in _SETTINGS} | {"claims": claims}


def save_study(result: TrialOutcomes, directory: Path, command: str | None = None) -> Path:
    """Save the files, all or none, and return the folder that holds them."""

    def write(folder: Path) -> None:
        write_atomically(folder / "trials.csv", trials_csv(result))
        write_json(folder / "summary.json", summary(result, command))
        save_figure(power_figure(result), folder / "power.png")
        save_figure(claims_figure(result), folder / "claims.png")

    return save_result(directory, _FILES, write, _belongs_to_a_study)


def deliver_study(result: TrialOutcomes, directory: Path, command: str) -> None:
    """Print the table and save the files, each even if the other fails. Only saving raises."""
    show(study_table(result))
    folder = save_study(result, directory, command)
    show(f"Wrote {', '.join(reversed(_FILES))} to {folder}")


def _belongs_to_a_study(path: Path) -> bool:
    if path.name in _SIGNATURES:
        return re.match(_SIGNATURES[path.name], first_bytes(path)) is not None
    # A study always has both pictures.
    return any(_belongs_to_a_study(path.with_name(name)) for name in _SIGNATURES)
