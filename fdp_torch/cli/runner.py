"""Running a command under Hydra, with our exit statuses and one-line errors."""

import contextlib
import hashlib
import io
import os
import shlex
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.experimental.callback import Callback
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fdp_torch.cli.arguments import checked, explain, help_text, quote_paths, unquoted
from fdp_torch.errors import BAD_INPUT, NO_VIOLATION, VIOLATION, InputError, LevelWarning
from fdp_torch.runtime.console import show
from fdp_torch.storage.earlier_options import with_values

_STATUS_FILE = ".exit_status"
# Filled as jobs end, since Hydra drops what they return.
_statuses: list[int] = []


def _arguments_digest() -> str:
    """Names the default output_dir, so that a command resumes, however and wherever it is run."""
    how = ("-m", "--multirun", "hydra/launcher=", "hydra.launcher.", "shard=")
    what = sorted(argument for argument in sys.argv[1:] if not argument.startswith(how))
    return hashlib.sha256(repr(what).encode()).hexdigest()[:8]


OmegaConf.register_new_resolver("arguments_digest", _arguments_digest, use_cache=True, replace=True)


@dataclass(frozen=True)
class Job:
    """One run of a command.

    Attributes:
        config: the resolved configuration, as plain values.
        directory: where to write: ``output_dir``, or in a sweep this job's folder under it.
        sweep_directory: the sweep's ``output_dir``; None in a single run.
        command: a shell line that repeats this job.
        typed: the options and groups that were set on the command line.
    """

    config: dict[str, Any]
    directory: Path
    sweep_directory: Path | None
    command: str
    typed: frozenset[str] = frozenset()

    def with_options(self, values: dict[str, Any]) -> "Job":
        """This job with these options, by their dotted names, set and added to its command."""
        added = [f"{name}={'null' if value is None else value}" for name, value in values.items()]
        command = " ".join([self.command, *map(shlex.quote, added)])
        return replace(self, config=with_values(self.config, values), command=command)


class SweepStatus(Callback):
    """Collects the jobs' statuses through files, because jobs may run on other machines."""

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        for path in Path(config.hydra.sweep.dir).glob(f"**/{_STATUS_FILE}"):
            path.unlink()

    def on_multirun_end(self, config: DictConfig, **kwargs: Any) -> None:
        sweep = Path(config.hydra.sweep.dir)
        # What submitit's jobs print goes to their logs alone.
        unseen = "submitit" in config.hydra.launcher._target_
        for path in sorted(sweep.glob(f"**/{_STATUS_FILE}")):
            status, _, message = path.read_text("utf-8").partition("\n")
            _statuses.append(int(status or BAD_INPUT))
            path.unlink()
            if unseen and message:
                _fail(f"job {path.parent.name}: {message}")
            elif unseen and _statuses[-1] == VIOLATION:
                show(f"Job {path.parent.name} found a violation.")
        logs = f", and the jobs' output in {sweep / '.submitit'}" if unseen else ""
        show(f"The sweep has ended. Its files are in {sweep}{logs}")


def _fail(message: str) -> int:
    show(f"error: {message}", sys.stderr)
    return BAD_INPUT


def _run_job(name: str, work: Callable[[Job], int], config: DictConfig) -> None:
    runtime = HydraConfig.get()
    sweep = Path(runtime.sweep.dir) if runtime.mode == RunMode.MULTIRUN else None
    message = ""
    try:
        values: Any = OmegaConf.to_container(config, resolve=True, throw_on_missing=True)
        if not values["output_dir"]:
            raise InputError("output_dir must name a folder")
        directory = Path(runtime.runtime.output_dir if sweep else str(values["output_dir"]))
        typed: Any = OmegaConf.to_container(runtime.overrides.task, resolve=False)
        # Left as it is, output_dir would aim the repeated command at these results.
        shown = [unquoted(item) for item in typed if "output_dir=" not in item]
        command = shlex.join([f"fdp-{name}", *shown])
        keys = frozenset(item.partition("=")[0] for item in typed)
        with warnings.catch_warnings():
            # The commands print these with the verdict.
            warnings.simplefilter("ignore", LevelWarning)
            status = work(Job(values, directory, sweep, command, keys))
    except (InputError, OmegaConfBaseException) as error:
        message = str(error) if isinstance(error, InputError) else explain(error, name)
        status = _fail(message)
    _statuses.append(status)
    if sweep:
        with contextlib.suppress(OSError):
            Path(runtime.runtime.output_dir, _STATUS_FILE).write_text(
                f"{status}\n{message}", "utf-8", "replace"
            )


def run_command(name: str, work: Callable[[Job], int]) -> NoReturn:
    """Run ``fdp-<name>`` with conf/<name>.yaml, and exit with the status that ``work`` returns.

    A sweep runs all its jobs, then exits 3 if any found a violation, else 2 if any had bad input.
    ``work`` must be a module-level function, because launchers pickle it.
    """

    def task(config: DictConfig) -> None:
        _run_job(name, work, config)

    # Hydra would print its own errors and exit 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Not every console's encoding has a μ.
        sys.stdout.reconfigure(errors="backslashreplace")
    _statuses.clear()
    try:
        sys.argv[1:] = quote_paths(checked(sys.argv[1:]))
        if (text := help_text(name, sys.argv[1:])) is not None:
            show(text)
            sys.exit(0)
        hydra.main(config_path="pkg://fdp_torch.conf", config_name=name, version_base="1.3")(task)()
    except InputError as error:
        sys.exit(_fail(str(error)))
    except (HydraException, OmegaConfBaseException) as error:
        sys.exit(_fail(explain(error, name)))
    except OSError as error:
        if error.filename is None:
            raise
        sys.exit(_fail(f"cannot use {error.filename}: {error.strerror}"))
    except KeyboardInterrupt:
        show("interrupted", sys.stderr)
        sys.exit(130)
    except RuntimeError as error:
        if 'Could not detect "srun"' in str(error):
            sys.exit(_fail("this machine has no Slurm; hydra/launcher=slurm_local runs jobs here"))
        if not type(error).__module__.startswith("submitit"):
            raise
        # A job was refused, killed or timed out. The text says which, and where its log is.
        sys.exit(f"error: {error}")
    sys.exit(max(_statuses, default=NO_VIOLATION))
