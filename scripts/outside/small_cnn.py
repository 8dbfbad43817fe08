"""A small CNN at ε = 8, from its outputs: ``python -m scripts.outside.small_cnn [SEED ...]``.

The network has two convolutions and two linear layers, with tanh and 38,000 weights. Opacus trains
it on 10,000 CIFAR-10 images and the default canaries, for 20 epochs of 12 batches, with C = 1 and
δ = 1e-5. Each learning rate is the more accurate of two without canaries: 3 against 1 for SGD, and
0.01 against 0.003 for Adam. The default score was developed on seed 0, so the seeds are 1, 2 and 3.

Each row is one training. Its columns give Steinke's ε at 95%, and ``mu_lower``, where `fdp.plant`
had the initial model as a module, as a function, or not at all. All three get the same canaries.
It reads cifar10_subset.npz from the folder FDP_REFERENCE_DATA.
"""

import copy
import statistics
import sys
import warnings
from collections.abc import Callable, Iterable
from functools import partial
from typing import Any

import torch
from opacus import PrivacyEngine
from torch import nn
from torch.utils.data import DataLoader

import fdp_torch as fdp
from tests.catalogue.outside.models import cifar_subset

OPTIMIZERS: dict[str, Callable[..., torch.optim.Optimizer]] = {
    "SGD": partial(torch.optim.SGD, lr=3.0),
    "Adam": partial(torch.optim.Adam, lr=0.01),
}
EPOCHS = 20
BATCHES = 12


def network() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(3, 16, 3, stride=2, padding=1),
        nn.Tanh(),
        nn.Conv2d(16, 32, 3, stride=2, padding=1),
        nn.Tanh(),
        nn.AvgPool2d(2),
        nn.Flatten(),
        nn.Linear(512, 64),
        nn.Tanh(),
        nn.Linear(64, 10),
    )


def train(model: nn.Module, dataset: Any, optimizer_name: str) -> Any:
    """Train the model in place, and return the accountant."""
    engine = PrivacyEngine()
    private, optimizer, criterion, loader = engine.make_private_with_epsilon(
        module=model,
        optimizer=OPTIMIZERS[optimizer_name](model.parameters()),
        criterion=nn.CrossEntropyLoss(),
        data_loader=DataLoader(dataset, batch_size=len(dataset) // BATCHES + 1),
        target_epsilon=8.0,
        target_delta=1e-5,
        epochs=EPOCHS,
        max_grad_norm=1.0,
        grad_sample_mode="ghost",
    )
    for _ in range(EPOCHS):
        for inputs, labels in loader:
            optimizer.zero_grad()
            criterion(private(inputs), labels).backward()
            optimizer.step()
    return engine.accountant


def _print_row(optimizer_name: str, seed: object, figures: Iterable[float]) -> None:
    cells = " | ".join(f"{figure:.2f}" for figure in figures)
    print(f"| {optimizer_name} | {seed} | {cells} |", flush=True)


def main(seeds: Iterable[int]) -> None:
    data, test = cifar_subset()
    rows: dict[str, list[list[float]]] = {name: [] for name in OPTIMIZERS}
    print("| Optimizer | Seed | Accuracy | Module: ε | μ | Function: ε | μ | No model: ε | μ |")
    print("|---" * 9 + "|")
    for seed in seeds:
        torch.manual_seed(seed)
        initial = network()
        plantings = [
            fdp.plant(data, model=each, seed=seed) for each in (initial, initial.forward, None)
        ]
        assert all(torch.equal(each.inputs, plantings[0].inputs) for each in plantings)
        for name in OPTIMIZERS:
            model = copy.deepcopy(initial)
            accountant = train(model, plantings[0].dataset, name)
            with torch.no_grad():
                outputs = model.eval()(plantings[0].inputs)
                is_right = model(test.tensors[0]).argmax(dim=1) == test.tensors[1]
            row = [float(is_right.float().mean())]
            for planted in plantings:
                metrics: dict[str, Any] = planted.audit(outputs, claim=accountant).metrics()
                row += [metrics["steinke_epsilon"], metrics["mu_lower"]]
            rows[name].append(row)
            _print_row(name, seed, row)
    for name, found in rows.items():
        _print_row(name, "Median", map(statistics.median, zip(*found, strict=True)))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main([int(each) for each in sys.argv[1:]] or (1, 2, 3))
