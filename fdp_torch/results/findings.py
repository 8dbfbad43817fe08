"""What a test can say: a finding, a remark, or whether it has tested a kind of fault."""

import traceback
from dataclasses import asdict, dataclass, field
from typing import Any

from fdp_torch.errors import CannotTestError, log_caught
from fdp_torch.results.gaps import Gap, GapError
from fdp_torch.results.kinds import KINDS
from fdp_torch.runtime.user_line import Line, line_of_error

# A direct check's rank is its place in the list of checks. The tests that only show an effect,
# and name no cause, come after them all.
RANK_OF_ONE_STEP = 100
RANK_OF_SUSPECT = 200
RANK_OF_SCORES = 300


@dataclass(frozen=True)
class Finding:
    """A violation: the ``check`` that found it, the logical ``step`` (from 1), and plain words.

    Attributes:
        replay: for a finding on neighbouring batches, the two batches and their distance.
        remedy: how such a bug is usually mended.
        reach: how many times the clipping norm a record was seen to move a sum, where measured.
        rank: orders the findings of one step. The one that names the narrowest cause is lowest.
        release: of several releases, the place in the ledger of the one that ``step`` counts in.
    """

    check: str
    step: int
    message: str
    replay: dict[str, Any] | None = field(default=None, hash=False)
    remedy: str = field(default="", compare=False, repr=False)
    reach: float | None = field(default=None, compare=False, repr=False)
    rank: int = field(default=0, compare=False, repr=False)
    release: int | None = field(default=None, repr=False)

    def __post_init__(self) -> None:
        if not self.remedy and self.check in KINDS:
            object.__setattr__(self, "remedy", KINDS[self.check].remedy)

    def to_dict(self) -> dict[str, Any]:
        """As a report stores it."""
        return {name: value for name, value in asdict(self).items() if name != "rank"}


class Departure(Finding):
    """A way in which a run is not textbook DP-SGD. It is a finding if the promise rests on that."""

    def as_finding(self) -> Finding:
        return Finding(**vars(self))


@dataclass(frozen=True)
class Remark:
    """Something odd that is no violation.

    A ``warning`` may be one, but was not shown to be. Beside it, no ε is called proved.
    """

    kind: str
    message: str
    warning: bool = False


@dataclass(frozen=True)
class Tested:
    """A test of this ``kind`` of fault ran, took effect and could have failed."""

    kind: str


@dataclass(frozen=True)
class Untested:
    """A check could not judge this ``kind`` of fault."""

    kind: str
    gap: Gap


Statement = Finding | Remark | Tested | Untested


def summarise(error: BaseException) -> str:
    """An exception in a few words. Its own message may quote a record, so it is left out."""
    if isinstance(error, CannotTestError):
        return str(error)
    log_caught(error)
    line = line_of_error(error)
    if line is None and (frames := traceback.extract_tb(error.__traceback__)):
        line = Line(frames[-1].filename, frames[-1].lineno or 0, frames[-1].name)
    if line is None:
        return type(error).__name__
    return f"{type(error).__name__} in {line.function}, {line}"


def gap_of(error: BaseException) -> Gap:
    """The gap that a test leaves by raising ``error``."""
    return error.gap if isinstance(error, GapError) else Gap.failed(summarise(error))
