"""All that a report has to say, as text."""

from typing import Any

from fdp_torch.report import answers
from fdp_torch.report.attackers import independence_sentence, side_by_side, table_lines
from fdp_torch.report.bounds_text import audited_sentence, bound_lines
from fdp_torch.report.terminal import finding_lines
from fdp_torch.report.wording import (
    PASSIVE_SCORES,
    as_run_sentence,
    classifiers_sentence,
    evidence_sentence,
    percent,
    test_sentence,
    whole_run_lead,
)


def as_details(report: dict[str, Any]) -> str:
    """The lines for a document of `report.document.describe`."""
    lines = [f"Promised: {answers.promise(report)}", *finding_lines(report)]
    lines += [f"To mend {each['check']}: {each['remedy']}" for each in report["findings"]]
    lines += filter(None, [answers.one_person_sentences(report), test_sentence(report)])
    lines += filter(None, [classifiers_sentence(report)])
    if as_run := as_run_sentence(report):
        lines.append(as_run)
    if audited := report["audited"]:
        lines.append(f"{audited_sentence(report)} {audited['assumes']}")
    if evidence := evidence_sentence(report):
        lines.append(f"{whole_run_lead(report) if report['views'] else 'Evidence'}: {evidence}")
    if report["run"] and report["run"]["passive"]:
        lines.append(PASSIVE_SCORES)
    if report["bounds"]:
        lines += [*bound_lines(report), independence_sentence(report)]
        lines += table_lines(side_by_side(report))
    if report["run"] or report["claim"]:
        scope = " by any statistical test of the run" if report["run"] else ""
        lines.append(f"Significance: {percent(report['significance'])} for a false alarm{scope}.")
    notes = zip(report["notes"], report["note_kinds"], strict=True)
    lines += [f"Warning: {warning}" for warning in report["warnings"]]
    lines += [f"Note: {note}" for note, kind in notes if kind != "routine"]
    for status in ("failed", "passed"):
        if titles := [e["title"] for e in report.get("coverage", ()) if e["status"] == status]:
            lines.append(f"{status.capitalize()}: {'; '.join(titles)}.")
    lines += [f"Not tested: {entry}" for entry in report["not_tested"]]
    return "\n".join(lines)
