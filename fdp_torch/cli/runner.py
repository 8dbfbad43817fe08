"""Running a command under Hydra, with our exit statuses and one-line errors."""

import hashlib
import io
import os
import shlex
import sys
import traceback
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NoReturn

import hydra
from hydra.conf import HydraConf
from hydra.core.hydra_config import HydraConfig
from hydra.errors import HydraException
from hydra.types import RunMode
from omegaconf import DictConfig, OmegaConf
from omegaconf.errors import OmegaConfBaseException

from fdp_torch.cli.arguments import checked, explain, help_text, quote_paths, unquoted
from fdp_torch.cli.config_files import FileConfigSource
from fdp_torch.cli.own_options import OwnOptions, own_options
from fdp_torch.cli.sweeps import Statuses
from fdp_torch.errors import (
    BAD_INPUT,
    NO_VIOLATION,
    VIOLATION,
    InputError,
    LevelWarning,
    is_out_of_memory,
)
from fdp_torch.runtime.console import show
from fdp_torch.storage.earlier_options import with_values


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
        typed: the options and groups that were set on the command line, or in the user's files.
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


def _typed(runtime: HydraConf) -> list[str]:
    overrides: Any = OmegaConf.to_container(runtime.overrides.task, resolve=False)
    return overrides


def _command_line(name: str, runtime: HydraConf, own: OwnOptions) -> str:
    words = [f"fdp-{name}"]
    if own.folder is not None:
        words += ["--config-dir", os.path.relpath(own.folder)]
    if runtime.job.config_name != name:
        words += ["--config-name", str(runtime.job.config_name)]
    # Left as it is, output_dir would aim the repeated command at these results.
    words += [unquoted(item) for item in _typed(runtime) if "output_dir=" not in item]
    return shlex.join(words)


def _run_job(name: str, work: Callable[[Job], int], config: DictConfig, statuses: Statuses) -> None:
    runtime = HydraConfig.get()
    sweep = Path(runtime.sweep.dir) if runtime.mode == RunMode.MULTIRUN else None
    job_folder = Path(runtime.runtime.output_dir) if sweep else None
    keys = frozenset(item.partition("=")[0].lstrip("+~") for item in _typed(runtime))
    own = OwnOptions(config)
    status = BAD_INPUT
    message = ""
    try:
        own = own_options(name, config, runtime, keys)
        values: Any = OmegaConf.to_container(own.config, resolve=True, throw_on_missing=True)
        if not values["output_dir"]:
            raise InputError("output_dir must name a folder")
        directory = job_folder or Path(str(values["output_dir"]))
        command = _command_line(name, runtime, own)
        with warnings.catch_warnings():
            # The commands print these with the verdict.
            warnings.simplefilter("ignore", LevelWarning)
            status = work(Job(values, directory, sweep, command, keys.union(own.origins)))
    except InputError as error:
        message = own.with_origin(str(error))
    except OmegaConfBaseException as error:
        message = own.with_origin(explain(error, name))
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        message = "these settings need more memory than is free; ask for less at a time"
    if message:
        show(f"error: {message}", sys.stderr)
    statuses.record(status, message, job_folder)


def _was_composing(error: Exception) -> bool:
    frames = traceback.extract_tb(error.__traceback__)
    return any(frame.name == "load_configuration" for frame in frames)


def _bad_input(error: Exception, name: str) -> str | None:
    """The line for an error outside any job, if its cause lies in what the user gave."""
    if isinstance(error, InputError):
        return str(error)
    if FileConfigSource.loaded and _was_composing(error):
        # Hydra meets a malformed list of defaults with all kinds of error.
        files = ", ".join(map(str, dict.fromkeys(FileConfigSource.loaded)))
        return f"{explain(error, name)} (with {files})"
    if isinstance(error, HydraException | OmegaConfBaseException):
        return explain(error, name)
    if isinstance(error, OSError) and error.filename is not None:
        return f"cannot use {error.filename}: {error.strerror}"
    if isinstance(error, RuntimeError) and 'Could not detect "srun"' in str(error):
        return "this machine has no Slurm; hydra/launcher=slurm_local runs jobs here"
    return None


def _tell(error: Exception, name: str) -> int:
    """Print an error that has ended the command, and give its exit status."""
    if (line := _bad_input(error, name)) is not None:
        show(f"error: {line}", sys.stderr)
        return BAD_INPUT
    if type(error).__module__.startswith("submitit"):
        # A job was refused, killed or timed out. The text says which, and where its log is.
        show(f"error: {error}", sys.stderr)
    else:
        show("".join(traceback.format_exception(error)).rstrip(), sys.stderr)
    return 1


def run_command(name: str, work: Callable[[Job], int]) -> NoReturn:
    """Run ``fdp-<name>`` with conf/<name>.yaml, and exit with the status that ``work`` returns.

    A sweep runs all its jobs. It exits 3 if any found a violation, whatever became of the others.
    ``work`` must be a module-level function, because launchers pickle it.
    """
    statuses = Statuses()

    def task(config: DictConfig) -> None:
        _run_job(name, work, config, statuses)

    # Hydra would print its own errors and exit 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Hydra prints the help and the configuration itself, and not every console has a μ.
        sys.stdout.reconfigure(errors="backslashreplace")
    FileConfigSource.install()
    failure = NO_VIOLATION
    try:
        sys.argv[1:] = quote_paths(checked(sys.argv[1:], name))
        if (text := help_text(name, sys.argv[1:])) is not None:
            show(text)
            sys.exit(0)
        hydra.main(config_path="pkg://fdp_torch.conf", config_name=name, version_base="1.3")(task)()
    except KeyboardInterrupt:
        show("interrupted", sys.stderr)
        sys.exit(130)
    except Exception as error:
        failure = _tell(error, name)
    ended = statuses.collect()
    if VIOLATION in ended:
        sys.exit(VIOLATION)
    sys.exit(failure or max(ended, default=NO_VIOLATION))
