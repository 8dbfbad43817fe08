"""Opacus loops to time, each alike in every way but its monitor."""

import itertools
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from opacus import PrivacyEngine
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import fdp_torch as fdp
from tests.catalogue.outside.pretrained import GPT2

_RECORDS, _TOKENS = 8192, 32


@dataclass(frozen=True)
class Task:
    """``loss`` takes the private model, the criterion that Opacus returns, and a batch."""

    model: nn.Module
    data: TensorDataset
    batch_size: int
    mode: str
    loss: Callable[..., Tensor]


def perceptron(width: int) -> Task:
    """Seven layers under ghost clipping, in batches of 32."""
    layers = [layer for _ in range(6) for layer in (nn.Linear(width, width), nn.ReLU())]
    data = TensorDataset(torch.randn(_RECORDS, width), torch.randint(10, (_RECORDS,)))

    def loss(model: Any, criterion: Any, inputs: Tensor, labels: Tensor) -> Tensor:
        return criterion(model(inputs), labels)

    return Task(nn.Sequential(*layers, nn.Linear(width, 10)), data, 32, "ghost", loss)


def tiny(width: int) -> Task:
    """One hidden layer on 20 features, with per-record gradients, in batches of 32."""
    data = TensorDataset(torch.randn(_RECORDS, 20), torch.randint(2, (_RECORDS,)))

    def loss(model: Any, _: Any, inputs: Tensor, labels: Tensor) -> Tensor:
        return functional.cross_entropy(model(inputs), labels)

    net = nn.Sequential(nn.Linear(20, width), nn.ReLU(), nn.Linear(width, 2))
    return Task(net, data, 32, "hooks", loss)


def distilgpt2(*, lora: bool) -> Task:
    """In batches of 8 texts of 32 tokens. Without LoRA all of it trains, tied embeddings too."""
    from peft import LoraConfig, get_peft_model
    from transformers import AutoModelForCausalLM

    net: Any = AutoModelForCausalLM.from_pretrained(GPT2)
    if lora:
        net = get_peft_model(net, LoraConfig(task_type="CAUSAL_LM", r=8, fan_in_fan_out=True))

    def loss(model: Any, _: Any, tokens: Tensor) -> Tensor:
        places = torch.arange(_TOKENS, device=tokens.device).repeat(len(tokens), 1)
        logits = model(tokens[:, :-1], position_ids=places, use_cache=False).logits
        return functional.cross_entropy(logits.flatten(0, 1), tokens[:, 1:].flatten())

    data = TensorDataset(torch.randint(50_000, (_RECORDS, _TOKENS + 1)))
    return Task(net.train(), data, 8, "hooks", loss)


class Run:
    """``monitor`` is None, "passive" with the accountant, "promise" without it, or "probed"."""

    def __init__(
        self, build: Callable[[], Task], device: torch.device, monitor: str | None
    ) -> None:
        warnings.simplefilter("ignore")
        torch.manual_seed(0)
        task, engine = build(), PrivacyEngine()
        self._loss, self._device, net = task.loss, device, task.model.to(device)
        self._model, self._optimizer, *self._criterion, loader = engine.make_private(
            module=net,
            optimizer=torch.optim.SGD([p for p in net.parameters() if p.requires_grad], lr=0.001),
            # Every run draws the same batches.
            data_loader=DataLoader(task.data, task.batch_size, generator=torch.Generator()),
            criterion=nn.CrossEntropyLoss(),
            noise_multiplier=1.0,
            max_grad_norm=1.0,
            grad_sample_mode=task.mode,
        )
        options: dict[str, dict[str, Any]] = {
            "passive": {"accountant": engine.accountant},
            "promise": {"claim": (8.0, 1e-5)},
            "probed": {"accountant": engine.accountant, "probe": self._backward, "passive": False},
        }
        self.monitor = None
        if monitor:
            self.monitor = fdp.attach(self._optimizer, loader, seed=0, **options[monitor])
        self._batches = itertools.chain.from_iterable(itertools.repeat(loader))

    def _backward(self, batch: Any) -> None:
        parts = (part.to(self._device) for part in batch)
        self._loss(self._model, next(iter(self._criterion), None), *parts).backward()

    def step(self) -> None:
        self._optimizer.zero_grad()
        self._backward(next(self._batches))
        self._optimizer.step()
