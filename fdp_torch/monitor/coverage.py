"""Which kinds of fault a run was tested for, derived from what each check needed and got."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from fdp_torch.monitor.checks.base import Check
from fdp_torch.monitor.findings import Journal
from fdp_torch.monitor.kinds import KINDS

_UNSEEN = "no step showed what this check needs"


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


def derive_coverage(
    journal: Journal, obstacles: Mapping[str, list[str | None]]
) -> tuple[Coverage, ...]:
    """The status of each kind, given the :func:`obstacle` of every check that covers it."""
    entries = []
    for name, reasons in ((name, obstacles[name]) for name in KINDS if name in obstacles):
        reason = journal.untested.get(name) or (reasons[0] if all(reasons) else None)
        if name in journal.explained:
            cause = KINDS[journal.explained[name]].title.lower()
            reason = f"the finding on {cause} hides it; mend that and run again"
        if journal.has_found(name):
            entries.append(Coverage(name, KINDS[name].title, "failed"))
        elif reason:
            entries.append(Coverage(name, KINDS[name].title, "not_tested", reason))
        else:
            entries.append(Coverage(name, KINDS[name].title, "passed"))
    return tuple(entries)


def untested_sentences(coverage: Iterable[Coverage]) -> list[str]:
    """One sentence for each reason."""
    titles: dict[str, list[str]] = {}
    for entry in coverage:
        if entry.status == "not_tested":
            titles.setdefault(entry.reason, []).append(entry.title)
    return [f"{'; '.join(names)}: {reason}." for reason, names in titles.items()]
