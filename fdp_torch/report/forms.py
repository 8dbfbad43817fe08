"""The forms in which a result shows itself, through the methods of `Presented`."""

from collections.abc import Iterable

from fdp_torch.report.audited import audited_by
from fdp_torch.report.details import as_details
from fdp_torch.report.document import describe
from fdp_torch.report.metrics import metrics_of
from fdp_torch.report.terminal import as_text
from fdp_torch.report.wording import confidence
from fdp_torch.results.coverage import Coverage
from fdp_torch.results.kinds import KINDS
from fdp_torch.results.run_report import RunReport, unmet_requirements
from fdp_torch.runtime.rounding import round_down
from fdp_torch.sequential.presented import Metrics
from fdp_torch.sequential.result import AuditResult


def one_line(result: AuditResult | RunReport) -> str:
    verdict = result.verdict.replace("no_violation", "no violation found")
    if isinstance(result, RunReport) and result.findings:
        verdict += f" [{result.findings[0].check}]"
    if not (audited := audited_by(result)):
        return verdict
    bound = f"ε ≥ {round_down(audited.epsilon)} {audited.label}"
    return f"{verdict}, audited {bound} at {confidence(audited.confidence)}"


def text(result: AuditResult | RunReport) -> str:
    return as_text(describe(result), rest="report.details()")


def why_it_fails(result: AuditResult | RunReport, require: str | Iterable[str]) -> str | None:
    """The message of a gate that ``result`` does not pass; None if it passes."""
    # An audit of plain scores makes this one test.
    coverage = [Coverage("whole_run", KINDS["whole_run"].title, "passed")]
    if isinstance(result, RunReport):
        coverage = list(result.coverage)
    unmet = [f"Not passed: {gap.text}." for gap in unmet_requirements(require, coverage)]
    if result.verdict == "no_violation":
        return "\n".join([*unmet, text(result)]) if unmet else None
    # The verdict goes first, since a test runner's summary shows one line.
    promised, verdict, *rest = text(result).splitlines()
    return "\n".join([verdict, promised, *rest, *unmet])


def details(result: AuditResult | RunReport) -> str:
    return as_details(describe(result))


def metrics(result: AuditResult | RunReport) -> Metrics:
    return metrics_of(describe(result))


def notebook_html(result: AuditResult | RunReport) -> str:
    # Imported here, so that printing a result does not wait for matplotlib.
    from fdp_torch.report.page import as_notebook_cell

    return as_notebook_cell(describe(result))
