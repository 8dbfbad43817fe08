"""The public names. The package imports this module when one of them is first used."""

from fdp_torch.adapters.loop.monitor import LoopMonitor
from fdp_torch.adapters.opacus.attach import attach
from fdp_torch.adapters.opacus.monitor import Monitor
from fdp_torch.canaries.scoring import StepScores
from fdp_torch.claims import (
    AccountantClaim,
    ApproxDP,
    Claim,
    FunctionClaim,
    GaussianDP,
    LaplaceDP,
    TableClaim,
)
from fdp_torch.claims.promise import Promise
from fdp_torch.errors import InputError, LevelWarning
from fdp_torch.monitor.planning import plan
from fdp_torch.outside.membership.audit import audit_model
from fdp_torch.outside.plant import plant
from fdp_torch.outside.planted import Planted
from fdp_torch.outside.trainer import audit_trainer
from fdp_torch.outside.weights import audit_weights
from fdp_torch.report.files import write_report
from fdp_torch.results.findings import Finding
from fdp_torch.results.run_report import RunReport
from fdp_torch.sequential.apt import Apt
from fdp_torch.sequential.betting import Betting
from fdp_torch.sequential.black_box import audit_mechanism
from fdp_torch.sequential.classifiers import Classifier, GaussianClassifier
from fdp_torch.sequential.combined import Combined
from fdp_torch.sequential.critical import critical_value
from fdp_torch.sequential.kde import KdeClassifier
from fdp_torch.sequential.result import AuditResult
from fdp_torch.sequential.stored import audit
from fdp_torch.sequential.streaming import Auditor
from fdp_torch.storage.step_scores import read_step_scores
from fdp_torch.studies.api import study
from fdp_torch.studies.result import StudyResult
from fdp_torch.sweep_report.collect import collect
from fdp_torch.version import __version__
from fdp_torch.watch.pipeline import audit_pipeline

__all__ = [
    "AccountantClaim",
    "ApproxDP",
    "Apt",
    "AuditResult",
    "Auditor",
    "Betting",
    "Claim",
    "Classifier",
    "Combined",
    "Finding",
    "FunctionClaim",
    "GaussianClassifier",
    "GaussianDP",
    "InputError",
    "KdeClassifier",
    "LaplaceDP",
    "LevelWarning",
    "LoopMonitor",
    "Monitor",
    "Planted",
    "Promise",
    "RunReport",
    "StepScores",
    "StudyResult",
    "TableClaim",
    "__version__",
    "attach",
    "audit",
    "audit_mechanism",
    "audit_model",
    "audit_pipeline",
    "audit_trainer",
    "audit_weights",
    "collect",
    "critical_value",
    "plan",
    "plant",
    "read_step_scores",
    "study",
    "write_report",
]
