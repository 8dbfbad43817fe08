"""What a reader who is no specialist asks of a report, answered in a sentence each."""

from fdp_torch.claims.promise import change_in_words
from fdp_torch.report.metrics import Report, claim_source
from fdp_torch.results.coverage import TOPICS
from fdp_torch.results.kinds import AROUND_THE_STEP, BUFFERS, KINDS, PREPROCESSING
from fdp_torch.runtime.rounding import round_nearest, round_up
from fdp_torch.sequential.notes import EARLIER_FINDING, ROUTINE, UNFINISHED_RUN

_UNSEEN = {
    AROUND_THE_STEP: "other models and schedules",
    BUFFERS: "saved buffers",
    PREPROCESSING: "preprocessing",
    "later_steps": "later steps",
    "earlier_steps": "earlier steps",
    "saved_logs": "saved logs and copies of the data",
    "identifiers": "the records' identifiers",
    "beyond_twins": "late leaks around the step",
}
# The kinds of note that qualify the verdict, so that they stand beside it as warnings do.
_CAUTIONS = (EARLIER_FINDING, UNFINISHED_RUN)
# The kinds of note that cast no doubt on anything. A note of any other kind is always printed.
HARMLESS = frozenset(
    {
        ROUTINE,
        "accumulated_batches",
        "data_file",
        "excess_noise",
        "gaussian_figures",
        "grad_scaler",
        "lower_is_member",
        "mechanism",
        "over_accounting",
        "post_processing",
        "seed",
        "unequal_sides",
    }
)
_SOURCES: dict[str | None, str] = {
    "target": " (the noise's target)",
    "asked": " (as the script read it)",
}
# How each command takes a promise.
_OPTIONS = {
    "fdp-watch": "--epsilon and --delta",
    "fdp-train": "privacy.target_epsilon",
    "fdp-audit": "claim.epsilon",
}
_KEEP_PRIVATE = "The verdict may be shared. Keep the rest of this report as private as the data."


def promise_word(report: Report) -> str:
    """What the claim's ε is called. One that nobody has stated is no promise."""
    return "Accounted" if claim_source(report) == "accounted" else "Promised"


def promise_line(report: Report) -> str:
    return f"{promise_word(report)}: {promise(report)}"


def promise(report: Report) -> str:
    """ε, δ, the unit and the neighbours, and how to state a promise if there is none."""
    if "label" not in (report["claim"] or {}):
        return "no ε was tested."
    amount = _amount(report)
    if "neighbours" not in report:
        return f"{amount}, between the two sets of scores."
    text = f"{amount}, for {change_in_words(report['neighbours'], report['unit'] == 'user')}."
    if claim_source(report) != "accounted":
        return text
    words = (report.get("command") or "").split()
    option = next((_OPTIONS[word] for word in words if word in _OPTIONS), "claim=(ε, δ)")
    return f"{text} To test a target, give {option}."


def _amount(report: Report) -> str:
    claim = report["claim"]
    source = claim_source(report)
    if claim["kind"] != "approx_dp":
        amount = f"ε = {round_up(report['claimed_epsilon'])} at δ = {report['delta']:g}"
        return amount if source == "accounted" else f"{amount} ({claim['label']})"
    epsilon = f"{claim['epsilon']:g}"
    if source == "asked":
        # It quotes the script, and bounds nothing.
        epsilon = round_nearest(claim["epsilon"])
    elif source == "accounted":
        epsilon = round_up(claim["epsilon"])
    return f"ε = {epsilon} at δ = {claim['delta']:g}{_SOURCES.get(source, '')}"


def cautions(report: Report) -> list[str]:
    """The warnings, and the notes that qualify the verdict."""
    kinds = zip(report["notes"], report["note_kinds"], strict=True)
    return [*(note for note, kind in kinds if kind in _CAUTIONS), *report["warnings"]]


def other_notes(report: Report) -> list[tuple[str, str]]:
    """Each note that is not among the `cautions`, with its kind."""
    kinds = zip(report["notes"], report["note_kinds"], strict=True)
    return [(note, kind) for note, kind in kinds if kind not in _CAUTIONS]


def untested_topics(report: Report) -> list[str]:
    """A few words for each thing that was not tested."""
    kinds = [each["check"] for each in report["coverage"] if each["status"] == "not_tested"]
    topics = [name for kind, name in TOPICS.items() if kind in kinds]
    titles = (KINDS[kind].title for kind in kinds if kind not in TOPICS)
    topics += [title[0].lower() + title[1:] for title in titles]
    topics += [_UNSEEN[kind] for kind in report.get("unseen_kinds", ()) if kind in _UNSEEN]
    if report["unseen"] and (report["views"] or "records" in report) and not report["run"]:
        topics.append("what this kind of audit cannot see")
    if report["unseen"] and not topics:
        return ["tuning and the seed's secrecy"]
    return topics


def who_may_see(report: Report) -> str:
    """What may be handed on, of the model and of the report."""
    if not report["run"]:
        return _KEEP_PRIVATE
    if not report["run"]["passive"]:
        return f"Canaries changed this model, so it is not for release. {_KEEP_PRIVATE}"
    return f"The monitor only watched, and left the model as it was. {_KEEP_PRIVATE}"


def entry(check: str) -> str:
    """Where the manual explains a kind of finding."""
    return f"docs/findings.md#{check}"


def next_step(report: Report) -> str:
    """One piece of advice, on the gravest thing that the report names."""
    return _on_a_fault(report) or _on_a_doubt(report) or _on_a_pass(report)


def _on_a_fault(report: Report) -> str | None:
    if findings := report["findings"]:
        return f"{findings[0]['remedy']} See {entry(findings[0]['check'])}."
    if EARLIER_FINDING in report["note_kinds"]:
        return "Mend the fault that the monitor found, and train again."
    if report["verdict"] != "violation":
        return None
    if report["membership"] == "assumed":
        return (
            "Check that members and others come from one distribution. If they do, add noise, or "
            "promise no more than the scores allow."
        )
    return "Add noise, or promise no more than the scores allow."


def _on_a_doubt(report: Report) -> str | None:
    if "diverged" in report["warning_kinds"]:
        return "Find out why the training diverged, as with too high a learning rate. Audit again."
    if report["claim"] is None and report["method"] is not None and not report["run"]:
        return "Give a claim, such as claim.mu=1 or claim=(ε, δ), to have it tested."
    if report["verdict"] == "inconclusive":
        return "Mend what the verdict names, and audit again. Until then the promise is untested."
    if report["warnings"]:
        return "Look into the warning, which may be a violation."
    if UNFINISHED_RUN in report["note_kinds"]:
        return "Audit the run again once it has finished."
    if report.get("accepted"):
        return "Mend what was accepted, or state it wherever you state the promise."
    return None


def _on_a_pass(report: Report) -> str:
    run = report["run"]
    unseen = report.get("unseen_kinds", ())
    if run and not run["passive"]:
        return "Canaries changed this model, so do not release it. Watch the real run passively."
    if run and AROUND_THE_STEP in unseen:
        return "Run the script under fdp-watch, which tests more."
    if PREPROCESSING in unseen:
        return "If anything is fitted on the data before training, test it with audit_pipeline."
    if not HARMLESS.issuperset(report["note_kinds"]):
        return "Check that the notes are as you expect. More samples would find a smaller fault."
    return "Nothing that was tested needs mending. More samples would find a smaller fault."
