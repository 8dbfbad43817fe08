"""Correct Opacus loops, set up in each of the ways that the monitor supports."""

import contextlib
import dataclasses
import os
import tempfile
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import torch
from opacus import PrivacyEngine
from opacus.distributed import DifferentiallyPrivateDistributedDataParallel
from opacus.schedulers import ExponentialGradClip, ExponentialNoise
from opacus.utils.batch_memory_manager import BatchMemoryManager
from torch import distributed, multiprocessing, nn
from torch.utils.data import DataLoader, TensorDataset

import fdp_torch as fdp


@dataclass(frozen=True)
class Setup:
    """How a loop differs from the plainest one."""

    clipping: str = "flat"
    mode: str = "hooks"
    reduction: str = "mean"
    accountant: str = "rdp"
    records: int = 512
    batch_size: int = 64
    sigma: float = 1.0
    physical_batch_size: int | None = None
    accumulate: int = 1
    noise_decay: float = 1.0
    clip_decay: float = 1.0
    adam: bool = False
    frozen: bool = False
    bfloat16: bool = False
    processes: int = 1


SETUPS = {
    "flat clipping": Setup(),
    "per-layer clipping": Setup(clipping="per_layer"),
    "ghost clipping": Setup(mode="ghost"),
    "functorch": Setup(mode="functorch"),
    "BatchMemoryManager": Setup(physical_batch_size=24),
    "ghost clipping with BatchMemoryManager": Setup(mode="ghost", physical_batch_size=24),
    "gradient accumulation": Setup(accumulate=2, batch_size=32),
    "sum reduction": Setup(reduction="sum", accountant="prv"),
    "noise scheduler": Setup(sigma=1.5, noise_decay=0.98),
    "clipping scheduler": Setup(clip_decay=0.97),
    "Adam": Setup(adam=True),
    "frozen layer": Setup(frozen=True),
    "bfloat16 autocast": Setup(bfloat16=True),
    "ghost clipping with bfloat16": Setup(mode="ghost", bfloat16=True),
    "empty batches": Setup(records=32, batch_size=1),
    "full batches": Setup(records=64, sigma=4.0),
    "little noise (μ over 3)": Setup(sigma=0.5, batch_size=128),
    "DDP": Setup(processes=2),
    "DDP with per-layer clipping": Setup(processes=2, clipping="per_layer"),
    "DDP with ghost clipping": Setup(processes=2, mode="ghost"),
}


class Loop:
    """A small classifier on random data, made private by ``PrivacyEngine``."""

    def __init__(self, setup: Setup, seed: int, device: torch.device | str = "cpu") -> None:
        self.setup, self.device = setup, torch.device(device)
        torch.manual_seed(seed)
        inputs = torch.randn(setup.records, 20)
        data = TensorDataset(inputs, inputs[:, :4].argmax(dim=1))
        layers = nn.Linear(20, 64), nn.Tanh(), nn.Linear(64, 40), nn.Tanh(), nn.Linear(40, 4)
        model: nn.Module = nn.Sequential(*layers).to(device)
        layers[0].requires_grad_(not setup.frozen)
        trained = [parameter for parameter in model.parameters() if parameter.requires_grad]
        step = 0.2 / (setup.batch_size if setup.reduction == "sum" else 1)
        inner = torch.optim.Adam(trained, 0.01) if setup.adam else torch.optim.SGD(trained, step)
        if setup.processes > 1:
            model = DifferentiallyPrivateDistributedDataParallel(model)
        self.criterion: Any = nn.CrossEntropyLoss(reduction=setup.reduction)
        self.engine = PrivacyEngine(accountant=setup.accountant)
        self.model, self.optimizer, *ghost_loss, self.loader = self.engine.make_private(
            module=model,
            optimizer=inner,
            criterion=self.criterion,
            data_loader=DataLoader(data, batch_size=setup.batch_size),
            noise_multiplier=setup.sigma,
            max_grad_norm=[0.3] * len(trained) if setup.clipping == "per_layer" else 0.7,
            clipping=setup.clipping,
            grad_sample_mode=setup.mode,
            loss_reduction=setup.reduction,
        )
        self.criterion = ghost_loss[0] if ghost_loss else self.criterion
        if setup.accumulate > 1:
            self.model.allow_grad_accumulation()
        self.schedulers = [
            ExponentialNoise(self.optimizer, gamma=setup.noise_decay),
            ExponentialGradClip(self.optimizer, gamma=setup.clip_decay),
        ]
        self._batches = self._endless()

    def _endless(self) -> Iterator[Any]:
        source: Any = contextlib.nullcontext(self.loader)
        if size := self.setup.physical_batch_size:
            source = BatchMemoryManager(
                data_loader=self.loader, max_physical_batch_size=size, optimizer=self.optimizer
            )
        with source as loader:
            while True:
                yield from loader

    def backward(self, batch: Any) -> None:
        inputs, labels = (part.to(self.device) for part in batch)
        with torch.autocast(self.device.type, torch.bfloat16, enabled=self.setup.bfloat16):
            loss = self.criterion(self.model(inputs), labels.long())
        loss.backward()

    def attach(self, **options: Any) -> fdp.Monitor:
        defaults = {"accountant": self.engine.accountant, "probe": self.backward}
        return fdp.attach(self.optimizer, self.loader, **defaults | options)

    def train(self, steps: int) -> None:
        """Take so many logical steps."""
        while steps:
            self.optimizer.zero_grad()
            for _ in range(self.setup.accumulate):
                self.backward(next(self._batches))
            self.optimizer.step()
            if not self.optimizer._is_last_step_skipped:
                steps -= 1
                for scheduler in self.schedulers:
                    scheduler.step()


def findings_of(setup: Setup, seed: int, steps: int = 50) -> list[str]:
    """The checks that fire in one audited run."""
    loop = Loop(setup, seed)
    monitor = loop.attach(seed=seed)
    loop.train(steps)
    return [finding.check for finding in monitor.report().findings]


def _process(rank: int, size: int, folder: str, work: Callable[..., Any], jobs: Any) -> None:
    warnings.simplefilter("ignore")
    torch.set_num_threads(1)
    os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if os.uname().sysname == "Darwin" else "lo")
    store = Path(folder, "store").as_uri()
    distributed.init_process_group("gloo", init_method=store, rank=rank, world_size=size)
    torch.save([work(*job) for job in jobs], Path(folder, f"{rank}.pt"))
    distributed.destroy_process_group()


def in_processes(size: int, work: Callable[..., Any], jobs: Sequence[tuple[Any, ...]]) -> list[Any]:
    """Run every job in each of ``size`` gloo processes; the results are [process][job]."""
    with tempfile.TemporaryDirectory() as folder:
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
    """The same run, but the accountant is told of twice the noise that is added."""
    loop = Loop(dataclasses.replace(setup, sigma=setup.sigma / 2), seed)
    record = loop.engine.accountant.step
    loop.engine.accountant.step = lambda noise_multiplier, sample_rate: record(
        noise_multiplier=2 * noise_multiplier, sample_rate=sample_rate
    )
    monitor = loop.attach(seed=seed)
    loop.train(2)
    return [finding.check for finding in monitor.findings]
