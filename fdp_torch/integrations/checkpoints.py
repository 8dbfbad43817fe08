"""Carrying a callback's audit across a framework's checkpoints.

At each checkpoint the monitor's state is saved beside it, and a `Bookmark` goes into it. On a
resume the bookmark leads back to that state. If it does not, the audit goes on with a gap.
"""

import contextlib
import logging
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

from fdp_torch.adapters.opacus.monitor import Monitor
from fdp_torch.errors import InputError
from fdp_torch.integrations.saved_audit import Bookmark, SavedAudit, StateFolder
from fdp_torch.monitor.migration import DamagedStateError

_log = logging.getLogger("fdp_torch")
_STATE_LOST = (
    "the audit's state was not found with the checkpoint, or is damaged, so nothing is known of "
    "the steps before it"
)


@contextlib.contextmanager
def sparing_the_training(what: str) -> Iterator[None]:
    """A full or unreachable disk is no reason to end the user's script."""
    try:
        yield
    except (OSError, InputError) as error:
        _log.warning("%s: %s", what, error)


class Checkpoints:
    """The saved states of one callback.

    Attributes:
        resumed: the audit of the checkpoint that was loaded, until a monitor takes it over.
    """

    def __init__(self) -> None:
        self.resumed: SavedAudit | None = None
        self._audit_id = ""
        self._folders: dict[Path, StateFolder] = {}

    def folder(
        self, parent: Path, has_checkpoint: Callable[[str], bool] | None = None
    ) -> StateFolder:
        """The one `StateFolder` for the checkpoints in ``parent``."""
        return self._folders.setdefault(parent.resolve(), StateFolder(parent, has_checkpoint))

    def find(self, stored: object, checkpoint: str, *folders: StateFolder) -> SavedAudit:
        """The audit whose bookmark is ``stored`` in the checkpoint of this name."""
        bookmark = Bookmark()
        with sparing_the_training("the audit was not restored"):
            bookmark = Bookmark.from_dict(stored)
            for folder in folders:
                state = folder.load(bookmark, checkpoint)
                if state is not None:
                    return SavedAudit(bookmark, state)
        return SavedAudit(bookmark)

    def begin(self, monitor: Monitor) -> None:
        """Have a training's first monitor go on from the checkpoint, if one was loaded."""
        saved = self.resumed
        self.resumed = None
        self._audit_id = Bookmark().id
        if saved is None:
            return
        if saved.state is not None:
            try:
                monitor.load_state_dict(saved.state, new_accountant=False)
            except DamagedStateError as error:
                _log.warning("%s", error)
            else:
                self._audit_id = saved.bookmark.id
                return
        _log.warning(_STATE_LOST)
        monitor._begin_after_gap(_STATE_LOST, saved.bookmark.findings())

    def audit_so_far(self, monitor: Monitor | None) -> SavedAudit:
        """What belongs to a checkpoint that is made now."""
        if self.resumed is not None:
            return self.resumed
        if monitor is None:
            return SavedAudit()
        state = monitor.state_dict()
        violations = tuple(finding.check for finding in monitor.findings)
        return SavedAudit(Bookmark(self._audit_id, monitor.steps, violations), state)

    def save(self, monitor: Monitor | None, folder: StateFolder, checkpoint: str) -> dict[str, Any]:
        """Save the state for a checkpoint that is about to be written, and return its bookmark."""
        saved = self.audit_so_far(monitor)
        if saved.state is not None:
            with sparing_the_training("the audit's state was not saved"):
                folder.save(saved.bookmark, checkpoint, saved.state)
        return saved.bookmark.to_dict()

    def prune(self, *, all_are_written: bool) -> None:
        """Delete the states whose checkpoints are gone; see `StateFolder.prune`."""
        for folder in self._folders.values():
            with sparing_the_training("the audit's old states were not deleted"):
                folder.prune(self._audit_id, all_are_written=all_are_written)
