"""All that a report has to say, as the text of ``details()`` and report.txt."""

from fdp_torch.report import answers, attackers, bounds_text, ledger, one_person, wording
from fdp_torch.report.metrics import Report
from fdp_torch.report.terminal import verdict_lines
from fdp_torch.sequential.notes import ROUTINE


def as_details(report: Report) -> str:
    """The lines for a document of `report.document.describe`."""
    lines = [*_answers(report), *ledger.table_lines(report), *_statistics(report), *_scope(report)]
    return "\n".join(filter(None, lines))


def _answers(report: Report) -> list[str | None]:
    audited = report["audited"]
    return [
        answers.promise_line(report),
        *verdict_lines(report, report["summary"]),
        *(f"Warning: {caution}" for caution in answers.cautions(report)),
        *(f"To mend {each['check']}: {each['remedy']}" for each in report["findings"]),
        wording.as_run_sentence(report),
        ledger.total_sentence(report),
        audited and f"{bounds_text.audited_sentence(report)} {audited['assumes']}",
        one_person.sentences(report),
        answers.who_may_see(report),
    ]


def _statistics(report: Report) -> list[str | None]:
    lines = [wording.test_sentence(report), wording.classifiers_sentence(report)]
    if evidence := wording.evidence_sentence(report):
        lead = wording.whole_run_lead(report) if report["views"] else "Evidence"
        lines.append(f"{lead}: {evidence}")
    if report["run"] and report["run"]["passive"] and report["run"]["canaries"]:
        lines.append(wording.PASSIVE_SCORES)
    if report["bounds"]:
        lines += attackers.comparison_lines(report) or bounds_text.bound_lines(report)
        lines.append(attackers.independence(report))
    if report["run"] or report["claim"]:
        scope = " by any statistical test of the run" if report["run"] else ""
        level = wording.percent(report["significance"])
        lines.append(f"Significance: {level} for a false alarm{scope}.")
    return lines


def _scope(report: Report) -> list[str]:
    lines = [f"Note: {note}" for note, kind in answers.other_notes(report) if kind != ROUTINE]
    for status in ("failed", "passed"):
        if titles := [each["title"] for each in report["coverage"] if each["status"] == status]:
            lines.append(f"{status.capitalize()}: {'; '.join(titles)}.")
    return lines + [f"Not tested: {entry}" for entry in report["not_tested"]]
