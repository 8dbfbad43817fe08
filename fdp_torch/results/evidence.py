"""All that an audit has gathered, as plain frozen data. Audits write it, and `decide` reads it."""

from dataclasses import dataclass, field, replace
from typing import Any, TypeVar

from fdp_torch.accounting.ledger import Release
from fdp_torch.claims import Claim
from fdp_torch.claims.accountant import History
from fdp_torch.results.findings import Finding, Statement, Untested
from fdp_torch.results.gaps import Gap
from fdp_torch.results.views import View
from fdp_torch.sequential.notes import Note


@dataclass(frozen=True)
class Sensitivity:
    """Measured: in each of these steps, one record could move the sum by so many clipping norms.

    Attributes:
        release: of several releases, the place in the ledger of the one whose steps these are.
    """

    by_step: tuple[tuple[int, float], ...]
    release: int | None = None


@dataclass(frozen=True)
class Suspect:
    """A cause that is named only if the promise is broken. It decides nothing itself.

    Attributes:
        hides: the kinds of fault that cannot be cleared once it is named.
    """

    cause: Finding
    hides: tuple[Untested, ...] = ()


@dataclass(frozen=True)
class Withheld:
    """A violation of its own, such as another training's, that is reported only if no other is."""

    finding: Finding


@dataclass(frozen=True)
class FurtherClaim:
    """Stated by the user beside the promise, such as the curve of an accountant stepped by hand.

    Attributes:
        kind: the kind of finding to make if the run breaks it.
        source: who states it, as in "its accountant has".
    """

    claim: Claim
    kind: str
    source: str


# A `Gap` by itself concerns the whole audit, and not one kind of fault.
Fact = Statement | Gap | Sensitivity | Suspect | Withheld | FurtherClaim
_Fact = TypeVar("_Fact")


@dataclass(frozen=True, kw_only=True)
class MonitorLog:
    """How a monitor went about its audit. Reports show it, and no verdict depends on it."""

    settings: dict[str, Any] = field(default_factory=dict)
    budget: dict[str, float] = field(default_factory=dict)
    looks: tuple[dict[str, Any], ...] = ()
    timeline: tuple[dict[str, float], ...] = ()
    one_step_pairs: int | None = None


@dataclass(frozen=True, kw_only=True, eq=False)
class Evidence:
    """What was measured (``releases``, ``views``), what was stated, and what is unknown (gaps).

    Attributes:
        releases: each series of noised values that was measured, such as one training's gradients.
        statements: what the tests have said, in any order.
        views: the canary test of each attacker, the main one first.
        accounted: the (σ, rate, steps) that the run would have if it were DP-SGD as it says.
        is_inferred: whether the releases were inferred from the weights alone, and not watched.
        unseen: what no test of this audit looks at.
        steps: the steps that were seen.
        delta: the δ of every ε, unless the promise has its own.
        significance: the chance of any false alarm.
        seeded_noise: whether the noise was seen to follow a fixed seed.
    """

    releases: tuple[Release, ...] = ()
    statements: tuple[Fact, ...] = ()
    views: tuple[View, ...] = ()
    accounted: History = ()
    is_inferred: bool = False
    unseen: tuple[Note, ...] = ()
    steps: int = 0
    delta: float = 1e-5
    significance: float = 0.05
    seeded_noise: bool = False
    log: MonitorLog = field(default_factory=MonitorLog)

    def all_of(self, kind: type[_Fact]) -> list[_Fact]:
        """The statements of exactly this type, so that a `Departure` is not yet a `Finding`."""
        return [each for each in self.statements if isinstance(each, kind) and type(each) is kind]

    def adding(self, *statements: Fact) -> "Evidence":
        return replace(self, statements=(*self.statements, *statements))
