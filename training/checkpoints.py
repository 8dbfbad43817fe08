"""A run directory's record of its settings, and its checkpoints."""

import copy
import io
import os
import pickle
import zipfile
import zlib
from pathlib import Path
from typing import Any

import torch

from fdp_torch.errors import InputError, require_format, require_same
from fdp_torch.storage.atomic import cannot_write, read_json, write_atomically, write_json

RUN_VERSION = 1
CHECKPOINT_VERSION = 1


def defining_settings(config: dict[str, Any], **facts: Any) -> dict[str, Any]:
    """The settings that a resumed run must share, since they decide its noise, data or verdict."""
    settings = copy.deepcopy(config) | facts
    for key in ("output_dir", "checkpoint_seconds", "tensorboard"):
        del settings[key]
    del settings["audit"]["stop_on_violation"]
    return settings


def claim_directory(directory: Path, settings: dict[str, Any]) -> None:
    """Record the settings of a new run, or check those of the run that is there."""
    path = directory / "run.json"
    if path.exists():
        saved = read_json(path, RUN_VERSION, ("settings",))["settings"]
        advice = ". Repeat the earlier command to resume it, or choose another output_dir"
        require_same(f"the run in {directory}", saved, settings, advice)
    elif any((directory / name).exists() for name in ("report.json", "checkpoint.pt")):
        raise InputError(f"{directory} holds other results; choose another output_dir")
    else:
        write_json(path, {"format_version": RUN_VERSION, "settings": settings})


def _paths(directory: Path) -> tuple[Path, Path]:
    return directory / "checkpoint.pt", directory / "checkpoint.previous.pt"


def save_checkpoint(directory: Path, **parts: dict[str, Any]) -> None:
    """Write a checkpoint, and keep the one before it in case this one gets damaged."""
    latest, previous = _paths(directory)
    buffer, fresh = io.BytesIO(), directory / ".checkpoint.next"
    torch.save({"format_version": CHECKPOINT_VERSION, **parts}, buffer)
    write_atomically(fresh, buffer.getbuffer(), called=latest)
    try:
        if latest.exists():
            os.replace(latest, previous)
        os.replace(fresh, latest)
    except OSError as error:
        raise cannot_write(latest, error) from None


def load_checkpoint(directory: Path) -> dict[str, Any] | None:
    """The newest checkpoint; None if the run has not saved one."""
    latest, previous = _paths(directory)
    path = latest if latest.exists() else previous
    if not path.exists():
        return None
    try:
        # torch.load does not verify the archive's checksums.
        with zipfile.ZipFile(path) as archive:
            if archive.testzip() is not None:
                raise zipfile.BadZipFile
        state = torch.load(path, map_location="cpu", weights_only=True)
    except (
        OSError,
        RuntimeError,
        ValueError,
        EOFError,
        zipfile.BadZipFile,
        zlib.error,
        pickle.PickleError,
    ):
        fallback = (
            "resume from the one before" if path == latest and previous.exists() else "start over"
        )
        raise InputError(
            f"{path} is damaged; move it away and repeat the command to {fallback}"
        ) from None
    require_format(str(path), state, CHECKPOINT_VERSION, ("trainer", "monitor"))
    return state
