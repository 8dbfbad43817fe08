"""The exit statuses of a sweep's jobs. They travel in files, as jobs may run elsewhere."""

import contextlib
import secrets
import sys
from pathlib import Path
from typing import Any, ClassVar

from hydra.experimental.callback import Callback
from omegaconf import DictConfig

from fdp_torch.cli.cluster import is_submitit
from fdp_torch.errors import BAD_INPUT, VIOLATION
from fdp_torch.runtime.console import show


class SweepStatus(Callback):
    """Tells the command where Hydra runs its sweep. conf/common.yaml names this class."""

    config: ClassVar[DictConfig | None] = None

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        SweepStatus.config = config

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        sweep = Path(config.hydra.sweep.dir)
        show(f"The sweep has ended. Its files are in {sweep}")


def _is_unseen(config: DictConfig) -> bool:
    """What submitit's jobs print goes to their logs alone."""
    return is_submitit(config.hydra.launcher)


class Statuses:
    """The statuses of one command's jobs. Launchers send a copy of it along with each job."""

    def __init__(self) -> None:
        SweepStatus.config = None
        # Two sweeps may share a folder, each with some of a study's shards.
        self._file_name = f".exit_status.{secrets.token_hex(4)}"
        self._known: list[int] = []

    def record(self, status: int, message: str, job_folder: Path | None) -> None:
        self._known.append(status)
        if job_folder is not None:
            with contextlib.suppress(OSError):
                (job_folder / self._file_name).write_text(
                    f"{status}\n{message}", "utf-8", "replace"
                )

    def collect(self) -> list[int]:
        """Those of the jobs that have ended. What happened out of sight is told here."""
        if (config := SweepStatus.config) is None:
            return self._known
        for path in sorted(Path(config.hydra.sweep.dir).glob(f"**/{self._file_name}")):
            status, _, message = path.read_text("utf-8").partition("\n")
            self._known.append(int(status or BAD_INPUT))
            path.unlink()
            if _is_unseen(config) and message:
                show(f"error: job {path.parent.name}: {message}", sys.stderr)
            elif _is_unseen(config) and self._known[-1] == VIOLATION:
                show(f"Job {path.parent.name} found a violation.")
        return self._known
