"""A report in a few plain lines."""

from typing import Any

from fdp_torch.report.attackers import independence_sentence, side_by_side, table_lines
from fdp_torch.report.bounds_text import bound_lines
from fdp_torch.report.wording import (
    as_run_sentence,
    at_step,
    evidence_sentence,
    percent,
    whole_run_lead,
)


def as_text(report: dict[str, Any]) -> str:
    """The lines for a document of :func:`~fdp_torch.report.document.describe`."""
    lines = [report["summary"]]
    for number, finding in enumerate(report["findings"]):
        if number:
            lines.append(f"Also{at_step(report, finding)}: {finding['message']}.")
        if finding.get("remedy"):
            lines.append(f"  To mend it: {finding['remedy']}")
    if as_run := as_run_sentence(report):
        lines.append(as_run)
    if evidence := evidence_sentence(report):
        lines.append(f"{whole_run_lead(report) if report['views'] else 'Evidence'}: {evidence}")
    if report["bounds"]:
        lines += [*bound_lines(report), independence_sentence(report)]
        lines += table_lines(side_by_side(report))
    if report["run"] or report["claim"]:
        scope = " anywhere in the run" if report["run"] else ""
        lines.append(f"Significance: {percent(report['significance'])} for a false alarm{scope}.")
    notes = zip(report["notes"], report["note_kinds"], strict=True)
    lines += [f"Warning: {warning}" for warning in report["warnings"]]
    lines += [f"Note: {note}" for note, kind in notes if kind != "routine"]
    for status in ("failed", "passed"):
        if titles := [e["title"] for e in report.get("coverage", ()) if e["status"] == status]:
            lines.append(f"{status.capitalize()}: {'; '.join(titles)}.")
    lines += [f"Not tested: {entry}" for entry in report["not_tested"]]
    return "\n".join(lines)
