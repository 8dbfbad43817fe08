"""Correct Opacus loops, set up in each of the ways that the monitor supports."""

import contextlib
import random
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from opacus import PrivacyEngine
from opacus.distributed import DifferentiallyPrivateDistributedDataParallel
from opacus.schedulers import ExponentialGradClip, ExponentialNoise
from opacus.utils.adaptive_clipping.adaptive_clipping_utils import PrivacyEngineAdaptiveClipping
from opacus.utils.batch_memory_manager import BatchMemoryManager
from opacus.utils.fsdp_utils import FSDP2Wrapper
from torch import distributed, nn
from torch.utils.data import DataLoader, TensorDataset

import fdp_torch as fdp


@dataclass(frozen=True)
class Setup:
    """How a loop differs from the plainest one. ``random`` adds dropout and augmentation."""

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
    grad_scaler: bool = False
    half_parameters: bool = False
    random: bool = False
    wrapper: str = "opacus"
    adapter: bool = False
    compiled: bool = False
    adaptive: bool = False
    round_steps: int | None = None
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
    "float16 with a GradScaler": Setup(grad_scaler=True),
    "empty batches": Setup(records=32, batch_size=1),
    "full batches": Setup(records=64, sigma=4.0),
    "little noise (μ over 3)": Setup(sigma=0.5, batch_size=128),
    "bfloat16 parameters": Setup(half_parameters=True),
    "ghost clipping with bfloat16 parameters": Setup(mode="ghost", half_parameters=True),
    "an adapter of 164 coordinates": Setup(adapter=True),
    "a compiled step": Setup(compiled=True),
    "adaptive clipping": Setup(adaptive=True, clipping="adaptive"),
    "adaptive ghost clipping": Setup(adaptive=True, mode="ghost"),
    "federated rounds": Setup(round_steps=8),
    "FSDP2": Setup(processes=2, mode="ghost_fsdp"),
    "DDP": Setup(processes=2),
    "torch's DDP": Setup(processes=2, wrapper="torch"),
    "DDP with per-layer clipping": Setup(processes=2, clipping="per_layer"),
    "DDP with ghost clipping": Setup(processes=2, mode="ghost"),
}


_ADAPTIVE = {
    "target_unclipped_quantile": 0.5,
    "clipbound_learning_rate": 0.2,
    "min_clipbound": 0.05,
    "max_clipbound": 5.0,
    "unclipped_num_std": 3.2,
}


class Jittered(TensorDataset):
    """Augments from each kind of generator: the global ones, and its own of torch and NumPy."""

    def __init__(self, *tensors: torch.Tensor) -> None:
        super().__init__(*tensors)
        self.generator, self.numpy = torch.Generator().manual_seed(1), np.random.default_rng(1)

    def __getitem__(self, index: Any) -> Any:
        inputs, label = super().__getitem__(index)
        shift = torch.randn(()) + torch.randn((), generator=self.generator) + self.numpy.normal()
        return inputs + 0.05 * float(shift + random.random() + np.random.rand()), label


class Loop:
    """A small classifier on random data, made private by ``PrivacyEngine``."""

    def __init__(self, setup: Setup, seed: int, device: torch.device | str = "cpu") -> None:
        self.setup, self.device = setup, torch.device(device)
        torch.manual_seed(seed)
        inputs = torch.randn(setup.records, 20)
        self._dtype = torch.bfloat16 if setup.half_parameters else torch.float32
        kind = Jittered if setup.random else TensorDataset
        self._data = kind(inputs.to(self._dtype), inputs[:, :4].argmax(dim=1))
        layers = nn.Linear(20, 64), nn.Tanh(), nn.Linear(64, 40), nn.Tanh(), nn.Linear(40, 4)
        dropout = [nn.Dropout(0.1)] * setup.random
        self._net: nn.Module = nn.Sequential(*layers[:4], *dropout, layers[4]).to(
            device, self._dtype
        )
        layers[0].requires_grad_(not (setup.frozen or setup.adapter))
        layers[2].requires_grad_(not setup.adapter)
        if setup.mode == "ghost_fsdp":
            self._net = FSDP2Wrapper(self._net)
        elif setup.wrapper == "torch":
            self._net = nn.parallel.DistributedDataParallel(self._net)
        elif setup.processes > 1:
            self._net = DifferentiallyPrivateDistributedDataParallel(self._net)
        if setup.processes > 1:
            # With one seed, the processes would draw alike.
            torch.manual_seed(seed + 1_000_003 * distributed.get_rank())
        self.make_private()

    def make_private(self) -> None:
        """Make a new engine and optimizer, as each federated round does."""
        setup = self.setup
        trained = [parameter for parameter in self._net.parameters() if parameter.requires_grad]
        step = 0.2 / (setup.batch_size if setup.reduction == "sum" else 1)
        inner = torch.optim.Adam(trained, 0.01) if setup.adam else torch.optim.SGD(trained, step)
        self.criterion: Any = nn.CrossEntropyLoss(reduction=setup.reduction)
        adapts_in_loss = setup.adaptive and setup.mode == "ghost"
        engine = PrivacyEngineAdaptiveClipping if adapts_in_loss else PrivacyEngine
        self.engine = engine(accountant=setup.accountant)
        self.model, self.optimizer, *ghost_loss, self.loader = self.engine.make_private(
            module=self._net,
            optimizer=inner,
            criterion=self.criterion,
            data_loader=DataLoader(self._data, batch_size=setup.batch_size),
            noise_multiplier=setup.sigma,
            max_grad_norm=[0.3] * len(trained) if setup.clipping == "per_layer" else 0.7,
            clipping=setup.clipping,
            grad_sample_mode=setup.mode,
            loss_reduction=setup.reduction,
            **(_ADAPTIVE if setup.adaptive else {}),
        )
        self.criterion = ghost_loss[0] if ghost_loss else self.criterion
        self._step: Callable[[], Any] = lambda: self.optimizer.step()
        self._scaler = torch.amp.GradScaler(self.device.type, 1024.0) if setup.grad_scaler else None
        if self._scaler is not None:
            self._step = self._scaled_step
        if setup.compiled:
            self._step = torch.compile(self._step, backend="eager")
        if setup.accumulate > 1:
            self.model.allow_grad_accumulation()
        self.schedulers = [
            ExponentialNoise(self.optimizer, gamma=setup.noise_decay),
            *[ExponentialGradClip(self.optimizer, gamma=setup.clip_decay)] * (setup.clip_decay < 1),
        ]
        self._batches = self._endless()

    def _scaled_step(self) -> None:
        assert self._scaler is not None
        self._scaler.step(self.optimizer)
        self._scaler.update()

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
        half = torch.float16 if self._scaler else torch.bfloat16
        with torch.autocast(self.device.type, half, self.setup.bfloat16 or bool(self._scaler)):
            loss = self.criterion(self.model(inputs), labels.long())
        (self._scaler.scale(loss) if self._scaler else loss).backward()

    def attach(self, **options: Any) -> fdp.Monitor:
        defaults = {"accountant": self.engine.accountant, "probe": self.backward, "seed": 0}
        return fdp.attach(self.optimizer, self.loader, **defaults | options)

    def train(self, steps: int) -> None:
        """Take so many logical steps."""
        while steps:
            self.optimizer.zero_grad()
            for _ in range(self.setup.accumulate):
                self.backward(next(self._batches))
            self._step()
            if not self.optimizer._is_last_step_skipped:
                steps -= 1
                for scheduler in self.schedulers:
                    scheduler.step()


def audited(
    setup: Setup, seed: int, steps: int, plant: Callable[[Loop], Any] | None = None, **options: Any
) -> fdp.Monitor:
    """The monitor after so many steps. ``plant`` may spoil the loop in each of its rounds."""
    loop, state = Loop(setup, seed), None
    while True:
        if plant is not None:
            plant(loop)
        monitor = loop.attach(seed=seed, **options)
        if state is not None:
            monitor.load_state_dict(state)
        loop.train(min(steps - monitor.steps, setup.round_steps or steps))
        if monitor.steps >= steps or not setup.round_steps:
            return monitor
        state = monitor.state_dict()
        monitor.detach()
        loop.model.to_standard_module()
        loop.make_private()


def findings_of(setup: Setup, seed: int, steps: int = 50, passive: bool = False) -> list[str]:
    """The checks that fire in one audited run."""
    report = audited(setup, seed, steps, passive=passive).report()
    return [finding.check for finding in report.findings]


def untested_kinds(setup: Setup) -> list[str]:
    """The kinds of fault that a run of 12 steps is not tested for."""
    coverage = audited(setup, 0, 12).report().coverage
    return [entry.check for entry in coverage if entry.status == "not_tested"]
