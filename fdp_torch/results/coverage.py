"""Which kinds of fault a run was tested for, derived from what each check needed and got."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Literal

from fdp_torch.monitor.journal import Journal
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import KINDS
from fdp_torch.sequential.notes import Note

IN_THE_PROMISE = Gap.not_offered(
    "it was measured, and is held to the promise with the rest of the run", Code.HELD_TO_PROMISE
)
_BESIDE_THE_PROMISE = Gap.not_offered(
    "the run departs from textbook DP-SGD here, and is held to its promise instead",
    Code.HELD_TO_PROMISE,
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


@dataclass(frozen=True)
class Coverage:
    """One kind of fault. One that is not tested has a ``gap``."""

    check: str
    title: str
    status: Literal["passed", "failed", "not_tested"]
    gap: Gap | None = None

    @property
    def reason(self) -> str:
        """Why it was not tested, or what to do; empty if it was."""
        return self.gap.text if self.gap else ""

    def to_dict(self) -> dict[str, str | None]:
        code = self.gap.code.value if self.gap else None
        return {
            "check": self.check,
            "title": self.title,
            "status": self.status,
            "reason": self.reason,
            "code": code,
        }


def _first(gaps: list[Gap | None]) -> Gap | None:
    return next((gap for gap in gaps if gap and gap.blocks_pass), gaps[0])


def derive_coverage(
    journal: Journal, obstacles: Mapping[str, list[Gap | None]]
) -> tuple[Coverage, ...]:
    """The status of each kind, given the `obstacle` of every check that covers it."""
    entries = []
    for name, reasons in ((name, obstacles[name]) for name in KINDS if name in obstacles):
        reason = journal.untested.get(name) or (_first(reasons) if all(reasons) else None)
        if name in journal.departures:
            reason = _BESIDE_THE_PROMISE
        if name in journal.explained:
            cause = KINDS[journal.explained[name]].title.lower()
            reason = Gap.not_offered(
                f"the finding on {cause} hides it; mend that and run again", Code.HIDDEN
            )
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
        if entry.check in _NOISE_AND_CLIPPING and entry.gap and entry.gap.blocks_pass:
            return f'the check "{entry.title}" could not run: {entry.reason}'
    return None


def has_lost_the_sum(coverage: Iterable[Coverage]) -> bool:
    """Whether a check of what becomes of the clipped sum should have run, and could not."""
    return any(each.check in _ON_THE_SUM and each.gap and each.gap.blocks_pass for each in coverage)


def untested_topics(coverage: Iterable[Coverage]) -> list[str]:
    """The main things that a verdict takes on trust."""
    entries = {entry.check: entry for entry in coverage}
    untested = {
        check
        for check, entry in entries.items()
        if entry.gap and entry.gap.code is not Code.HELD_TO_PROMISE
    }
    return [topic for check, topic in TOPICS.items() if check in untested]


def untested_sentences(coverage: Iterable[Coverage]) -> list[str]:
    """One sentence for each reason."""
    titles: dict[str, list[str]] = {}
    for entry in coverage:
        if entry.status == "not_tested":
            titles.setdefault(entry.reason, []).append(entry.title)
    return [f"{'; '.join(names)}: {reason}." for reason, names in titles.items()]
