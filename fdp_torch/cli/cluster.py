"""What sweeps need under submitit: a process for each GPU, and the ids of the jobs."""

import contextlib
import os
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from fdp_torch.errors import InputError
from fdp_torch.runtime.console import show


def is_submitit(launcher: Any) -> bool:
    return "submitit" in launcher._target_


def _is_slurm(launcher: Any) -> bool:
    return bool(launcher._target_.endswith("SlurmLauncher"))


def _asks_for_gpus(launcher: DictConfig) -> bool:
    by_resource = "gpu" in str(launcher.get("gres"))
    return by_resource or bool(launcher.gpus_per_node or launcher.get("gpus_per_task"))


def _processes(launcher: DictConfig) -> int:
    return int(launcher.nodes * launcher.tasks_per_node)


def share_out_gpus(program: str, config: DictConfig) -> None:
    """Give a training one process for each of its GPUs. The other commands take one process."""
    launcher = config.hydra.launcher
    if program != "train":
        if _processes(launcher) > 1:
            raise InputError(
                f"a job of fdp-{program} is one process; leave hydra.launcher.nodes and "
                "hydra.launcher.tasks_per_node at 1"
            )
        return
    if launcher.tasks_per_node == 1 and (launcher.gpus_per_node or 0) > 1:
        launcher.tasks_per_node = launcher.gpus_per_node
    if _is_slurm(launcher) and not _asks_for_gpus(launcher):
        show("The jobs ask for no GPU. hydra.launcher.gpus_per_node=1 gives each job one.")


@contextlib.contextmanager
def announcing_ids(folders: Sequence[Path]) -> Iterator[None]:
    """Print each job's id when it is submitted. Hydra's launcher returns only once all end."""
    from submitit import Executor

    submit = Executor.map_array
    waiting = iter(folders)

    def submit_and_announce(*arguments: Any) -> Any:
        jobs = submit(*arguments)
        for job, folder in zip(jobs, waiting, strict=False):
            show(f"Job {folder.name} is submitted with the id {job.job_id}.")
        return jobs

    Executor.map_array = submit_and_announce  # type: ignore[method-assign, assignment]
    try:
        yield
    finally:
        Executor.map_array = submit  # type: ignore[method-assign]


def join_other_tasks(launcher: Any) -> bool:
    """Describe the job's processes as torchrun would. Returns whether this one is the first."""
    if not is_submitit(launcher):
        return True
    from submitit import JobEnvironment
    from submitit.helpers import TorchDistributedEnvironment

    job = JobEnvironment()
    if job.num_tasks > 1:
        TorchDistributedEnvironment().export(set_cuda_visible_devices=False, overwrite=True)
    return job.global_rank == 0


def require_promised_gpu(launcher: Any, device: Any) -> None:
    """Refuse to fall back to the CPU: work that began there could not go on with a GPU."""
    if device != "auto" or not _is_slurm(launcher) or not _asks_for_gpus(launcher):
        return
    import torch

    if not torch.cuda.is_available():
        node = os.environ.get("SLURMD_NODENAME", "its node")
        raise InputError(
            f"this job asked Slurm for a GPU, but PyTorch {torch.__version__} finds none on "
            f"{node}; check the partition and the driver, or set device=cpu"
        )
