"""The audit that belongs to a framework's checkpoint.

A monitor's state gives noise away, and checkpoints are shared. So a checkpoint holds only a
`Bookmark`, and the state is a private file in a `StateFolder` beside it.
"""

import io
import logging
import re
import secrets
import zipfile
from collections.abc import Callable
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import torch

from fdp_torch.errors import InputError, require_format
from fdp_torch.results.findings import Finding
from fdp_torch.results.kinds import KINDS
from fdp_torch.storage.atomic import write_atomically

BOOKMARK_VERSION = 1
# The Trainer uploads all of its output folder except names that begin with an underscore.
PRIVATE_FOLDER = "_privacy_audit"

_log = logging.getLogger("fdp_torch")
_STATE_NAME = re.compile(r"(?P<id>[0-9a-f]+)-(?P<step>\d+)-(?P<checkpoint>.+)\.pt")


@dataclass(frozen=True)
class Bookmark:
    """All that a checkpoint holds of its audit. The verdict is the names of its ``violations``."""

    id: str = field(default_factory=lambda: secrets.token_hex(8))
    step: int = 0
    violations: tuple[str, ...] = ()

    def to_dict(self) -> dict[str, Any]:
        return {"format_version": BOOKMARK_VERSION, **asdict(self)}

    @classmethod
    def from_dict(cls, stored: Any) -> "Bookmark":
        what = "the checkpoint's note of its audit"
        require_format(what, stored, BOOKMARK_VERSION, ("id", "step", "violations"))
        match stored:
            case {"id": str(audit), "step": int(step), "violations": [*names]}:
                # The id and the step become a part of a file's name.
                is_safe = _STATE_NAME.fullmatch(f"{audit}-{step}-name.pt") is not None
                are_known = all(isinstance(name, str) and name in KINDS for name in names)
                if is_safe and are_known:
                    return cls(audit, step, tuple(names))
        raise InputError(f"{what} is damaged")

    def findings(self) -> list[Finding]:
        """What is left of the violations once the state is lost."""
        message = f"it was found within the {self.step:,} steps before the checkpoint"
        return [
            Finding(name, 0, f'the check "{KINDS[name].title}" failed; {message}')
            for name in self.violations
        ]


@dataclass(frozen=True)
class SavedAudit:
    """A checkpoint's bookmark, and the monitor's state; None if that is missing or damaged."""

    bookmark: Bookmark = field(default_factory=Bookmark)
    state: dict[str, Any] | None = None


def read_state(path: Path) -> dict[str, Any] | None:
    """A monitor's state; None, and a warning, if the file is unreadable or damaged."""
    try:
        # torch.load verifies no checksum.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        state = torch.load(path, map_location="cpu", weights_only=True)
        if not {"format_version", "settings", "state"} <= state.keys():
            raise KeyError
    except OSError as error:
        _log.warning("cannot read %s: %s", path, error.strerror)
    except Exception:  # Damage can surface as almost any error of zipfile, a codec or torch.
        _log.warning("%s is damaged or was not written by fdp-torch", path)
    else:
        return state
    return None


class StateFolder:
    """The states for the checkpoints of one directory, each named ``ID-STEP-CHECKPOINT.pt``.

    Args:
        parent: where the folder goes.
        has_checkpoint: whether one of this name exists; by default, in ``parent``.
    """

    def __init__(self, parent: Path, has_checkpoint: Callable[[str], bool] | None = None) -> None:
        self._path = parent.absolute() / PRIVATE_FOLDER / "states"
        self._has_checkpoint = has_checkpoint or self._is_beside
        # For each checkpoint that this process has saved, its latest state.
        self._latest: dict[str, Path] = {}
        # The state from which a renamed checkpoint was resumed.
        self._spared: Path | None = None

    def _is_beside(self, checkpoint: str) -> bool:
        return (self._path.parents[1] / checkpoint).exists()

    def _file(self, bookmark: Bookmark, checkpoint: str) -> Path:
        return self._path / f"{bookmark.id}-{bookmark.step}-{checkpoint}.pt"

    def _states(self) -> dict[Path, re.Match[str]]:
        names = {path: _STATE_NAME.fullmatch(path.name) for path in sorted(self._path.glob("*.pt"))}
        return {path: name for path, name in names.items() if name}

    def save(self, bookmark: Bookmark, checkpoint: str, state: dict[str, Any]) -> None:
        """Call before the checkpoint is written, so that none is ever without its state."""
        content = io.BytesIO()
        torch.save(state, content)
        self._path.mkdir(mode=0o700, parents=True, exist_ok=True)
        path = self._file(bookmark, checkpoint)
        write_atomically(path, content.getbuffer(), private=True)
        self._latest[checkpoint] = path

    def load(self, bookmark: Bookmark, checkpoint: str) -> dict[str, Any] | None:
        """The state for this checkpoint, which may have been renamed; None if there is none."""
        fitting = [
            path
            for path, name in self._states().items()
            if name["id"] == bookmark.id and int(name["step"]) == bookmark.step
        ]
        own = self._file(bookmark, checkpoint)
        if own in fitting:
            return read_state(own)
        if not fitting:
            return None
        # Under its old name it would seem to have no checkpoint.
        self._spared = fitting[0]
        return read_state(fitting[0])

    def prune(self, audit: str, *, all_are_written: bool) -> None:
        """Delete the states whose checkpoints are overwritten, or of this ``audit`` and gone.

        Unless ``all_are_written``, those after the newest checkpoint may still be on their way.
        """
        steps_of_the_gone: dict[Path, int] = {}
        newest = -1
        for path, name in self._states().items():
            if self._latest.get(name["checkpoint"], path) != path:
                path.unlink(missing_ok=True)
            elif name["id"] != audit or path == self._spared:
                continue
            elif self._has_checkpoint(name["checkpoint"]):
                newest = max(newest, int(name["step"]))
            else:
                steps_of_the_gone[path] = int(name["step"])
        for path, step in steps_of_the_gone.items():
            if all_are_written or step < newest:
                path.unlink(missing_ok=True)
