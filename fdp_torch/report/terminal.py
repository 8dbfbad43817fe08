"""A report in a few plain lines."""

from typing import Any

from fdp_torch.report.wording import evidence_sentence, percent, whole_run_lead

# Said of every stored audit, so it is left to the files.
_ROUTINE = "The scores were shuffled"


def as_text(report: dict[str, Any]) -> str:
    """The lines for a document of :func:`~fdp_torch.report.document.describe`."""
    lines = [report["summary"]]
    lines += [f"Also at step {f['step']}: {f['message']}." for f in report["findings"][1:]]
    if evidence := evidence_sentence(report):
        lines.append(f"{whole_run_lead(report) if report['run'] else 'Evidence'}: {evidence}")
    if report["bounds"]:
        tightness = report["tightness"]
        share = "" if tightness is None else f" ({tightness:.0%} of the claimed μ)"
        lines.append(
            f"Lower bounds, each at {percent(1 - report['bounds_significance'])} confidence: "
            f"μ ≥ {report['mu_lower']:.3f}{share}; "
            f"ε ≥ {report['epsilon_lower']:.2f} at δ = {report['delta']:g}."
        )
    if report["run"] or report["claim"]:
        scope = " anywhere in the run" if report["run"] else ""
        lines.append(f"Significance: {percent(report['significance'])} for a false alarm{scope}.")
    for label, key in (("Warning", "warnings"), ("Note", "notes"), ("Not tested", "not_tested")):
        lines += [f"{label}: {entry}" for entry in report[key] if not entry.startswith(_ROUTINE)]
    return "\n".join(lines)
