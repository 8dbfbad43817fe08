"""job.json: what a sweep's job was asked to do, and what became of it."""

from dataclasses import asdict, dataclass, fields
from pathlib import Path
from typing import Any, Literal

from fdp_torch.errors import InputError
from fdp_torch.storage.atomic import read_json, write_json

FILE_NAME = "job.json"
FORMAT_VERSION = 1


@dataclass(frozen=True)
class JobRecord:
    """One job of a sweep. Tokens and passwords are masked.

    Attributes:
        program: train, study or audit.
        overrides: the job's ``key=value`` arguments, as it was first launched.
        settings: all its options by their dotted names; empty if they could not be worked out.
        state: a job that was killed outright stays "running".
        error: why it failed, in one line.
        log: the file in the job's folder that holds what it printed.
    """

    program: str
    overrides: list[str]
    settings: dict[str, Any]
    state: Literal["waiting", "running", "interrupted", "finished", "failed"] = "waiting"
    exit_status: int | None = None
    error: str | None = None
    log: str | None = None


def write_job(folder: Path, record: JobRecord) -> None:
    write_json(folder / FILE_NAME, {"format_version": FORMAT_VERSION, **asdict(record)})


def read_job(folder: Path) -> JobRecord | None:
    """The folder's record, or None if it has none."""
    path = folder / FILE_NAME
    if not path.exists():
        return None
    names = tuple(field.name for field in fields(JobRecord))
    content = read_json(path, FORMAT_VERSION, names)
    record = JobRecord(**{name: content[name] for name in names})
    if not (
        isinstance(record.settings, dict)
        and isinstance(record.overrides, list)
        and all(isinstance(text, str) for text in (record.program, record.state, *record.overrides))
        and all(isinstance(text, str | None) for text in (record.error, record.log))
    ):
        raise InputError(f"{path} is damaged or was not written by fdp-torch")
    return record
