"""Canary records, from outputs alone: ``python -m scripts.outside.records mlp|kinds``."""

import copy
import statistics
import sys
import warnings
from collections.abc import Callable, Iterable
from typing import Any

import torch
from torch import nn

import fdp_torch as fdp
from tests.catalogue.outside import models

SEEDS = range(5)
_HEAD = "| Canaries | μ | Share of μ | Without `model=` | Accuracy |\n|---|---|---|---|---|"


def measure(
    build: Callable[[], nn.Module],
    train: Callable[[nn.Module, Any], Any],
    accuracy: Callable[[nn.Module], float],
    dataset: Any,
    rows: Iterable[dict[str, Any]],
    seeds: range = SEEDS,
) -> None:
    """Print the medians over ``seeds`` for each of the ``rows``, which hold options of plant."""

    def seeded(seed: int) -> nn.Module:
        torch.manual_seed(seed)
        return build()

    print(_HEAD)
    for options in rows:
        found = []
        for seed in seeds:
            model = seeded(seed)
            initial = copy.deepcopy(model)
            # A function, so that only the outputs are used. Optimised canaries need the module.
            known = initial if options.get("kind") == "optimised" else initial.forward
            planted = fdp.plant(dataset, model=known, seed=seed, **options)
            promise = train(model, planted.dataset)
            result = planted.audit(model.eval().forward, claim=promise, seed=seed).views[0].result
            # The same canaries, as if the initial model had not been given.
            bare = (
                planted if planted.kind == "optimised" else fdp.plant(dataset, seed=seed, **options)
            )
            alone = bare.audit(model, seed=seed)
            mu = result.claim.central_mu if result.claim else 0.0
            found.append((mu, result.mu_lower / mu, alone.mu_lower / mu, accuracy(model)))
        mu, share, uncalibrated, kept = map(statistics.median, zip(*found, strict=True))
        second = "" if planted.kind == "optimised" else f"{uncalibrated:.1%}"
        row = f"{options['canaries']:,} {planted.kind} | {mu:.2f} | {share:.1%} | {second}"
        print(f"| {row} | {kept:.1%} |", flush=True)
    plain = []
    for model in map(seeded, seeds):
        train(model, dataset)
        plain.append(accuracy(model))
    print(f"| None | | | | {statistics.median(plain):.1%} |", flush=True)


@torch.no_grad()
def _share_right(logits: torch.Tensor, labels: torch.Tensor) -> float:
    return float((logits.argmax(dim=-1) == labels).float().mean())


def mlp(rows: Iterable[dict[str, Any]], seeds: range = SEEDS) -> None:
    train, test = models.cifar_subset()
    measure(
        models.mlp,
        lambda model, dataset: models.train_classifier(model, dataset, models.IMAGES),
        lambda model: _share_right(model.eval()(test.tensors[0]), test.tensors[1]),
        train,
        rows,
        seeds,
    )


def kinds() -> None:
    names = "mislabelled", "random", "optimised", "orthogonal"
    mlp([{"canaries": 2000, "kind": kind} for kind in names], range(1))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    tables: dict[str, Callable[[], None]] = {
        "mlp": lambda: mlp([{"canaries": 4000}]),
        "kinds": kinds,
    }
    for table in sys.argv[1:] or tables:
        tables[table]()
