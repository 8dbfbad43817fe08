"""Finding each job's folder in a sweep that may have run before, with other jobs."""

import contextlib
import itertools
import json
import shlex
from collections.abc import Collection, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path
from typing import Any

from fdp_torch.errors import NO_VIOLATION, VIOLATION, InputError
from fdp_torch.report.metrics import FORMAT_VERSION as REPORT_VERSION
from fdp_torch.runtime.masking import mask_secrets
from fdp_torch.storage.atomic import cannot_write, make_directory, read_json
from fdp_torch.storage.earlier_options import EARLIER_VALUES, flattened
from fdp_torch.storage.job_record import FILE_NAME, JobRecord, read_job, write_job
from fdp_torch.storage.locks import locked
from fdp_torch.storage.run_settings import may_change
from fdp_torch.storage.run_state import RunState, read_run_state
from fdp_torch.studies.recorded import as_recorded

_RESULT_FILES = {"study": "summary.json", "audit": "report.json"}


def _is_set(name: str, keys: Collection[str]) -> bool:
    # Choosing a group, as in method=betting, sets its name.
    return name in keys or name.removesuffix(".name") in keys


@dataclass(frozen=True)
class WantedJob:
    """A job of this sweep. Its ``config`` is empty if it cannot be worked out before it runs."""

    program: str
    overrides: list[str]
    config: dict[str, Any] = field(default_factory=dict)
    typed: frozenset[str] = frozenset()

    @cached_property
    def record(self) -> JobRecord:
        settings = {
            name: as_recorded(name, value)
            for name, value in flattened(self.config).items()
            if name != "output_dir"
        }
        return JobRecord(self.program, [mask_secrets(word) for word in self.overrides], settings)

    @cached_property
    def earlier_record(self) -> JobRecord:
        """The record of this job as a release without job.json ran it."""
        settings = dict(self.record.settings)
        for name in settings.keys() & EARLIER_VALUES.keys():
            if not _is_set(name, self.typed):
                settings[name] = EARLIER_VALUES[name]
        return replace(self.record, settings=settings)


@dataclass(frozen=True)
class _StoredJob:
    """What tells which job a folder holds. Only one without a ``record`` needs the others."""

    record: JobRecord | None = None
    training: RunState | None = None
    arguments: frozenset[str] | None = None

    def is_exactly(self, job: WantedJob) -> bool:
        if self.record is None or self.record.program != job.program:
            return False
        if not self.record.settings or not job.record.settings:
            return sorted(self.record.overrides) == sorted(job.record.overrides)
        return self.record.settings == job.record.settings

    def can_go_on_as(self, job: WantedJob) -> bool:
        """Whether the two differ only in options that may change, or in a release's defaults."""
        if not job.config:
            return False
        if self.training is not None:
            return self.training.is_run_of(job.config, job.typed)
        if self.record is None:
            return self.arguments == frozenset(job.record.overrides)
        if self.record.program != job.program or not self.record.settings:
            return False
        names = self.record.settings.keys() | job.record.settings.keys()
        return all(_agree_on(name, self.record, job) for name in names)


def _agree_on(name: str, stored: JobRecord, job: WantedJob) -> bool:
    then = stored.settings.get(name, EARLIER_VALUES.get(name))
    now = job.record.settings.get(name)
    if then == now or may_change(name):
        return True
    if name == "device":
        return "auto" in (then, now) or str(then).split(":")[0] == str(now).split(":")[0]
    typed = job.typed | {word.partition("=")[0].lstrip("+") for word in stored.overrides}
    return name in EARLIER_VALUES and then == EARLIER_VALUES[name] and not _is_set(name, typed)


def _arguments_of(result: Path) -> frozenset[str] | None:
    """The overrides in the command that a result names."""
    with contextlib.suppress(OSError, ValueError, KeyError, TypeError, AttributeError):
        words = shlex.split(json.loads(result.read_bytes())["command"] or "")
        return frozenset(word for word in words if "=" in word)
    return None


def _read(folder: Path, program: str) -> _StoredJob:
    """A folder that cannot be read holds no job of this sweep, and is left as it is."""
    with contextlib.suppress(InputError):
        if (record := read_job(folder)) is not None:
            return _StoredJob(record=record)
    if program in _RESULT_FILES:
        return _StoredJob(arguments=_arguments_of(folder / _RESULT_FILES[program]))
    with contextlib.suppress(InputError):
        return _StoredJob(training=read_run_state(folder))
    return _StoredJob()


def status_of_earlier_training(
    folder: Path, config: dict[str, Any], typed: Collection[str]
) -> int | None:
    """The exit status of this job, if an earlier release has trained it to the end.

    Resuming it would write its report anew, with other figures.
    """
    if "training" not in config:
        return None
    try:
        report = read_json(folder / "report.json", REPORT_VERSION - 1, ("verdict",))
    except InputError:
        return None
    run = read_run_state(folder, report)
    if run is None or run.step != run.steps or not run.is_run_of(config, typed):
        return None
    return {"violation": VIOLATION, "no_violation": NO_VIOLATION}.get(str(report["verdict"]))


def _is_taken(path: Path) -> bool:
    return not path.is_dir() or any(not each.name.startswith(".") for each in path.iterdir())


def _choose(jobs: Sequence[WantedJob], stored: dict[int, _StoredJob]) -> list[int]:
    """Each job's number. No two get the same, and job K gets K if nothing speaks against it."""
    chosen: dict[int, int] = {}
    unclaimed = dict(stored)
    for fits in _StoredJob.is_exactly, _StoredJob.can_go_on_as:
        for own_number_only in True, False:
            for index, job in enumerate(jobs):
                if index in chosen:
                    continue
                numbers = unclaimed.keys() & {index} if own_number_only else unclaimed
                found = next((number for number in numbers if fits(stored[number], job)), None)
                if found is not None:
                    chosen[index] = found
                    del unclaimed[found]
    free = (number for number in itertools.count() if number not in stored)
    return [chosen[index] if index in chosen else next(free) for index in range(len(jobs))]


def reserve_folders(sweep: Path, jobs: Sequence[WantedJob]) -> list[Path]:
    """Each job's folder: the one that it has begun in, or else the next free one."""
    make_directory(sweep)
    try:
        # Two commands may add to one sweep at the same time.
        with locked(sweep, name=".jobs", wait=True):
            numbered = [path for path in sweep.iterdir() if path.name.isdecimal()]
            stored = {
                int(path.name): _read(path, jobs[0].program)
                for path in sorted(numbered, key=lambda path: int(path.name))
                if path.name == str(int(path.name)) and _is_taken(path)
            }
            folders = []
            for job, number in zip(jobs, _choose(jobs, stored), strict=True):
                folder = sweep / str(number)
                make_directory(folder)
                if not (folder / FILE_NAME).exists():
                    write_job(folder, job.earlier_record if number in stored else job.record)
                folders.append(folder)
            return folders
    except OSError as error:
        raise cannot_write(sweep, error) from None
