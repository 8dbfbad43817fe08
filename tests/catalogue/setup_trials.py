"""The Opacus set-ups with a fault planted, and running them in several processes."""

import dataclasses
import datetime
import os
import tempfile
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any
from unittest import mock

import torch
from torch import distributed, multiprocessing, nn

from tests.catalogue.opacus_setups import Loop, Setup, audited

# So long a wait for the other process is taken for a hang.
_HANG = datetime.timedelta(seconds=60)


def _process(rank: int, size: int, folder: str, work: Callable[..., Any], jobs: Any) -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if os.uname().sysname == "Darwin" else "lo")
    store = Path(folder, "store").as_uri()
    distributed.init_process_group(
        "gloo", init_method=store, rank=rank, world_size=size, timeout=_HANG
    )
    torch.save([work(*job) for job in jobs], Path(folder, f"{rank}.pt"))
    distributed.destroy_process_group()


def call(function: Callable[..., Any], *arguments: Any) -> Any:
    """Lets one start of the processes serve several functions."""
    return function(*arguments)


def in_processes(size: int, work: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Run every job in each of ``size`` gloo processes; the results are [process][job]."""
    # FSDP would move the model to a GPU if it saw one.
    no_gpu = mock.patch.dict(os.environ, CUDA_VISIBLE_DEVICES="")
    with no_gpu, tempfile.TemporaryDirectory() as folder:
        multiprocessing.spawn(_process, (size, folder, work, jobs), nprocs=size)
        return [torch.load(Path(folder, f"{rank}.pt"), weights_only=True) for rank in range(size)]


def findings_with_one_process_unclipped(setup: Setup) -> list[str]:
    """The checks that fire in one step, when the last process alone clips at a larger norm."""
    loop = Loop(setup, 0)
    if loop.optimizer.rank == setup.processes - 1:
        loop.optimizer.max_grad_norms = [10 * norm for norm in loop.optimizer.max_grad_norms]
    monitor = loop.attach()
    loop.train(1)
    return [finding.check for finding in monitor.findings]


def findings_with_half_the_noise(setup: Setup, seed: int) -> list[str]:
    """The checks that fire in three steps, if the accountant is told of twice the noise."""

    def plant(loop: Loop) -> None:
        record = loop.engine.accountant.step
        loop.engine.accountant.step = lambda noise_multiplier, sample_rate: record(
            noise_multiplier=2 * noise_multiplier, sample_rate=sample_rate
        )

    halved = dataclasses.replace(setup, sigma=setup.sigma / 2)
    return [finding.check for finding in audited(halved, seed, 3, plant).findings]


def findings_without_clipping(setup: Setup, seed: int) -> list[str]:
    """The checks that fire in three steps, if gradients are summed as they are."""

    def plant(loop: Loop) -> None:
        optimizer, clip = loop.optimizer, loop.optimizer.clip_and_accumulate

        def add_up() -> None:
            earlier = [
                0 if p.summed_grad is None else p.summed_grad.clone() for p in optimizer.params
            ]
            clip()
            for parameter, rows, total in zip(
                optimizer.params, optimizer.grad_samples, earlier, strict=True
            ):
                parameter.summed_grad = total + rows.sum(dim=0).to(parameter.dtype)

        if setup.mode.startswith("ghost"):
            loop.criterion = nn.CrossEntropyLoss(reduction="sum")
        else:
            optimizer.clip_and_accumulate = add_up

    return [finding.check for finding in audited(setup, seed, 3, plant).findings]


def findings_with_coupled_records(setup: Setup, seed: int) -> list[str]:
    """The checks that fire in three steps, if each batch's inputs are shifted by their sum."""

    def plant(loop: Loop) -> None:
        backward = loop.backward
        loop.backward = lambda batch: backward([batch[0] - batch[0].sum(0), batch[1]])  # type: ignore[method-assign]

    return [finding.check for finding in audited(setup, seed, 3, plant).findings]


def findings_with_one_process_saving(setup: Setup) -> list[str]:
    """The checks that fire if the accountant is stepped by hand, and one process saves at times."""
    loop = Loop(setup, 0)
    loop.optimizer.attach_step_hook(None)
    monitor = loop.attach()
    for step in range(6):
        loop.train(1)
        loop.engine.accountant.step(noise_multiplier=setup.sigma, sample_rate=1 / len(loop.loader))
        if step % 2 and loop.optimizer.rank == 0:
            monitor.state_dict()
    return [finding.check for finding in monitor.report().findings]


def findings_with_one_seed(setup: Setup, seed: int) -> list[str]:
    """The checks that fire in 12 steps, if every process's sampler has the same seed."""

    def plant(loop: Loop) -> None:
        loop.loader.batch_sampler.generator = torch.Generator().manual_seed(seed)

    return [finding.check for finding in audited(setup, seed, 12, plant).findings]


def findings_with_overlapping_shares(setup: Setup, seed: int) -> list[str]:
    """The checks that fire in 10 steps, if each process shuffles the records in its own way."""

    def plant(loop: Loop) -> None:
        loop.loader.batch_sampler.shuffle_seed = loop.optimizer.rank

    return [finding.check for finding in audited(setup, seed, 10, plant).findings]
