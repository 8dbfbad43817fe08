"""Keeping status.json up to date, from which sweeps and reports learn how far a run has come."""

import contextlib
import dataclasses
from collections.abc import Iterator

from fdp_torch.cli.runner import Job
from fdp_torch.errors import InputError
from fdp_torch.results.findings import summarise
from fdp_torch.runtime.masking import mask_secrets
from fdp_torch.storage.atomic import write_json
from fdp_torch.storage.run_state import STATUS_FILE, STATUS_VERSION, State, read_run_state

from .standing import Standing


class Status:
    """Writes only if ``is_writer``, which the first process of a run is."""

    def __init__(self, job: Job, standing: Standing, *, is_writer: bool) -> None:
        self._job = job
        self._standing = standing
        self._is_writer = is_writer
        earlier = read_run_state(job.directory)
        # A run stays known by the command that began it, whatever changed on the way.
        self._command = (earlier and earlier.command) or mask_secrets(job.command)

    def saved(self, standing: Standing) -> None:
        """Note where the run stood at the checkpoint that is on disk."""
        self._standing = standing
        self._write("unfinished")

    def finished(self) -> None:
        # The report has the final bound.
        self._standing = dataclasses.replace(self._standing, bound=None)
        self._write("finished")

    def failed(self, cause: str) -> None:
        self._write("failed", cause)

    @contextlib.contextmanager
    def noting_failure(self) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            self.failed(str(error))
            raise
        except Exception as error:
            self.failed(summarise(error))
            raise

    def _write(self, state: State, cause: str | None = None) -> None:
        if not self._is_writer:
            return
        standing = self._standing
        content = {
            "format_version": STATUS_VERSION,
            "state": state,
            "step": standing.step,
            "cause": cause,
            "command": self._command,
            "data": {"_target_": None} | self._job.config["data"],
            "epsilon": standing.epsilon,
            "audited_epsilon": standing.bound and standing.bound.epsilon,
            "finding": next(iter(standing.findings), None),
        }
        # The run does not depend on this file, and a checkpoint names a full disk.
        with contextlib.suppress(InputError):
            write_json(self._job.directory / STATUS_FILE, content, private=True)
