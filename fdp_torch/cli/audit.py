"""``fdp-audit``: test a claim on stored scores."""

import dataclasses

import torch

from fdp_torch.cli.inputs import load_scores, sources
from fdp_torch.cli.options import make_claim, make_device, make_method
from fdp_torch.cli.runner import NO_VIOLATION, VIOLATION, Job, run_command
from fdp_torch.errors import InputError
from fdp_torch.report.document import describe
from fdp_torch.report.files import write_report
from fdp_torch.report.terminal import as_text
from fdp_torch.sequential.stored import audit
from fdp_torch.storage import run_scores
from fdp_torch.storage.atomic import exclusive_directory


def run(job: Job) -> int:
    config = job.config
    claim, device = make_claim(config["claim"]), make_device(config["device"])
    method = make_method(config["method"], config["classifier"])
    scores = load_scores(config)
    if config["claim"]["kind"] == "accountant":
        if (claim := scores.accountant) is None:
            raise InputError("claim=accountant needs run=FOLDER; score files hold no accountant")
    elif config["claim"]["kind"] == "auto":
        claim = claim or scores.claim
    if any((job.directory / name).exists() for name in ("run.json", run_scores.FILE_NAME)):
        raise InputError(
            f"{job.directory} holds a training run, whose report would be replaced; "
            "choose another output_dir"
        )
    result = audit(
        torch.as_tensor(scores.in_scores, device=device),
        scores.out_scores,
        claim=claim,
        method=method,
        significance=config["significance"],
        delta=config["delta"],
        seed=config["seed"],
    )
    result = dataclasses.replace(result, notes=scores.notes + result.notes)
    with exclusive_directory(job.directory):
        write_report(result, job.directory, command=job.command, details=sources(config))
    print(as_text(describe(result)))
    print(f"Files: report.html, report.json and curve.png in {job.directory}")
    return VIOLATION if result.violated else NO_VIOLATION


def main() -> None:
    run_command("audit", run)
