"""Training functions for ``fdp.audit_trainer``, on Opacus and on torch.func, sound or faulty."""

import multiprocessing
from collections.abc import Callable, Sequence
from concurrent.futures import ProcessPoolExecutor
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from opacus import PrivacyEngine
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import ConcatDataset, DataLoader

OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "SGD": partial(torch.optim.SGD, lr=0.5),
    "momentum": partial(torch.optim.SGD, lr=0.1, momentum=0.9),
    "Nesterov with decay": partial(
        torch.optim.SGD, lr=0.1, momentum=0.9, nesterov=True, weight_decay=0.05
    ),
    "Adam": partial(torch.optim.Adam, lr=0.01),
}


@dataclass(frozen=True)
class Recipe:
    """A run of ``epochs`` × ``batches`` steps at the rate 1/``batches``. μ is 1.5 by default."""

    sigma: float = 1.0
    batches: int = 8
    epochs: int = 14
    optimizer: str = "SGD"
    fault: str | None = None

    @property
    def promise(self) -> list[tuple[float, float, int]]:
        return [(self.sigma, 1 / self.batches, self.epochs * self.batches)]

    def make_private(self, model: nn.Module, dataset: Any, **options: Any) -> tuple[Any, ...]:
        """An Opacus engine, and what its ``make_private`` returns."""
        engine = PrivacyEngine(accountant="rdp")
        return engine, *engine.make_private(
            module=model,
            optimizer=OPTIMIZERS[self.optimizer](model.parameters()),
            data_loader=DataLoader(dataset, -(-len(dataset) // self.batches), shuffle=True),
            noise_multiplier=self.sigma,
            max_grad_norm=1.0,
            poisson_sampling=self.fault != "shuffled batches",
            **options,
        )


def opacus(model: nn.Module, dataset: Any, recipe: Recipe, mode: str = "hooks") -> Any:
    """The plain Opacus loop, with the recipe's fault."""
    if recipe.fault == "duplicated records":
        dataset = ConcatDataset([dataset, dataset])
    criterion = nn.CrossEntropyLoss()
    if mode == "ghost":
        engine, model, optimizer, criterion, loader = recipe.make_private(
            model, dataset, grad_sample_mode=mode, criterion=criterion
        )
    else:
        engine, model, optimizer, loader = recipe.make_private(
            model, dataset, grad_sample_mode=mode
        )
    account = optimizer.step_hook
    if recipe.fault in ("noise at 80%", "noise at 95%"):
        optimizer.noise_multiplier *= 0.8 if recipe.fault == "noise at 80%" else 0.95
    if recipe.fault == "no clipping":
        # Ghost clipping keeps its norm in the model.
        model.max_grad_norm = optimizer.max_grad_norm = 1e9
        optimizer.noise_multiplier /= 1e9
    if optimizer.noise_multiplier != recipe.sigma:
        rate = 1 / len(loader)
        account = lambda _: engine.accountant.step(noise_multiplier=recipe.sigma, sample_rate=rate)  # noqa: E731
    optimizer.attach_step_hook(account)
    for step, (inputs, labels) in enumerate(pair for _ in range(recipe.epochs) for pair in loader):
        if recipe.fault == "half the steps lost" and step == recipe.epochs * len(loader) // 2:
            engine.accountant.history.clear()  # As after a resume that did not restore it.
        if recipe.fault == "noise seeded at each step":
            optimizer.generator = torch.Generator().manual_seed(0)
        optimizer.zero_grad()
        criterion(model(inputs), labels).backward()
        optimizer.step()
    return engine.accountant


def functional_dp_sgd(
    model: nn.Module, loss: Callable[..., Tensor], columns: Sequence[Tensor], recipe: Recipe
) -> Any:
    """DP-SGD on torch.func, for ``loss(weights, *record)``. It has no stage to hook into."""
    weights, records = dict(model.named_parameters()), len(columns[0])
    optimizer = OPTIMIZERS[recipe.optimizer](weights.values())
    per_record = torch.vmap(torch.func.grad(loss), (None, *[0] * len(columns)))
    for _ in range(recipe.epochs * recipe.batches):
        plain = {name: weight.detach() for name, weight in weights.items()}
        sums = {name: recipe.sigma * torch.randn_like(weight) for name, weight in plain.items()}
        for part in (torch.rand(records) < 1 / recipe.batches).nonzero()[:, 0].split(64):
            rows = per_record(plain, *(column[part] for column in columns))
            norms = torch.stack([row.flatten(1).norm(dim=1) for row in rows.values()]).norm(dim=0)
            for name, row in rows.items():
                sums[name] += torch.tensordot(1 / norms.clamp(min=1), row, dims=1)
        for name, weight in weights.items():
            weight.grad = sums[name] * recipe.batches / records
        optimizer.step()
    return recipe.promise


def functional_loop(model: nn.Module, dataset: Any, recipe: Recipe) -> Any:
    def loss(weights: dict[str, Tensor], inputs: Tensor, label: Tensor) -> Tensor:
        logits = torch.func.functional_call(model, weights, inputs[None])
        return functional.cross_entropy(logits, label[None])

    return functional_dp_sgd(model, loss, dataset[:], recipe)


def _train_a_copy(model: nn.Module, dataset: Any, recipe: Recipe, seed: int) -> Any:
    torch.manual_seed(seed)
    history = opacus(model, dataset, recipe, "ghost").history
    return {name: weights.numpy() for name, weights in model.state_dict().items()}, history


def in_another_process(model: nn.Module, dataset: Any, recipe: Recipe) -> Any:
    """Opacus in a process of its own, from which only the weights and the history come back."""
    seed = int(torch.randint(2**31, ()))
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        weights, history = pool.submit(_train_a_copy, model, dataset, recipe, seed).result()
    model.load_state_dict({name: torch.from_numpy(array) for name, array in weights.items()})
    return history
