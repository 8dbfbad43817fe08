"""A report in a few plain lines: what was promised, whether it held, and what to do next."""

from typing import Any

from fdp_torch.report import answers
from fdp_torch.report.bounds_text import audited_sentence
from fdp_torch.report.wording import as_run_sentence, at_step, classifiers_sentence
from fdp_torch.sequential.participants import is_own_classifier

# A report with nothing to say stays within these, with a line to spare for a command's own.
_MOST_LINES, _MOST_CHARACTERS = 9, 700
_MORE = "report.details(), or report.txt, has the rest."


def finding_lines(report: dict[str, Any]) -> list[str]:
    """The verdict, and each finding with its name."""
    findings = report["findings"]
    lines = [report["summary"] + "".join(f" [{each['check']}]" for each in findings[:1])]
    lines += [f"Also{at_step(report, f)}: {f['message']}. [{f['check']}]" for f in findings[1:]]
    return lines + [
        f"Accepted: {each['message']}. [{each['check']}] Reason: {each['reason']}"
        for each in report.get("accepted", ())
    ]


def _untested(report: dict[str, Any]) -> list[str]:
    topics = answers.untested_topics(report)
    shown = [topic for k, topic in enumerate(topics) if len("; ".join(topics[: k + 1])) < 170]
    more = f"; and {len(topics) - len(shown)} more" * (len(topics) > len(shown))
    return [f"Not tested: {'; '.join(shown)}{more}."] if shown else []


def as_text(report: dict[str, Any]) -> str:
    """The lines for a document of `report.document.describe`."""
    head = [f"Promised: {answers.promise(report)}", *finding_lines(report)]
    if (
        report["verdict"] == "no_violation"
        and report.get("taken_on_trust")
        and not report["accepted"]
    ):
        # The line on what was not tested names it.
        head[1] = "No violation found in what was tested. That is no proof of privacy."
    head += filter(None, [as_run_sentence(report), audited_sentence(report)])
    if (classifiers := classifiers_sentence(report)) and is_own_classifier(report["method"]):
        head.append(classifiers)
    head += [f"Warning: {warning}" for warning in report["warnings"]]
    tail = [*_untested(report), f"Next: {answers.next_step(report)}"]
    kinds = zip(report["notes"], report["note_kinds"], strict=True)
    notes = [f"Note: {note}" for note, kind in kinds if kind != "routine"]
    # Beside a finding or a warning there is no limit to keep.
    is_clean = report["verdict"] == "no_violation" and not report["warnings"]
    for count in range(len(notes), -1, -1):
        left = len(notes) - count
        more = f"{left} more note{'s' * (left > 1)}: {_MORE}" if left else _MORE
        lines = [*head, *notes[:count], *tail, more]
        if not is_clean or (len(lines) <= _MOST_LINES and len("".join(lines)) <= _MOST_CHARACTERS):
            break
    return "\n".join(lines)
