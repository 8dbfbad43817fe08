"""What checks have to say, and the journal that keeps it."""

import logging
from dataclasses import dataclass, field
from typing import Any

from fdp_torch.monitor.kinds import KINDS
from fdp_torch.storage.stateful import Stateful

_log = logging.getLogger("fdp_torch")


@dataclass(frozen=True)
class Finding:
    """A violation: the ``check`` that found it, the logical ``step`` (from 1), and plain words.

    Attributes:
        replay: for a finding on neighbouring batches, the two batches and their distance.
    """

    check: str
    step: int
    message: str
    replay: dict[str, Any] | None = field(default=None, hash=False)

    @property
    def remedy(self) -> str:
        """How such a bug is usually mended."""
        return KINDS[self.check].remedy if self.check in KINDS else ""


@dataclass(frozen=True)
class Remark:
    """Something odd that is no violation. A ``warning`` may be one, but was not shown to be."""

    kind: str
    message: str
    warning: bool = False


@dataclass(frozen=True)
class Untested:
    """A check could not judge this ``kind`` of fault; ``reason`` says why, or what to do."""

    kind: str
    reason: str


Statement = Finding | Remark | Untested


def summarise(error: Exception) -> str:
    """An exception in one short line."""
    line = str(error).strip().partition("\n")[0]
    return f"{type(error).__name__}: {line:.200}"


class Journal(Stateful):
    """Keeps the first statement of each kind, so that a lasting fault is reported once.

    Attributes:
        step: the logical steps so far.
        explained: kinds whose check fired, each with the earlier finding that accounts for it.
    """

    _saved = ("step", "_findings", "notes", "warnings", "untested", "explained")

    def __init__(self) -> None:
        self.step = 0
        self._findings: dict[str, tuple[Any, ...]] = {}
        self.notes: dict[str, str] = {}
        self.warnings: dict[str, str] = {}
        self.untested: dict[str, str] = {}
        self.explained: dict[str, str] = {}

    @property
    def findings(self) -> tuple[Finding, ...]:
        return tuple(Finding(check, *entry) for check, entry in self._findings.items())

    def has_found(self, check: str) -> bool:
        return check in self._findings

    def enter(self, statement: Statement) -> None:
        match statement:
            case Remark(kind, message, warning):
                entries = self.warnings if warning else self.notes
                entries.setdefault(kind, f"At step {self.step}: {message}")
            case Untested(kind, reason):
                self.untested.setdefault(kind, reason)
            case Finding(check, step, message, replay) if check not in self._findings:
                if causes := [name for name in KINDS[check].symptom_of if self.has_found(name)]:
                    self.explained.setdefault(check, causes[0])
                    return
                self._findings[check] = step, message, replay
                _log.warning("privacy violation at step %d: %s", step, message)
