"""Delivering a report: its verdict on the terminal, and its files in a folder."""

import json
import logging
import os
import re
import sys
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any, TextIO

from fdp_torch.errors import BAD_INPUT, NO_VIOLATION, VIOLATION, InputError
from fdp_torch.report.details import as_details
from fdp_torch.report.document import describe
from fdp_torch.report.metrics import tested_claim
from fdp_torch.report.records import csv_files
from fdp_torch.report.terminal import as_text
from fdp_torch.results.run_report import RunReport
from fdp_torch.results.views import View
from fdp_torch.runtime.console import show
from fdp_torch.runtime.masking import mask_secrets
from fdp_torch.sequential.result import AuditResult
from fdp_torch.storage.atomic import write_atomically, write_json
from fdp_torch.storage.result_folder import first_bytes, save_result
from fdp_torch.storage.run_scores import RunScores, read_run_scores, write_run_scores

_log = logging.getLogger("fdp_torch")
_FILES = (
    "scores.npz",
    "records.csv",
    "classes.csv",
    "curve.png",
    "report.html",
    "report.txt",
    "report.json",
)
# How the files of every release begin.
_SIGNATURES = {
    "records.csv": rb"format_version,side,index,score,false_positive_rate\n",
    "classes.csv": rb"format_version,class,members,others,auc,tpr_at_0.001,",
    "report.html": rb'<!doctype html>.*<meta name="generator" content="fdp-torch ',
    "report.txt": rb"(Promised|Accounted): ",
    "report.json": rb'\{\s*"format_version": \d+,\s*"verdict": ',
}


@dataclass(frozen=True)
class Delivery:
    """What became of a report.

    Attributes:
        document: the content of report.json.
        folder: where its files are; None if none were written.
        failure: why they could not be written.
    """

    document: dict[str, Any]
    folder: Path | None = None
    failure: str | None = None

    @property
    def status(self) -> int:
        """A command's exit status. A violation counts, whatever else went wrong."""
        if self.document["verdict"] == "violation":
            return VIOLATION
        if self.failure or self.document["verdict"] == "inconclusive":
            return BAD_INPUT
        return NO_VIOLATION


def deliver(
    result: AuditResult | RunReport,
    directory: str | os.PathLike[str] | None,
    *,
    command: str | None = None,
    details: Mapping[str, Any] | None = None,
    beside: Sequence[RunReport | View] = (),
    scores: bool | None = None,
    stream: TextIO | None = None,
    owns_folder: bool = False,
    is_accounted: bool = False,
) -> Delivery:
    """Print the verdict and save the files, each even if the other fails. Neither failure raises.

    The first six arguments are those of `write_report`.

    Args:
        directory: None only prints.
        stream: where to print; by default stdout.
        owns_folder: the caller has claimed the folder, so a file there that has the name of one of
            ours is ours, even if it is damaged beyond recognition.
        is_accounted: the claim is a stored run's own accounting, which nobody has promised.
    """
    document = _document(result, command, details, beside)
    if is_accounted:
        document["claim_source"] = "accounted"
    show(as_text(document, rest=None if directory is None else "report.txt"), stream)
    if directory is None:
        return Delivery(document)
    try:
        folder = _save(result, document, Path(directory), scores, owns_folder=owns_folder)
    except Exception as error:  # After a callback, the user's script has yet to save its model.
        cause = str(error) if isinstance(error, InputError) else repr(error)
        failure = f"the report was not saved: {cause}"
        show(f"error: {failure}", sys.stderr)
        return Delivery(document, failure=failure)
    show(f"The full report is in {folder / 'report.html'}", stream)
    return Delivery(document, folder)


def write_report(
    result: AuditResult | RunReport,
    directory: str | os.PathLike[str],
    *,
    command: str | None = None,
    details: Mapping[str, Any] | None = None,
    beside: Sequence[RunReport | View] = (),
    scores: bool | None = None,
) -> dict[str, Any]:
    """Write report.html, report.txt, report.json and curve.png: all of them, or on an error none.

    A run also gets scores.npz, so that ``fdp-audit run=DIRECTORY`` can test other claims. A
    report of `audit_model` gets records.csv and classes.csv, with a row for each record and class.
    Nothing is overwritten. An earlier report moves to ``earlier_results/N``, and if a file of your
    own has one of these names, the report goes to the subfolder ``fdp_results``.

    Args:
        command: the line that repeats the audit.
        details: numbers or text to list with the settings.
        beside: audits of the same run's final weights or outputs, to show side by side. They do
            not change the verdict.
        scores: whether to write scores.npz. By default a passive run gets none, since its model
            may be released and the scores give some of its noise away.

    Returns:
        The content of report.json.
    """
    document = _document(result, command, details, beside)
    folder = _save(result, document, Path(directory), scores, owns_folder=False)
    if folder != Path(directory):
        _log.warning(
            "the report is in %s, since other files in %s have its names", folder, directory
        )
    return document


def _document(
    result: AuditResult | RunReport,
    command: str | None,
    details: Mapping[str, Any] | None,
    beside: Sequence[RunReport | View],
) -> dict[str, Any]:
    if isinstance(result, AuditResult) and not (result.samples_available or result.dependence):
        raise InputError("there is nothing to report yet: the audit has been given no scores")
    listed = {
        str(key): value if isinstance(value, int | float | None) else mask_secrets(str(value))
        for key, value in (details or {}).items()
    }
    masked = command and mask_secrets(command)
    return describe(result, beside) | {"command": masked, "details": listed}


def _save(
    result: AuditResult | RunReport,
    document: dict[str, Any],
    folder: Path,
    scores: bool | None,
    *,
    owns_folder: bool,
) -> Path:
    def is_ours(path: Path) -> bool:
        return owns_folder or _belongs_to_a_report(path)

    return save_result(folder, _FILES, partial(_write_files, result, document, scores), is_ours)


def _write_files(
    result: AuditResult | RunReport, document: dict[str, Any], scores: bool | None, folder: Path
) -> None:
    # Imported here, so that importing the library does not wait for matplotlib.
    from fdp_torch.report import figures, page

    run = document["run"]
    if scores is None:
        scores = not (run and run["passive"])
    if scores and run and isinstance(result, RunReport) and result.whole_run:
        about = {"claim": tested_claim(document) or None, "findings": document["findings"]}
        about |= {"history": run["accounted"], "score": run["score"]}
        audited = result.whole_run
        write_run_scores(
            folder, RunScores(audited.in_scores.numpy(), audited.out_scores.numpy(), about)
        )
    if isinstance(result, RunReport) and result.records:
        for name, text in csv_files(result.records).items():
            # They tell who is a member, and who is easiest to find.
            write_atomically(folder / name, text, private=True)
    if "plots" in document:
        write_atomically(folder / "curve.png", figures.render(figures.draw_curves, document, "png"))
    write_atomically(folder / "report.html", page.as_html(document))
    write_atomically(folder / "report.txt", as_details(document) + "\n")
    write_json(folder / "report.json", document)


def stored_report(folder: Path) -> dict[str, Any]:
    """The content of the folder's report.json; empty if that is missing, damaged or not ours."""
    path = folder / "report.json"
    try:
        return json.loads(path.read_bytes()) if _belongs_to_a_report(path) else {}
    except (OSError, ValueError):
        return {}


def _belongs_to_a_report(path: Path) -> bool:
    if path.name in _SIGNATURES:
        return re.match(_SIGNATURES[path.name], first_bytes(path), re.DOTALL) is not None
    report = stored_report(path.parent)
    if path.name == "curve.png":
        return "plots" in report
    try:
        read_run_scores(path.parent)
    except InputError:
        return False
    # Beside an audit of scores, they are its input.
    return bool(report.get("run"))
