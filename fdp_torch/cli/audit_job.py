"""The work of ``fdp-audit``: test a claim on stored scores."""

import dataclasses
from pathlib import Path
from typing import Any

from fdp_torch.claims import AccountantClaim
from fdp_torch.cli.inputs import Scores, load_scores, sources
from fdp_torch.cli.options import make_claim, make_device, make_method
from fdp_torch.cli.runner import Job
from fdp_torch.errors import NO_VIOLATION, InputError
from fdp_torch.outside.stored_run import STORED, audit_stored_model, audits_beside
from fdp_torch.report.files import deliver, stored_report
from fdp_torch.results.run_report import RunReport
from fdp_torch.results.views import View
from fdp_torch.sequential.critical import simulated_on
from fdp_torch.sequential.result import AuditResult
from fdp_torch.sequential.stored import audit


def _holds_training_run(directory: Path) -> bool:
    """Whether fdp-train, or ``write_report`` on a monitor's report, has written there."""
    return (directory / "run.json").exists() or bool(stored_report(directory).get("run"))


def _audit(
    config: dict[str, Any], scores: Scores, settings: dict[str, Any]
) -> tuple[AuditResult | RunReport, list[RunReport | View]]:
    """The audit that gives the verdict, and for a run those of the other attackers."""
    sees = config["sees"]
    if sees not in list(STORED):
        raise InputError(f"sees must be one of {', '.join(STORED)}, not {sees!r}")
    if sees != "steps" and config["run"] is None:
        raise InputError(f"sees={sees} needs run=FOLDER; score files hold no model")
    if sees != "steps" and scores.is_unfinished:
        raise InputError(
            f"sees={sees} needs the final model, and the run in {config['run']} has not finished; "
            "leave out sees= to audit its steps so far"
        )
    result = audit(scores.in_scores, scores.out_scores, **settings)
    if config["run"] is not None:
        result = dataclasses.replace(result, membership="drawn", members_score_higher=True)
    if config["run"] is None or scores.is_unfinished:
        return dataclasses.replace(result, notes=scores.notes + result.notes), []
    directory = Path(str(config["run"]))
    others, failures = audits_beside(directory, sees, **settings)
    own = result if sees == "steps" else audit_stored_model(directory, sees, **settings)
    own = dataclasses.replace(own, notes=scores.notes + own.notes + failures)
    steps = View.of_monitor(scores.score, own if isinstance(own, AuditResult) else result)
    return own, [steps, *others]


def run(job: Job) -> int:
    config = job.config
    claim = make_claim(config["claim"], config["delta"])
    method = make_method(config["method"], config["classifier"])
    # A single audit runs on the CPU, so CUDA is started only on request.
    if config["device"] != "auto":
        method = simulated_on(method, make_device(config["device"]))
    scores = load_scores(config)
    if config["claim"]["kind"] == "accountant":
        if (claim := scores.accountant) is None:
            raise InputError("claim=accountant needs run=FOLDER; score files hold no accountant")
    elif config["claim"]["kind"] == "auto" and claim is None and config["run"] is not None:
        claim = scores.claim
        if claim is None:
            raise InputError(
                "the run was held to a function, which is not stored; give claim=function with "
                "claim.target again, or another claim"
            )
    if _holds_training_run(job.directory):
        raise InputError(
            f"{job.directory} holds a training run, whose report would be replaced; "
            "choose another output_dir"
        )
    settings = {key: config[key] for key in ("significance", "delta", "seed")}
    result, beside = _audit(config, scores, settings | {"claim": claim, "method": method})
    details = sources(config) | ({"sees": config["sees"]} if config["run"] is not None else {})
    delivery = deliver(
        result,
        job.directory,
        command=job.command,
        details=details,
        beside=beside,
        is_accounted=isinstance(claim, AccountantClaim) and claim == scores.accountant,
    )
    if delivery.failure or delivery.document["verdict"] == "violation":
        return delivery.status
    if config["claim"]["kind"] == "none":
        return NO_VIOLATION
    if claim is None:
        raise InputError(
            "no claim was tested; add claim.mu=… or claim.epsilon=…, or claim=none for the bounds"
        )
    if delivery.document["verdict"] == "inconclusive":
        raise InputError("the audit is inconclusive, for the reason above")
    return NO_VIOLATION
