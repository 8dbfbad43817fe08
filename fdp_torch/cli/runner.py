"""Running a command under Hydra, with our exit statuses and one-line errors."""

import contextlib
import hashlib
import os
import shlex
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fdp_torch.cli.arguments import explain, quote_paths, unquoted
from fdp_torch.errors import InputError
from fdp_torch.sequential.caveats import LevelWarning

NO_VIOLATION, BAD_INPUT, VIOLATION = 0, 2, 3
_STATUS_FILE = ".exit_status"
# Filled as jobs end, since Hydra drops what they return.
_statuses: list[int] = []

# The default output_dir is named after the arguments, so that the same command resumes.
OmegaConf.register_new_resolver(
    "arguments_digest",
    lambda: hashlib.sha256(repr(sorted(sys.argv[1:])).encode()).hexdigest()[:8],
    use_cache=True,
    replace=True,
)


@dataclass(frozen=True)
class Job:
    """One run of a command.

    Attributes:
        config: the resolved configuration, as plain values.
        directory: where to write: ``output_dir``, or in a sweep this job's folder under it.
        sweep_directory: the sweep's ``output_dir``; None in a single run.
        command: a shell line that repeats this job.
    """

    config: dict[str, Any]
    directory: Path
    sweep_directory: Path | None
    command: str


class SweepStatus(Callback):
    """Collects the jobs' statuses through files, because jobs may run on other machines."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        self.on_multirun_end(config)
        _statuses.clear()

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        for path in Path(config.hydra.sweep.dir).glob(f"**/{_STATUS_FILE}"):
            _statuses.append(int(path.read_text() or BAD_INPUT))
            path.unlink()


def _fail(message: str) -> int:
    print(f"error: {message}", file=sys.stderr)
    return BAD_INPUT


def _run_job(name: str, work: Callable[[Job], int], config: DictConfig) -> None:
    runtime = HydraConfig.get()
    sweep = Path(runtime.sweep.dir) if runtime.mode == RunMode.MULTIRUN else None
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        if not values["output_dir"]:
            raise InputError("output_dir must name a folder")
        directory = Path(runtime.runtime.output_dir if sweep else str(values["output_dir"]))
        # Left as it is, output_dir would aim the repeated command at these results.
        shown = [unquoted(item) for item in runtime.overrides.task if "output_dir=" not in item]
        with warnings.catch_warnings():
            # The commands print these with the verdict.
            warnings.simplefilter("ignore", LevelWarning)
            status = work(Job(values, directory, sweep, shlex.join([f"fdp-{name}", *shown])))
    except InputError as error:
        status = _fail(str(error))
    except OmegaConfBaseException as error:
        status = _fail(explain(error, name))
    _statuses.append(status)
    if sweep:
        with contextlib.suppress(OSError):
            Path(runtime.runtime.output_dir, _STATUS_FILE).write_text(str(status))


def run_command(name: str, work: Callable[[Job], int]) -> NoReturn:
    """Run ``fdp-<name>`` with conf/<name>.yaml, and exit with the status that ``work`` returns.

    A sweep runs all its jobs, then exits 2 if any had bad input, else 3 if any found a violation.
    ``work`` must be a module-level function, because launchers pickle it.
    """

    def task(config: DictConfig) -> None:
        _run_job(name, work, config)

    # Hydra would print its own errors and exit 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    sys.argv[1:] = quote_paths(sys.argv[1:])
    _statuses.clear()
    try:
        hydra.main(config_path="pkg://fdp_torch.conf", config_name=name, version_base="1.3")(task)()
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(_fail(explain(error, name)))
    except OSError as error:
        if error.filename is None:
            raise
        sys.exit(_fail(f"cannot use {error.filename}: {error.strerror}"))
    except KeyboardInterrupt:
        print("interrupted", file=sys.stderr)
        sys.exit(130)
    sys.exit(BAD_INPUT if BAD_INPUT in _statuses else max(_statuses, default=NO_VIOLATION))
