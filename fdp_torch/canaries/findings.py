"""What the monitor has found, noted and left untested."""

import logging
from dataclasses import dataclass
from typing import Any

from fdp_torch.canaries.state import Stateful

_log = logging.getLogger("fdp_torch")


@dataclass(frozen=True)
class Finding:
    """A violation: the ``check`` that found it, the logical ``step`` (from 1), and plain words."""

    check: str
    step: int
    message: str


class Journal(Stateful):
    """Keeps the first entry of each kind, so that a lasting fault is reported once."""

    _saved = ("step", "_findings", "notes", "untested")

    def __init__(self) -> None:
        self.step = 0
        self._findings: dict[str, tuple[Any, ...]] = {}
        self.notes: dict[str, str] = {}
        self.untested: dict[str, str] = {}

    @property
    def findings(self) -> tuple[Finding, ...]:
        return tuple(Finding(check, *entry) for check, entry in self._findings.items())

    def has_found(self, check: str) -> bool:
        return check in self._findings

    def find(self, check: str, message: str) -> None:
        if check not in self._findings:
            self._findings[check] = self.step, message
            _log.warning("privacy violation at step %d: %s", self.step, message)

    def note(self, topic: str, message: str) -> None:
        self.notes.setdefault(topic, f"At step {self.step}: {message}")
