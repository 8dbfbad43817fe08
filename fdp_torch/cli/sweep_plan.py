"""Before a sweep launches anything: list its jobs, reserve their folders, and print them."""

import contextlib
import shlex
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, ClassVar

from hydra.conf import HydraConf
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.experimental.callback import Callback
from omegaconf import DictConfig, OmegaConf

from fdp_torch.cli.cluster import announcing_ids, is_submitit, share_out_gpus
from fdp_torch.cli.job_folders import WantedJob, reserve_folders
from fdp_torch.cli.job_log import LOG_NAME
from fdp_torch.errors import InputError
from fdp_torch.runtime.console import show
from fdp_torch.runtime.internals.hydra_ import swept_jobs
from fdp_torch.storage.job_record import read_job

Describe = Callable[[DictConfig, HydraConf], WantedJob]


class _Refusal(BaseException):
    """Carries an error past Hydra, which turns a callback's exceptions into warnings."""


class SweepStart(Callback):
    """Calls ``prepare`` when a sweep starts. conf/common.yaml names this class."""

    prepare: ClassVar[Callable[[DictConfig], None]]

    def on_multirun_start(self, config: DictConfig, **kwargs: Any) -> None:
        try:
            SweepStart.prepare(config)
        except Exception as error:
            raise _Refusal(error) from None


def _can_be_planned(config: DictConfig) -> bool:
    """Other sweepers choose their jobs as they go, and a user may name the folders."""
    sweep: Any = OmegaConf.to_container(config.hydra.sweep, resolve=False)
    is_basic = config.hydra.sweeper._target_.endswith("BasicSweeper")
    return is_basic and str(sweep["subdir"]).startswith("${job_folder:")


def _jobs(config: DictConfig, describe: Describe) -> list[WantedJob]:
    """The sweep's jobs, in the order in which Hydra numbers them."""
    loader = GlobalHydra.instance().config_loader()
    stated = config.hydra.sweeper.params or {}
    typed: Any = OmegaConf.to_container(config.hydra.overrides.task, resolve=False)
    words = [f"{key}={value}" for key, value in stated.items()] + typed
    parsed = OverridesParser.create(config_loader=loader).parse_overrides(words)
    jobs = []
    for number, overrides in enumerate(swept_jobs(parsed)):
        composed = loader.load_sweep_config(config, overrides)
        composed.hydra.job.num = number
        # So that a value such as ${hydra:runtime.cwd} resolves as it will in the job.
        HydraConfig.instance().set_config(composed)
        options = OmegaConf.masked_copy(composed, [str(key) for key in composed if key != "hydra"])
        OmegaConf.copy_cache(composed, options)
        jobs.append(describe(options, HydraConfig.get()))
    HydraConfig.instance().cfg = None
    return jobs


def _state(folder: Path) -> str:
    with contextlib.suppress(InputError):
        if (record := read_job(folder)) is not None and record.state != "waiting":
            return " (finished before)" if record.state == "finished" else " (begun before)"
    return ""


def _announce(jobs: Sequence[WantedJob], folders: Sequence[Path]) -> None:
    shared = set.intersection(*(set(job.record.overrides) for job in jobs))
    for job, folder in zip(jobs, folders, strict=True):
        own = [word for word in job.record.overrides if word not in shared]
        settings = shlex.join(own or job.record.overrides) or "the defaults"
        show(f"Job {folder.name}{_state(folder)}: {settings}. Log: {folder / LOG_NAME}")


def _number_folders(names: dict[int, str]) -> None:
    """Hydra's launchers send the resolvers along with each job."""
    OmegaConf.register_new_resolver(
        "job_folder", lambda number: names.get(number, number), replace=True
    )


@contextlib.contextmanager
def preparing_sweep(program: str, describe: Describe) -> Iterator[None]:
    """Prepare the sweep that Hydra starts within this block, if it starts one."""

    def prepare(config: DictConfig) -> None:
        submits = is_submitit(config.hydra.launcher)
        if submits:
            share_out_gpus(program, config)
        if not _can_be_planned(config):
            return
        jobs = _jobs(config, describe)
        folders = reserve_folders(Path(config.hydra.sweep.dir), jobs)
        _number_folders({number: folder.name for number, folder in enumerate(folders)})
        _announce(jobs, folders)
        if submits:
            stack.enter_context(announcing_ids(folders))

    _number_folders({})
    SweepStart.prepare = prepare
    with contextlib.ExitStack() as stack:
        try:
            yield
        except _Refusal as refusal:
            raise refusal.args[0] from None
