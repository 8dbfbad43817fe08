"""Running a command under Hydra, with our exit statuses and one-line errors."""

import functools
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

from fdp_torch.cli.arguments import (
    as_typed,
    checked,
    default_name,
    explain,
    help_text,
    key_of,
    only_shows,
    quote_paths,
)
from fdp_torch.cli.cluster import join_other_tasks, require_promised_gpu
from fdp_torch.cli.config_files import FileConfigSource
from fdp_torch.cli.job_folders import WantedJob, status_of_earlier_training
from fdp_torch.cli.job_log import JobLog
from fdp_torch.cli.own_options import OwnOptions, own_options, require_known_keys
from fdp_torch.cli.sweep_plan import preparing_sweep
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
from fdp_torch.runtime.masking import mask_secrets
from fdp_torch.storage.earlier_options import with_values

_CRASH = 1
# The options of Hydra's own that can change what a job does.
_HYDRA_SETTINGS = ("hydra.searchpath", "hydra.job.env_set")

OmegaConf.register_new_resolver(
    "arguments_digest", lambda: default_name(sys.argv[1:]), use_cache=True, replace=True
)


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


def _overrides(runtime: HydraConf) -> list[str]:
    overrides: Any = OmegaConf.to_container(runtime.overrides.task, resolve=False)
    # Left as it is, output_dir would aim a repeated command at these results.
    return as_typed([word for word in overrides if key_of(word) != "output_dir"])


def _typed_keys(runtime: HydraConf) -> frozenset[str]:
    overrides: Any = OmegaConf.to_container(runtime.overrides.task, resolve=False)
    return frozenset(map(key_of, overrides))


def _command_line(name: str, runtime: HydraConf) -> str:
    words = [f"fdp-{name}"]
    for source in runtime.runtime.config_sources:
        if source.provider == "command-line":
            words += ["--config-dir", os.path.relpath(source.path, runtime.runtime.cwd)]
    if runtime.job.config_name != name:
        words += ["--config-name", str(runtime.job.config_name)]
    of_hydra: Any = OmegaConf.to_container(runtime.overrides.hydra, resolve=False)
    words += [word for word in of_hydra if key_of(word).startswith(_HYDRA_SETTINGS)]
    return shlex.join(words + _overrides(runtime))


def _resolved(name: str, own: OwnOptions, runtime: HydraConf) -> dict[str, Any]:
    values: Any = OmegaConf.to_container(own.config, resolve=True, throw_on_missing=True)
    require_known_keys(name, values, _typed_keys(runtime))
    if not values["output_dir"]:
        raise InputError("output_dir must name a folder")
    return values


def _wanted_job(name: str, config: DictConfig, runtime: HydraConf) -> WantedJob:
    """What tells this job from others. Bad input is left for the job itself to name."""
    try:
        own = own_options(name, config, runtime, _typed_keys(runtime))
        typed = _typed_keys(runtime).union(own.origins)
        return WantedJob(name, _overrides(runtime), _resolved(name, own, runtime), typed)
    except (InputError, OmegaConfBaseException):
        return WantedJob(name, _overrides(runtime))


def _job(name: str, own: OwnOptions, runtime: HydraConf) -> Job:
    values = _resolved(name, own, runtime)
    typed = _typed_keys(runtime).union(own.origins)
    command = _command_line(name, runtime)
    if runtime.mode == RunMode.MULTIRUN:
        folder = Path(runtime.runtime.output_dir)
        sweep = Path(runtime.runtime.cwd if runtime.job.chdir else "", runtime.sweep.dir)
        return Job(values, folder, sweep, command, typed)
    if runtime.run.dir != "." and "output_dir" not in typed:
        return Job(values, Path(runtime.runtime.output_dir), None, command, typed)
    return Job(values, Path(str(values["output_dir"])), None, command, typed)


def _attempt(name: str, work: Callable[[Job], int], config: DictConfig) -> tuple[int, str]:
    """Do the job's work. Returns its exit status, and the line that says why if it has failed."""
    runtime = HydraConfig.get()
    own = OwnOptions(config)
    try:
        own = own_options(name, config, runtime, _typed_keys(runtime))
        job = _job(name, own, runtime)
        if job.sweep_directory is not None:
            kept = status_of_earlier_training(job.directory, job.config, job.typed)
            if kept is not None:
                show(f"The run in {job.directory} was finished before.")
                return kept, ""
            require_promised_gpu(runtime.launcher, job.config["device"])
        with warnings.catch_warnings():
            # The commands print these with the verdict.
            warnings.simplefilter("ignore", LevelWarning)
            return work(job), ""
    except InputError as error:
        message = own.with_origin(str(error))
    except OmegaConfBaseException as error:
        message = own.with_origin(explain(error, name))
    except Exception as error:
        if is_out_of_memory(error):
            message = "these settings need more memory than is free; ask for less at a time"
        elif (line := _bad_input(error, name)) is not None:
            message = line
        else:
            show("".join(traceback.format_exception(error)).rstrip(), sys.stderr)
            return _CRASH, f"{type(error).__name__}: {error}".splitlines()[0]
    show(f"error: {message}", sys.stderr)
    return BAD_INPUT, message


def _run_job(name: str, work: Callable[[Job], int], config: DictConfig, statuses: Statuses) -> None:
    runtime = HydraConfig.get()
    if runtime.runtime.cwd not in sys.path:
        # The user's own modules lie there.
        sys.path.append(runtime.runtime.cwd)
    if runtime.mode != RunMode.MULTIRUN or not join_other_tasks(runtime.launcher):
        statuses.record(*_attempt(name, work, config), None)
        return
    folder = Path(runtime.runtime.output_dir)
    log = JobLog(folder, _wanted_job(name, config, runtime).record)
    with log.running():
        status, message = _attempt(name, work, config)
    if message:
        log.update(state="failed", exit_status=status, error=mask_secrets(message))
    else:
        log.update(state="finished", exit_status=status)
    statuses.record(status, message, folder)


def _was_composing(error: Exception) -> bool:
    frames = traceback.extract_tb(error.__traceback__)
    return any(frame.name == "load_configuration" for frame in frames)


def _last_function(error: Exception) -> str:
    return traceback.extract_tb(error.__traceback__)[-1].name


def _bad_input(error: Exception, name: str) -> str | None:
    """The line for an error, if its cause lies in what the user gave."""
    if isinstance(error, InputError):
        return str(error)
    if FileConfigSource.loaded and _was_composing(error):
        # Hydra meets a malformed list of defaults with all kinds of error.
        files = ", ".join(map(str, dict.fromkeys(FileConfigSource.loaded)))
        return f"{explain(error, name)} (with {files})"
    if isinstance(error, HydraException | OmegaConfBaseException):
        return explain(error, name)
    if isinstance(error, ValueError) and _last_function(error) == "_run_hydra":
        # Flags that do not go together.
        return str(error)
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
    return _CRASH


def run_command(name: str, work: Callable[[Job], int]) -> NoReturn:
    """Run ``fdp-<name>`` with conf/<name>.yaml, and exit with the status that ``work`` returns.

    A sweep runs all its jobs. It exits 3 if any found a violation, whatever became of the others.
    ``work`` must be a module-level function, because launchers pickle it.
    """
    # Threads that spin while they wait take five times as long on a machine that is shared.
    os.environ.setdefault("OMP_WAIT_POLICY", "PASSIVE")
    statuses = Statuses()

    def task(config: DictConfig) -> None:
        _run_job(name, work, config, statuses)

    # Hydra would print its own errors and exit 1.
    os.environ["HYDRA_FULL_ERROR"] = "1"
    if isinstance(sys.stdout, io.TextIOWrapper):
        # Hydra prints the help and the configuration itself, and not every console has a μ.
        sys.stdout.reconfigure(errors="backslashreplace")
    FileConfigSource.install(marks=not only_shows(sys.argv[1:]))
    failure = NO_VIOLATION
    try:
        sys.argv[1:] = quote_paths(checked(sys.argv[1:], name))
        if (text := help_text(name, sys.argv[1:])) is not None:
            show(text)
            sys.exit(0)
        with preparing_sweep(name, functools.partial(_wanted_job, name)):
            hydra.main("pkg://fdp_torch.conf", config_name=name, version_base="1.3")(task)()
    except KeyboardInterrupt:
        show("interrupted", sys.stderr)
        sys.exit(130)
    except Exception as error:
        failure = _tell(error, name)
    ended = [failure, *statuses.collect()]
    sys.exit(next((status for status in (VIOLATION, _CRASH) if status in ended), max(ended)))
