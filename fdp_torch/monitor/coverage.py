"""Which kinds of fault a run was tested for, derived from what each check needed and got."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from fdp_torch.monitor.checks.base import Check
from fdp_torch.monitor.findings import Journal
from fdp_torch.monitor.kinds import KINDS
from fdp_torch.sequential.notes import Note

_UNSEEN = "no step showed what this check needs"
IN_THE_PROMISE = "it was measured, and is held to the promise with the rest of the run"
_BESIDE_THE_PROMISE = (
    "the run departs from textbook DP-SGD here, and is held to its promise instead"
)
# Without these, nothing is known of what a step reveals.
_NOISE_AND_CLIPPING = (
    "no_noise",
    "noise_scale",
    "clipping",
    "clipping_not_per_record",
    "sensitivity",
)
_ON_THE_SUM = ("noise_depends_on_data", "applied_gradient")
SUM_NOT_FOLLOWED = Note(
    "A passive monitor's scores test the noise alone, and no direct check has tested what becomes "
    "of the clipped sum. With passive=False, the scores test that too.",
    "sum_not_followed",
)
TOPICS = {
    "noise_scale": "the noise",
    "clipping": "clipping",
    "sensitivity": "whether records affect each other",
    "sampling_rate": "sampling",
    "second_model": "what goes around the private step",
}


class Failure(str):
    """A reason that is no choice of the user's: a check should have run, and could not."""


@dataclass(frozen=True)
class Coverage:
    """One kind of fault. For one that is not tested, ``reason`` says why, or what to do."""

    check: str
    title: str
    status: Literal["passed", "failed", "not_tested"]
    reason: str = ""


def obstacle(check: type[Check], steps_seen: int, unmet: Mapping[str, str]) -> str | None:
    """Why this check vouches for nothing; None if it has had its look."""
    if missing := [unmet[need] for need in check.needs if need in unmet]:
        return missing[0]
    if steps_seen >= check.least_steps:
        return None
    return f"the check needs at least {check.least_steps} steps" if steps_seen else _UNSEEN


def _first(reasons: list[str | None]) -> str | None:
    return next((reason for reason in reasons if isinstance(reason, Failure)), reasons[0])


def derive_coverage(
    journal: Journal, obstacles: Mapping[str, list[str | None]]
) -> tuple[Coverage, ...]:
    """The status of each kind, given the `obstacle` of every check that covers it."""
    entries = []
    for name, reasons in ((name, obstacles[name]) for name in KINDS if name in obstacles):
        reason = journal.untested.get(name) or (_first(reasons) if all(reasons) else None)
        if name in journal.departures:
            reason = _BESIDE_THE_PROMISE
        if name in journal.explained:
            cause = KINDS[journal.explained[name]].title.lower()
            reason = f"the finding on {cause} hides it; mend that and run again"
        if journal.has_found(name) or (name == "promise" and name in journal.explained):
            entries.append(Coverage(name, KINDS[name].title, "failed"))
        elif reason:
            entries.append(Coverage(name, KINDS[name].title, "not_tested", reason))
        else:
            entries.append(Coverage(name, KINDS[name].title, "passed"))
    return tuple(entries)


def held_to_the_promise(coverage: Iterable[Coverage], *kinds: str) -> tuple[Coverage, ...]:
    """These ``kinds`` have not passed, since their checks do not apply to the run's mechanism."""
    return tuple(
        Coverage(entry.check, entry.title, "not_tested", IN_THE_PROMISE)
        if entry.check in kinds and entry.status != "failed"
        else entry
        for entry in coverage
    )


def failed_to_run(coverage: Iterable[Coverage]) -> str | None:
    """The doubt that a check of noise or clipping leaves by not running."""
    for entry in coverage:
        if entry.check in _NOISE_AND_CLIPPING and isinstance(entry.reason, Failure):
            return f'the check "{entry.title}" could not run: {entry.reason}'
    return None


def has_lost_the_sum(coverage: Iterable[Coverage]) -> bool:
    """Whether a check of what becomes of the clipped sum should have run, and could not."""
    return any(each.check in _ON_THE_SUM and isinstance(each.reason, Failure) for each in coverage)


def untested_topics(coverage: Iterable[Coverage]) -> list[str]:
    """The main things that a verdict takes on trust."""
    entries = {entry.check: entry for entry in coverage}
    untested = {
        check
        for check, entry in entries.items()
        if entry.status == "not_tested"
        and entry.reason not in (_BESIDE_THE_PROMISE, IN_THE_PROMISE)
    }
    return [topic for check, topic in TOPICS.items() if check in untested]


def untested_sentences(coverage: Iterable[Coverage]) -> list[str]:
    """One sentence for each reason."""
    titles: dict[str, list[str]] = {}
    for entry in coverage:
        if entry.status == "not_tested":
            titles.setdefault(entry.reason, []).append(entry.title)
    return [f"{'; '.join(names)}: {reason}." for reason, names in titles.items()]
