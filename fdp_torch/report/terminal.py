"""A report in a few plain lines: what was promised, whether it held, and what to do next."""

from fdp_torch.report import answers, ledger, wording
from fdp_torch.report.bounds_text import audited_sentence
from fdp_torch.report.metrics import Report
from fdp_torch.sequential.notes import ROUTINE
from fdp_torch.sequential.participants import is_own_classifier

# A pass drops harmless notes to stay within these, with a line to spare for a command's own.
_MOST_LINES = 8
_MOST_CHARACTERS = 650
_MOST_TOPIC_CHARACTERS = 170


def verdict_lines(report: Report, verdict: str) -> list[str]:
    """The sentence ``verdict``, and then each further finding or reason against a pass."""
    findings = report["findings"]
    lines = [f"{verdict} [{findings[0]['check']}]" if findings else verdict]
    for finding in findings[1:]:
        step = wording.at_step(report, finding)
        lines.append(f"Also{step}: {finding['message']}. [{finding['check']}]")
    lines += wording.further_doubts(report)
    for finding in report.get("accepted", ()):
        name = f"[{finding['check']}]"
        lines.append(f"Accepted: {finding['message']}. {name} Reason: {finding['reason']}")
    return lines


def untested_line(report: Report) -> str | None:
    """The topics that were not tested, the main ones first, as far as they fit a line or two."""
    topics = answers.untested_topics(report)
    if not topics:
        return None
    shown = list(topics)
    while len(shown) > 1 and len("; ".join(shown)) >= _MOST_TOPIC_CHARACTERS:
        shown.pop()
    if len(shown) < len(topics):
        shown.append(f"and {len(topics) - len(shown)} more")
    return f"Not tested: {'; '.join(shown)}."


def _head(report: Report) -> list[str]:
    lines = [answers.promise_line(report)]
    lines += verdict_lines(report, wording.short_verdict(report))
    lines += [f"Warning: {caution}" for caution in answers.cautions(report)]
    figures = [
        wording.as_run_sentence(report),
        ledger.total_sentence(report),
        audited_sentence(report),
    ]
    lines += filter(None, figures)
    classifiers = wording.classifiers_sentence(report)
    if classifiers and is_own_classifier(report["method"]):
        lines.append(classifiers)
    return lines


def as_text(report: Report, rest: str | None = None) -> str:
    """The lines for a document of `report.document.describe`.

    Args:
        rest: where the reader finds all else, such as "report.txt". With None no note is left out.
    """
    head = _head(report)
    tail = [*filter(None, [untested_line(report)]), f"Next: {answers.next_step(report)}"]
    notes = [(note, kind) for note, kind in answers.other_notes(report) if kind != ROUTINE]
    droppable = []
    if rest and report["verdict"] == "no_violation" and not answers.cautions(report):
        droppable = [entry for entry in notes if entry[1] in answers.HARMLESS]

    dropped = 0
    while True:
        lines = [*head, *(f"Note: {note}" for note, _ in notes), *tail]
        fits = len(lines) <= _MOST_LINES and len("".join(lines)) <= _MOST_CHARACTERS
        if fits or not droppable:
            break
        notes.remove(droppable.pop())
        dropped += 1
    if dropped:
        lines.append(f"{wording.counted(dropped, 'more note')}: {rest} has the rest.")
    elif rest:
        lines.append(f"{rest} has the rest.")
    return "\n".join(lines)
