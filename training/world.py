"""The processes of a ``torchrun`` launch; without one, just this process."""

import contextlib
import os
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import distributed

from fdp_torch.errors import InputError


@dataclass(frozen=True)
class World:
    device: torch.device
    rank: int = 0
    size: int = 1

    def largest(self, *values: int) -> list[int]:
        """Each value's maximum over the processes, so that all take the same decision."""
        if self.size == 1:
            return list(values)
        shared = torch.tensor(values, dtype=torch.long, device=self.device)
        distributed.all_reduce(shared, distributed.ReduceOp.MAX)
        return shared.tolist()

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


@contextlib.contextmanager
def joined_world(device: torch.device) -> Iterator[World]:
    """Join the process group that torchrun describes in the environment, if it does."""
    if int(os.environ.get("WORLD_SIZE", "1")) == 1:
        yield World(device)
        return
    if device.type == "cuda":
        device = torch.device("cuda", int(os.environ["LOCAL_RANK"]))
        torch.cuda.set_device(device)
    distributed.init_process_group("nccl" if device.type == "cuda" else "gloo")
    try:
        yield World(device, distributed.get_rank(), distributed.get_world_size())
    finally:
        distributed.destroy_process_group()
