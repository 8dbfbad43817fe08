"""Writing and reading a run's checkpoints."""

import io
import os
import zipfile
from pathlib import Path
from typing import Any

import torch

from fdp_torch.errors import InputError, require_format
from fdp_torch.storage.atomic import cannot_write, write_atomically

CHECKPOINT_VERSION = 2
LATEST = "checkpoint.pt"
PREVIOUS = "checkpoint.previous.pt"
_KEYS = {"settings", "trainer", "monitor", "reported"}
_TRAINER_KEYS = {
    "step",
    "model",
    "optimizer",
    "average",
    "accountant",
    "batch_generator",
    "noise_generator",
    "secret",
}


class DamagedFileError(InputError):
    """A file does not hold what fdp-train wrote. One from a newer release is not damaged."""


def read_file(path: Path) -> bytes | None:
    """The file's content; None if there is no such file."""
    try:
        return path.read_bytes()
    except (FileNotFoundError, NotADirectoryError):
        return None
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None


def require_version(path: Path, stored: object, newest: int) -> None:
    """Check that ``stored`` is a dict in a format that this release knows."""
    if not isinstance(stored, dict) or not isinstance(stored.get("format_version"), int):
        raise DamagedFileError(path)
    require_format(str(path), stored, newest)


def save_checkpoint(directory: Path, **parts: Any) -> None:
    """Write a checkpoint, and keep the one before it in case this one gets damaged.

    Only its owner can read it, since its generators give away all noise and batches of the run.
    """
    latest = directory / LATEST
    fresh = directory / ".checkpoint.next"
    buffer = io.BytesIO()
    torch.save({"format_version": CHECKPOINT_VERSION, **parts}, buffer)
    write_atomically(fresh, buffer.getbuffer(), called=latest, private=True)
    try:
        if latest.exists():
            os.replace(latest, directory / PREVIOUS)
        os.replace(fresh, latest)
    except OSError as error:
        raise cannot_write(latest, error) from None


def _verified(content: bytes) -> io.BytesIO:
    """The archive packed anew. zipfile verifies every checksum, which torch.load does not."""
    clean = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(clean, "w") as repacked:
        for name in archive.namelist():
            repacked.writestr(name, archive.read(name))
    clean.seek(0)
    return clean


def load_checkpoint(path: Path) -> dict[str, Any] | None:
    """The checkpoint, with the keys of the newest version; None if there is no such file."""
    if (content := read_file(path)) is None:
        return None
    try:
        state = torch.load(_verified(content), map_location="cpu", weights_only=True)
    except MemoryError:
        raise
    except Exception:  # Damage can surface as almost any error of zipfile, a codec or torch.
        raise DamagedFileError(path) from None
    require_version(path, state, CHECKPOINT_VERSION)
    if not isinstance(state.get("trainer"), dict):
        raise DamagedFileError(path)
    if state["format_version"] == 1:
        # Its settings are in run.json alone, and all its randomness follows from the seed.
        state["settings"] = None
        state["trainer"]["secret"] = None
    if not (state.keys() >= _KEYS and state["trainer"].keys() >= _TRAINER_KEYS):
        raise DamagedFileError(path)
    return state
