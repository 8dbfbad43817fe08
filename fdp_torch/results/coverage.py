"""Which kinds of fault an audit has tested: what its tests said goes in, a table comes out.

A *gap* is the reason why something was not tested.
"""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Literal

from fdp_torch.results.causes import Diagnosis
from fdp_torch.results.evidence import Evidence
from fdp_torch.results.findings import Departure, Tested, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import KINDS

IN_THE_PROMISE = Gap.not_offered(
    "it was measured, and is held to the promise with the rest of the run", Code.HELD_TO_PROMISE
)
_DEPARTS = Gap.not_offered(
    "the run departs from textbook DP-SGD here, and is held to its promise instead",
    Code.HELD_TO_PROMISE,
)
# These say that one test could not be made, so another test of the same kind makes up for them.
# Every other gap says that something was seen and left open, and stands whatever else has passed.
_REPLACEABLE = frozenset(
    {
        Code.NOT_OFFERED,
        Code.NO_PROBE,
        Code.NEED_FAILED,
        Code.RUN_FAILED,
        Code.REFUSED,
        Code.TIMED_OUT,
        Code.NO_STEP,
        Code.NO_EFFECT,
        Code.NOT_REPEATABLE,
    }
)
# The main things that a verdict may have to take on trust.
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
        return {
            "check": self.check,
            "title": self.title,
            "status": self.status,
            "reason": self.reason,
            "code": self.gap.code.value if self.gap else None,
        }


def derive_coverage(evidence: Evidence, diagnosis: Diagnosis) -> tuple[Coverage, ...]:
    """The status of each kind of fault on which the ``evidence`` says anything."""
    failed = {finding.check for finding in diagnosis.causes}
    failed |= {each.kind for each in evidence.all_of(Untested) if each.gap.code is Code.FOUND_OTHER}
    tested = {each.kind for each in evidence.all_of(Tested)}
    gaps = standing_gaps(evidence)
    for name, cause in diagnosis.symptoms.items():
        if name == "promise":
            # Its cause is reported in its place, but it is broken all the same.
            failed.add(name)
        elif name in tested or name in gaps:
            gaps[name] = [_hidden_by(cause)]

    entries = []
    for name, kind in KINDS.items():
        if name in failed:
            entries.append(Coverage(name, kind.title, "failed"))
        elif name in gaps:
            entries.append(Coverage(name, kind.title, "not_tested", min(gaps[name], key=_urgency)))
        elif name in tested:
            entries.append(Coverage(name, kind.title, "passed"))
    return tuple(entries)


def standing_gaps(evidence: Evidence) -> dict[str, list[Gap]]:
    """The gaps of each kind of fault, without those that another test has made up for."""
    tested = {each.kind for each in evidence.all_of(Tested)}
    gaps: dict[str, list[Gap]] = {}
    for each in evidence.all_of(Untested):
        if each.kind not in tested or each.gap.code not in _REPLACEABLE:
            gaps.setdefault(each.kind, []).append(each.gap)
    for departure in evidence.all_of(Departure):
        gaps.setdefault(departure.check, []).append(_DEPARTS)
    return gaps


def _hidden_by(cause: str) -> Gap:
    title = KINDS[cause].title.lower()
    return Gap.not_offered(f"the finding on {title} hides it; mend that and run again", Code.HIDDEN)


def _urgency(gap: Gap) -> tuple[bool, bool, int, str]:
    """Of several gaps of one kind, the lowest is shown: one that blocks, then one that stands."""
    return not gap.blocks_pass, gap.code in _REPLACEABLE, list(Code).index(gap.code), gap.text


def untested_topics(coverage: Iterable[Coverage]) -> list[str]:
    """The `TOPICS` that a verdict takes on trust."""
    untested = {
        entry.check
        for entry in coverage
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
