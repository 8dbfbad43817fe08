"""The processes of a ``torchrun`` launch; without one, just this process."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass
from datetime import timedelta

import torch
from torch import Tensor, distributed

from fdp_torch.errors import InputError

# For work that one process does alone, such as a download. NCCL's own limit is ten minutes.
_PATIENCE = timedelta(days=1)


@dataclass(frozen=True)
class World:
    """This process's place in the run.

    Attributes:
        patient_group: all processes, with a long timeout. The steps of the training use the default
            group, so that a hang in one of them still ends soon.
    """

    device: torch.device
    rank: int = 0
    size: int = 1
    patient_group: "distributed.ProcessGroup | None" = None

    def largest(self, *values: int) -> list[int]:
        """Each value's maximum over the processes, so that all take the same decision."""
        if self.size == 1:
            return list(values)
        shared = torch.tensor(values, dtype=torch.long, device=self.device)
        distributed.all_reduce(shared, distributed.ReduceOp.MAX, group=self.patient_group)
        return shared.tolist()

    def from_first(self, tensor: Tensor) -> Tensor:
        """The first process's ``tensor``, on the device of this one's."""
        if self.size == 1:
            return tensor
        shared = tensor.to(self.device, copy=True).contiguous()
        distributed.broadcast(shared, src=0, group=self.patient_group)
        return shared.to(tensor.device)

    @contextlib.contextmanager
    def failing_together(self) -> Iterator[None]:
        """Wait for all at the end. If one meets bad input, the others stop too, and do not hang."""
        try:
            yield
        except InputError:
            self.largest(True)
            raise
        if self.largest(False)[0]:
            raise InputError("another process of this run failed; see its message")


def _own_gpu() -> torch.device:
    """This process's GPU. If there are too few, every process refuses, so that none waits."""
    local_rank = int(os.environ["LOCAL_RANK"])
    processes = int(os.environ.get("LOCAL_WORLD_SIZE", local_rank + 1))
    gpus = torch.cuda.device_count()
    if processes > gpus:
        raise InputError(
            f"each of the {processes} processes on this machine needs a GPU of its own, but it has "
            f"only {gpus}; use --nproc_per_node={gpus}, or device=cpu"
        )
    return torch.device("cuda", local_rank)


@contextlib.contextmanager
def joined_world(device: torch.device) -> Iterator[World]:
    """Join the process group that torchrun describes in the environment, if it does."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield World(device)
        return
    if device.type == "cuda":
        device = _own_gpu()
        torch.cuda.set_device(device)
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        patient_group = distributed.new_group(timeout=_PATIENCE)
        assert isinstance(patient_group, distributed.ProcessGroup)
        world = World(device, distributed.get_rank(), distributed.get_world_size(), patient_group)
        # NCCL connects at the first collective, and waits for that under the short timeout.
        world.largest(0)
        yield world
    finally:
        distributed.destroy_process_group()
