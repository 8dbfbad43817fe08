"""What a reader must know to quote the table or the figure, in plain sentences."""

from collections import Counter
from collections.abc import Iterable

from fdp_torch.sweep_report.runs import Run
from fdp_torch.sweep_report.sweep import Sweep


def count_of_runs(count: int) -> str:
    return "1 run" if count == 1 else f"{count:,} runs"


def _either(words: Iterable[str]) -> str:
    return " or ".join(dict.fromkeys(words))


def _percent(share: float) -> str:
    return f"{100 * share:.6g}%"


def confidence_of(sweep: Sweep) -> str:
    """Such as "95%". The runs of an earlier release have their bound at another level."""
    levels = sorted(run.audited.confidence for run in sweep.counted if run.audited)
    return _either(map(_percent, levels))


def _bound_sentences(sweep: Sweep) -> list[str]:
    bounds = [run.audited for run in sweep.counted if run.audited]
    kinds = Counter(
        f"{bound.label}, at {_percent(bound.confidence)} confidence and δ = {bound.delta:g}"
        for bound in bounds
    )
    assumptions = {bound.label: bound.assumes for bound in bounds}
    if not kinds:
        return []
    if len(kinds) == 1:
        lead = f"Each run's audited ε is a lower bound on its ε {next(iter(kinds))}."
        return [lead, *assumptions.values()]
    listed = "; ".join(f"{kind} ({count_of_runs(count)})" for kind, count in kinds.items())
    return [
        f"Each run's audited ε is a lower bound on its ε, but not all are alike: {listed}.",
        *(f"The bound {label}: {assumes}" for label, assumes in assumptions.items()),
    ]


def _averaged(sweep: Sweep) -> str:
    return " and ".join(["seeds", *sweep.averaged[1:]])


def _training_sentences(sweep: Sweep, intervals: str) -> list[str]:
    sentences = _bound_sentences(sweep)
    if all(len(group.runs) == 1 for group in sweep.groups):
        sentences.append("Each setting has one run, so there are no intervals.")
    else:
        sentences.append(
            f"Values are means over {_averaged(sweep)}, and {intervals} 95% Student's t intervals "
            "of those means."
        )
    if violations := sum(group.violations for group in sweep.groups):
        sentences.append(f"The audit found a violation in {count_of_runs(violations)}.")
    if stopped := sum(map(_stopped_early, sweep.counted)):
        sentences.append(f"The means include {count_of_runs(stopped)} that stopped early.")
    return sentences


def _stopped_early(run: Run) -> bool:
    return (run.number("steps") or 0) < (run.number("planned_steps") or 0)


def _study_sentences(sweep: Sweep, intervals: str) -> list[str]:
    levels = _either(str(run.value("significance")) for run in sweep.counted)
    return [
        f"Each trial is one audit at significance {levels}, and the trials of all "
        f"{_averaged(sweep)} are pooled.",
        f"The {intervals} 95% intervals: Wilson's for the share of trials that rejected the claim, "
        "and Student's t for the mean number of pairs.",
        "A trial that never rejects counts with its full length.",
    ]


def _caption(sweep: Sweep, lead: str, intervals: str) -> str:
    describe = _study_sentences if sweep.is_of_studies else _training_sentences
    sentences = [lead, *describe(sweep, intervals)]
    if sweep.left_out:
        sentences.append(f"Not counted: {left_out_in_words(sweep)}.")
    return " ".join(sentences)


def why_left_out(run: Run) -> str:
    if run.state != "finished":
        return run.state
    if run.metrics.get("verdict") == "inconclusive":
        return "inconclusive"
    return "repeated" if run.is_study or run.audited or run.metrics["findings"] else "unscored"


def left_out_in_words(sweep: Sweep) -> str:
    """Such as "1 failed run and 2 unfinished runs"."""
    reasons = Counter(map(why_left_out, sweep.left_out))
    return " and ".join(
        count_of_runs(count).replace(" ", f" {reason} ") for reason, count in reasons.items()
    )


def _subject(sweep: Sweep) -> str:
    if sweep.is_of_studies:
        return "How often and how soon the audit rejects"
    subject = (
        f"Audited against {sweep.claim_word} ε" if sweep.has("claimed_epsilon") else "Audited ε"
    )
    return f"{subject}, and test accuracy" if sweep.has("test_accuracy") else subject


def table_caption(sweep: Sweep) -> str:
    if not sweep.groups:
        return f"No run has a result yet: {left_out_in_words(sweep)}."
    intervals = "brackets and ± give" if sweep.is_of_studies else "± gives"
    return _caption(sweep, f"{_subject(sweep)}.", intervals)


def figure_caption(sweep: Sweep) -> str:
    return _caption(sweep, f"{_subject(sweep)}.", "bars are")
