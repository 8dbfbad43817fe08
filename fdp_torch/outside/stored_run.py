"""Audits of the model that ``fdp-train`` left in a run directory.

A finished run stores its first and last weights, and its outputs or scores on any canary records.
From those, an attacker who never saw the steps is audited without training again.
"""

from pathlib import Path
from typing import Any

from fdp_torch.canaries.final_weights import weight_scores
from fdp_torch.canaries.records import planting_file
from fdp_torch.errors import InputError
from fdp_torch.outside.canary_attacks import Scored, notes_on
from fdp_torch.outside.canary_scores import scorer_for
from fdp_torch.outside.planted import Planted
from fdp_torch.outside.trained import judge_model
from fdp_torch.results.run_report import RunReport
from fdp_torch.results.views import SEES, Sees
from fdp_torch.storage import run_weights

# The attackers whose scores a run's files hold.
STORED: tuple[Sees, ...] = ("steps", "weights", "outputs")


def audit_stored_model(directory: Path, sees: Sees, claim: object, **settings: Any) -> RunReport:
    """Audit a run's final weights, or its outputs.

    Args:
        directory: the run's folder.
        sees: "weights" or "outputs".
        claim: anything that a Promise takes.
        settings: the method, significance, delta and seed, as ``fdp.audit`` takes them.
    """
    run = run_weights.read_run_weights(directory)
    if sees == "weights":
        initial = list(run.initial.values())
        final = list(run.final.values())
        scores = weight_scores([part.numel() for part in final], run.coordinates, initial, final)
        return judge_model({sees: scores}, run.member, claim, settings)
    file = directory / planting_file.FILE_NAME
    if run.record_outputs is not None:
        return Planted.load(file).audit(run.record_outputs, claim=claim, **settings)
    if not file.exists():
        raise InputError(
            f"the run in {directory} planted no canary records, so its outputs cannot be audited; "
            "train with records.canaries=4000"
        )
    planting = planting_file.read_planted(file)
    if run.record_scores is None or run.record_scores.shape != planting.member.shape:
        raise InputError(
            f"the run in {directory} has no scores of its canary records; its training may have "
            "diverged"
        )
    scored = Scored(run.record_scores, scorer_for(planting, None, has_references=False))
    notes = notes_on(planting, scored, settings["delta"])
    return judge_model({sees: scored.scores}, planting.member, claim, settings, notes)


def audits_beside(
    directory: Path, own: Sees, claim: object, **settings: Any
) -> tuple[list[RunReport], tuple[str, ...]]:
    """The audits but ``own`` that a run's files allow, and a note for each that failed.

    They only stand beside a verdict, so a failure must not cost that verdict's report.
    """
    files: dict[Sees, str] = {"weights": run_weights.FILE_NAME, "outputs": planting_file.FILE_NAME}
    reports = []
    notes = []
    for sees, name in files.items():
        if sees != own and (directory / name).exists():
            try:
                reports.append(audit_stored_model(directory, sees, claim, **settings))
            except InputError as error:
                notes.append(f"There is no audit of {SEES[sees]}: {error}.")
    return reports, tuple(notes)
