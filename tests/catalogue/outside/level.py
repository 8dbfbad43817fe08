"""Correct runs for the audits from outside, each also with canaries that were never trained on."""

import copy
import itertools
from collections import Counter
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import fdp_torch as fdp
from fdp_torch.canaries.placement import Canaries
from tests.catalogue.outside import models
from tests.catalogue.outside.trainers import OPTIMIZERS, Recipe, opacus

CANARIES = 600
# μ is near 1.5 in both.
_RECIPES = [
    Recipe(sigma, batches, epochs, optimizer)
    for optimizer in OPTIMIZERS
    for sigma, batches, epochs in ((4 / 3, 1, 4), (0.8, 4, 4))
]
Reports = tuple[fdp.RunReport, fdp.RunReport]


def _data() -> TensorDataset:
    inputs = torch.randn(200, 512)
    return TensorDataset(inputs, inputs[:, :10].argmax(dim=1))


def witness(recipe: Recipe, seed: int) -> Reports:
    def without_canaries(model: torch.nn.Module, dataset: TensorDataset) -> object:
        others = dataset[dataset.tensors[0][:, 0] >= CANARIES]
        opacus(model, TensorDataset(*others), recipe, "ghost")
        return fdp.GaussianDP(1.5)

    # One run in three shows only its final weights.
    audit = partial(fdp.audit_trainer, canaries=CANARIES, watch=seed % 3 > 0, seed=seed)
    return audit(partial(opacus, recipe=recipe, mode="ghost")), audit(without_canaries)


def records(recipe: Recipe, seed: int) -> Reports:
    model = models.mlp(512)
    plant = partial(fdp.plant, _data(), canaries=CANARIES, kind="orthogonal", model=model)
    planted, unseen = plant(seed=2 * seed), plant(seed=2 * seed + 1)
    accountant = models.train_classifier(model, planted.dataset, recipe)
    return planted.audit(model, claim=accountant, seed=seed), unseen.audit(model, seed=seed)


_MU = 1.5
KINDS = ("orthogonal", "random", "held_out", "own")


def confidence(outputs: torch.Tensor, labels: torch.Tensor) -> torch.Tensor:
    """A user's score, which is lower for members."""
    return -outputs.softmax(dim=1).gather(1, labels[:, None])[:, 0]


def one_step(
    kind: str, score: Any, run: int, *, claimed: float = _MU, references: int | None = None
) -> fdp.RunReport:
    """An audit of the Gaussian mechanism with μ = 1.5 on a linear model's unit gradients.

    There are two classes, and all inputs but "random" ones are orthogonal, so the true claim is
    tight. ``run`` fixes the data and the noise. All other seeds are the defaults.
    """
    generator = torch.Generator().manual_seed(run)
    features = 200 if kind == "random" else 1000
    # Whole numbers would be taken for indices, whose range canaries must keep.
    inputs = 0.5 * torch.eye(features)[torch.randperm(features, generator=generator)]
    labels = torch.randint(2, (features,), generator=generator)
    data = (
        TensorDataset(inputs, labels)
        if kind == "held_out"
        else TensorDataset(inputs[:20], labels[:20])
    )
    canaries = TensorDataset(inputs[-CANARIES:], labels[-CANARIES:]) if kind == "own" else CANARIES
    planted = fdp.plant(data, kind=kind, canaries=canaries)  # type: ignore[arg-type]

    def train(dataset: Any) -> Callable[[torch.Tensor], torch.Tensor]:
        rows, classes = next(iter(DataLoader(dataset, len(dataset))))
        total = (2.0 * classes - 1) @ functional.normalize(rows)
        weights = total + torch.randn(features, generator=generator) / _MU
        return lambda batch: functional.pad(functional.normalize(batch) @ weights[:, None], (1, 0))

    return planted.audit(
        train(planted.dataset),
        claim=fdp.GaussianDP(claimed),
        score=score,
        train=train if references else None,
        reference=references,
        keep=False,
    )


def weights(recipe: Recipe, seed: int) -> Reports:
    model = models.mlp(512, hidden=4)
    initial = copy.deepcopy(model)
    engine, private, optimizer, loader = recipe.make_private(model, _data())
    monitor = fdp.attach(
        optimizer,
        loader,
        canaries=CANARIES,
        one_step=False,
        direct_checks=False,
        seed=2 * seed,
        passive=False,
    )
    for inputs, labels in (batch for _ in range(recipe.epochs) for batch in loader):
        optimizer.zero_grad()
        functional.cross_entropy(private(inputs), labels).backward()
        optimizer.step()
    unseen = Canaries(monitor.canaries.sizes, CANARIES, 2 * seed + 1)
    audit = partial(fdp.audit_weights, initial=initial, final=model, seed=seed)
    return audit(monitor.canaries, claim=engine.accountant), audit(unseen)


def count(audits: Callable[[Recipe, int], Reports], runs: int) -> Counter[str]:
    """How many runs raised an alarm, and how many unseen bounds were above 0, by name."""
    counts: Counter[str] = Counter()
    for seed, recipe in zip(range(runs), itertools.cycle(_RECIPES)):
        torch.manual_seed(seed)
        trained, unseen = audits(recipe, seed)
        result = unseen.views[0].result
        bounds = {"mu_lower": result.mu_lower} | {b.name: b.value for b in result.bounds}
        counts["alarms"] += trained.violated
        counts.update({name: int(value > 0) for name, value in bounds.items()})
    return counts
