"""Keeping what a sweep's job prints, and how it ends, in the job's own folder."""

import contextlib
import sys
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any, TextIO

from fdp_torch.errors import InputError
from fdp_torch.storage.atomic import owner_only
from fdp_torch.storage.job_record import JobRecord, read_job, write_job

LOG_NAME = "job.log"


class _Tee:
    """A stream whose lines are also appended to a private file, since a loss is not noised."""

    def __init__(self, stream: TextIO, path: Path) -> None:
        self._stream = stream
        self._path = path

    def write(self, text: str) -> int:
        # A progress bar redraws itself with carriage returns.
        if "\r" not in text:
            with (
                contextlib.suppress(OSError),
                open(self._path, "a", encoding="utf-8", errors="replace", opener=owner_only) as log,
            ):
                log.write(text)
        return self._stream.write(text)

    def __getattr__(self, name: str) -> Any:
        return getattr(self._stream, name)


class JobLog:
    """The job.log and job.json of ``folder``. If they cannot be written, the job goes on.

    Args:
        record: is written if the launcher has left none.
    """

    def __init__(self, folder: Path, record: JobRecord) -> None:
        self._folder = folder
        self._record = record

    def update(self, **changes: Any) -> None:
        with contextlib.suppress(InputError):
            record = read_job(self._folder) or self._record
            write_job(self._folder, replace(record, **changes))

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self.update(state="running", exit_status=None, error=None, log=LOG_NAME)
        output: Any = _Tee(sys.stdout, self._folder / LOG_NAME)
        errors: Any = _Tee(sys.stderr, self._folder / LOG_NAME)
        try:
            with contextlib.redirect_stdout(output), contextlib.redirect_stderr(errors):
                yield
        except (KeyboardInterrupt, SystemExit):
            self.update(state="interrupted")
            raise
