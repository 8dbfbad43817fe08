"""What a run directory holds of an earlier start: whether it is this run, and what is damaged."""

import json
import os
import sys
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from fdp_torch.cli.runner import Job
from fdp_torch.errors import InputError
from fdp_torch.runtime.console import show
from fdp_torch.storage.atomic import cannot_write, write_json
from fdp_torch.storage.checkpoints import (
    LATEST,
    PREVIOUS,
    DamagedFileError,
    load_checkpoint,
    read_file,
    require_version,
)
from fdp_torch.storage.earlier_options import earlier_defaults
from fdp_torch.storage.run_settings import changed_settings
from fdp_torch.storage.run_state import RUN_FILE, RUN_VERSION
from fdp_torch.storage.step_scores import open_step_file

_RESULTS = ("report.json", "scores.npz", "weights.npz")


@dataclass(frozen=True)
class StoredRun:
    """What is intact in a run directory, which may be empty.

    Attributes:
        settings: those that the run began with; None if no intact file holds them.
        checkpoint: the newest intact one.
        damaged: the files that were passed over.
    """

    directory: Path
    settings: dict[str, Any] | None
    checkpoint: dict[str, Any] | None
    damaged: tuple[Path, ...]

    @property
    def has_begun(self) -> bool:
        return self.settings is not None or self.checkpoint is not None

    def require_same_run(self, settings: dict[str, Any]) -> None:
        """Refuse to go on with other settings, or to replace what cannot be made again."""
        if self.settings is not None and (changed := changed_settings(self.settings, settings)):
            raise InputError(
                f"the run in {self.directory} has other settings: {'; '.join(changed[:5])}. "
                "Repeat the earlier command to resume it, or choose another output_dir"
            )
        if self.checkpoint is not None:
            return
        if self.settings is None:
            self._require_none_of((*_RESULTS, "planted.npz"))
        elif settings["seed"] is None:
            # Starting over would give another model.
            self._require_none_of(_RESULTS)

    def _require_none_of(self, names: tuple[str, ...]) -> None:
        if found := [name for name in names if (self.directory / name).exists()]:
            raise InputError(
                f"{self.directory} holds a {found[0]} that this run would replace, and no "
                "checkpoint to resume from; choose another output_dir"
            )

    def claim(self, settings: dict[str, Any]) -> None:
        """Set the damaged files aside, and record the ``settings`` where that is missing."""
        for path in self.damaged:
            set_aside(path)
        path = self.directory / RUN_FILE
        if not path.exists():
            # Private, since the data's hash would confirm a guess at a record.
            write_json(path, {"format_version": RUN_VERSION, "settings": settings}, private=True)


def _recorded_settings(path: Path) -> dict[str, Any] | None:
    if (content := read_file(path)) is None:
        return None
    try:
        record = json.loads(content)
    except (ValueError, RecursionError):
        raise DamagedFileError(path) from None
    require_version(path, record, RUN_VERSION)
    if not isinstance(record.get("settings"), dict):
        raise DamagedFileError(path)
    return record["settings"]


def read_run(directory: Path) -> StoredRun:
    """Read the directory, and change nothing."""
    damaged = []
    settings = None
    try:
        settings = _recorded_settings(directory / RUN_FILE)
    except DamagedFileError:
        damaged.append(directory / RUN_FILE)
    checkpoint = None
    for name in (LATEST, PREVIOUS):
        try:
            checkpoint = checkpoint or load_checkpoint(directory / name)
        except DamagedFileError:
            damaged.append(directory / name)
    if checkpoint is None and damaged:
        raise InputError(
            f"there is no intact checkpoint to resume from, and these are damaged or were not "
            f"written by fdp-torch: {', '.join(map(str, damaged))}. Move them away to start over, "
            "or choose another output_dir"
        )
    if checkpoint is not None and checkpoint["settings"] is not None:
        # The checkpoint has checksums, and run.json has none.
        if settings not in (None, checkpoint["settings"]):
            damaged.append(directory / RUN_FILE)
        settings = checkpoint["settings"]
    return StoredRun(directory, settings, checkpoint, tuple(damaged))


def with_earlier_defaults(job: Job, stored: StoredRun) -> Job:
    """The job, with the defaults under which the run in its directory began."""
    settings = stored.settings
    if settings is None:
        if stored.checkpoint is None:
            return job
        # A checkpoint of version 1 has only its monitor's settings.
        monitor = stored.checkpoint["monitor"]["settings"]
        settings = job.config | {"seed": monitor["seed"], "method": monitor["method"]}
    return job.with_options(earlier_defaults(job.config, settings, job.typed))


def set_aside(path: Path) -> None:
    """Rename a damaged file, so that a new one can take its place and nothing is lost."""
    aside = path.with_name(f"{path.name}.damaged")
    while aside.exists():
        aside = aside.with_name(f"{aside.name}.damaged")
    try:
        os.replace(path, aside)
    except OSError as error:
        raise cannot_write(aside, error) from None
    show(f"{path} is damaged. It is kept as {aside.name}, and the run goes on.", sys.stderr)


def check_step_scores(path: Path, steps: int) -> None:
    """Say what the file lacks of the first ``steps``. One that cannot be continued is set aside."""
    intact = 0
    if path.exists():
        try:
            stored = open_step_file(path)
        except InputError:
            set_aside(path)
        else:
            intact = int((stored.rows["step"][stored.intact] <= steps).sum())
    if intact < steps:
        show(
            f"{path} holds only {intact:,} of the {steps:,} steps so far intact. "
            "The verdict does not depend on it.",
            sys.stderr,
        )
