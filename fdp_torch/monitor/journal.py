"""The journal that keeps what a run's checks have said."""

import logging
from typing import Any

from fdp_torch.results.findings import Departure, Finding, Remark, Statement, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import KINDS
from fdp_torch.sequential.notes import Note
from fdp_torch.storage.stateful import Stateful

_log = logging.getLogger("fdp_torch")


class Journal(Stateful):
    """Keeps the first statement of each kind, so that a lasting fault is reported once.

    Attributes:
        step: the logical steps so far.
        explained: kinds whose check fired, each with the earlier finding that accounts for it.
        holds_departures: whether the promise may do without the textbook.
        departures: those that are held back, each with its step and message.
    """

    _saved = ("step", "_findings", "notes", "warnings", "_untested", "explained", "departures")

    def __init__(self, *, is_live: bool = True) -> None:
        """A finding is logged at once only while the run ``is_live``."""
        self._is_live, self.step = is_live, 0
        self._findings: dict[str, tuple[Any, ...]] = {}
        self.notes: dict[str, str] = {}
        self.warnings: dict[str, str] = {}
        self._untested: dict[str, Any] = {}
        self.explained: dict[str, str] = {}
        self.departures: dict[str, tuple[int, str]] = {}
        self.holds_departures = False

    @property
    def findings(self) -> tuple[Finding, ...]:
        return tuple(Finding(check, *entry) for check, entry in self._findings.items())

    @property
    def untested(self) -> dict[str, Gap]:
        return {
            kind: Gap.undecided(entry)
            if isinstance(entry, str)
            else Gap(Code(entry[0]), *entry[1:])
            for kind, entry in self._untested.items()
        }

    def remarks(self, *, warning: bool) -> tuple[Note, ...]:
        entries = self.warnings if warning else self.notes
        return tuple(Note(text, kind) for kind, text in entries.items())

    def has_found(self, check: str) -> bool:
        return check in self._findings

    def has_heard_of(self, check: str) -> bool:
        """Whether its check has fired, as a finding or not."""
        return self.has_found(check) or check in self.explained or check in self.departures

    def blame_departures(self, *kinds: str) -> None:
        """Make findings of these departures, or of all."""
        for kind in [kind for kind in self.departures if kind in kinds or not kinds]:
            self.enter(Finding(kind, *self.departures.pop(kind)))

    def restate(self, remark: Remark) -> None:
        """Enter a remark in the place of an earlier one of its kind."""
        self.notes.pop(remark.kind, None)
        self.warnings.pop(remark.kind, None)
        self.enter(remark)

    def enter(self, statement: Statement) -> None:
        match statement:
            case Departure(check, step, message) if self.holds_departures:
                if not self.has_heard_of(check):
                    self.departures[check] = step, message
            case Remark(kind, message, warning):
                entries = self.warnings if warning else self.notes
                entries.setdefault(kind, f"At step {self.step}: {message}")
            case Untested(kind, gap):
                if kind not in self._untested or gap.blocks_pass > self.untested[kind].blocks_pass:
                    self._untested[kind] = gap.code.value, gap.text, gap.blocks_pass
            case Finding(check, step, message, replay, remedy, reach) if (
                check not in self._findings
            ):
                if causes := [name for name in KINDS[check].symptom_of if self.has_found(name)]:
                    self.explained.setdefault(check, causes[0])
                    return
                own_remedy = "" if remedy == KINDS[check].remedy else remedy
                self._findings[check] = step, message, replay, own_remedy, reach
                if self._is_live:
                    _log.warning("privacy violation at step %d: %s", step, message)
