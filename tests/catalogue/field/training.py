"""A small Opacus training whose parts a scenario can replace."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import torch
from opacus import PrivacyEngine
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import fdp_torch as fdp

RECORDS, BATCH, FEATURES, CLASSES, WORDS = 512, 32, 24, 3, 300


def table() -> TensorDataset:
    inputs = torch.randn(RECORDS, FEATURES)
    return TensorDataset(inputs, inputs[:, :CLASSES].argmax(dim=1))


def texts(length: int = 10) -> TensorDataset:
    """Records of distinct tokens."""
    tokens = torch.rand(RECORDS, WORDS).argsort(dim=1)[:, :length]
    return TensorDataset(tokens, tokens[:, 0] % CLASSES)


def perceptron(*first: nn.Module, between: nn.Module | None = None) -> nn.Sequential:
    middle = nn.Linear(FEATURES, 96), between or nn.Identity(), nn.ReLU()
    return nn.Sequential(*first, *middle, nn.Linear(96, CLASSES))


class BagOfWords(nn.Module):
    def __init__(self, **options: Any) -> None:
        super().__init__()
        self.words, self.head = nn.Embedding(WORDS, 12, **options), nn.Linear(12, CLASSES)

    def forward(self, tokens: Tensor) -> Tensor:
        return self.head(self.words(tokens).mean(dim=1))


class Training:
    """Replace ``loss``, ``backward``, ``step`` or a stage of ``optimizer`` to change the loop."""

    def __init__(
        self,
        net: nn.Module | None = None,
        data: Any = None,
        *,
        inner: Callable[[Any], torch.optim.Optimizer] | None = None,
        accountant: str = "rdp",
        loading: dict[str, Any] | None = None,
        **options: Any,
    ) -> None:
        self.net = net or perceptron()
        trained = [parameter for parameter in self.net.parameters() if parameter.requires_grad]
        self.engine = PrivacyEngine(accountant=accountant)
        loading = loading or {}
        loading = loading if "batch_sampler" in loading else {"batch_size": BATCH} | loading
        self.model, self.optimizer, *ghost_loss, self.loader = self.engine.make_private(
            module=self.net,
            optimizer=inner(trained) if inner else torch.optim.SGD(trained, lr=0.1),
            data_loader=DataLoader(data or table(), **loading),
            criterion=nn.CrossEntropyLoss(),
            **{"noise_multiplier": 1.0, "max_grad_norm": 1.0} | options,
        )
        criterion = self.criterion = ghost_loss[0] if ghost_loss else functional.cross_entropy
        self.loss: Callable[..., Any] = lambda inputs, labels: criterion(self.model(inputs), labels)
        self.backward: Callable[[Any], Any] = lambda batch: self.loss(*batch).backward()
        self.step: Callable[[Any], Any] = self.plain_step

    def plain_step(self, batch: Any) -> None:
        self.optimizer.zero_grad()
        self.backward(batch)
        self.optimizer.step()

    def after_each_step(self, action: Callable[[Any], Any]) -> "Training":
        def step(batch: Any) -> None:
            self.plain_step(batch)
            with torch.no_grad():
                action(batch)

        self.step = step
        return self

    def noise_with(self, draw: Callable[[Any], Tensor]) -> "Training":
        """Have the noising stage add ``draw(parameter)``; σC is 1."""

        def add_noise() -> None:
            for parameter in self.optimizer.params:
                parameter.grad = parameter.summed_grad + draw(parameter)

        self.optimizer.add_noise = add_noise
        return self

    def change_gradient(self, change: Callable[[Any], Any]) -> "Training":
        """Call ``change(batch)`` between the noising and the update."""

        def step(batch: Any) -> None:
            self.optimizer.zero_grad()
            self.backward(batch)
            self.optimizer.pre_step()
            change(batch)
            self.optimizer.original_optimizer.step()

        self.step = step
        return self

    def batches(self) -> Iterator[Any]:
        while True:
            yield from self.loader

    def audit(self, steps: int, **options: Any) -> fdp.Monitor:
        """Train under a monitor with a probe, for so many steps or until its first finding."""
        defaults = {"accountant": self.engine.accountant, "probe": self.backward, "seed": 0}
        monitor, batches = (
            fdp.attach(self.optimizer, self.loader, **defaults | options),
            self.batches(),
        )
        while monitor.steps < steps and not monitor.violated:
            self.step(next(batches))
        monitor.detach()
        return monitor


@dataclass(frozen=True)
class Bug:
    """``build(True)`` has the bug and ``build(False)`` is its twin.

    Its right cause is a finding of this ``check``, with these ``words``, and no other cause.
    It must come within ``most_steps``.
    """

    build: Callable[[bool], Training]
    check: str
    words: str
    most_steps: int = 1
