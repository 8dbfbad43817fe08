"""`audit_model` on CIFAR-10: ``python -m scripts.outside.membership DATA.npz FOLDER [PEER]``.

DATA.npz has ``train_images``, ``train_labels``, ``test_images`` and ``test_labels``. Ten
perceptrons and ten small CNNs are trained without privacy, in pairs that share the first 4,000
images between them, and are kept in FOLDER. One model of each pair is audited, with the eight of
the other pairs as its references, and with none. The first is also audited with ``train=``.

PEER is a checkout of github.com/privacytrustlab/ml_privacy_meter. Its RMIA gets the same models,
the pair's other model to tune on, and 2,000 test images as its population. Both times are CPU
seconds from the models to the figures. Ours includes the tests of a shift and of a claim; the
peer's leaves out its plots.
"""

import importlib
import logging
import sys
import time
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils.data import TensorDataset

import fdp_torch as fdp
from fdp_torch.bounds import attack_metrics

_RECORDS = 4000
_MODELS = 10
_BATCH = 256


def perceptron() -> nn.Module:
    return nn.Sequential(nn.Flatten(), nn.Linear(3072, 256), nn.ReLU(), nn.Linear(256, 10))


def cnn() -> nn.Module:
    return nn.Sequential(
        nn.Conv2d(3, 16, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Conv2d(16, 32, 3, stride=2, padding=1),
        nn.ReLU(),
        nn.Flatten(),
        nn.Linear(2048, 128),
        nn.ReLU(),
        nn.Linear(128, 10),
    )


def fit(make: Callable[[], nn.Module], dataset: TensorDataset) -> nn.Module:
    model = make()
    optimizer = torch.optim.Adam(model.parameters(), 1e-3, fused=True)
    for _ in range(30):
        for batch in torch.randperm(len(dataset)).split(128):
            images, labels = dataset[batch]
            optimizer.zero_grad()
            nn.functional.cross_entropy(model(images), labels).backward()
            optimizer.step()
    return model


def _read(file: str, split: str, count: int) -> TensorDataset:
    with np.load(file) as data:
        images = torch.from_numpy(data[f"{split}_images"][:count]).permute(0, 3, 1, 2)
        labels = torch.from_numpy(data[f"{split}_labels"][:count])
    return TensorDataset(((images.float() / 255 - 0.5) / 0.25).contiguous(), labels)


def _halves() -> Tensor:
    """Who has seen what: [models, records]."""
    generator = torch.Generator().manual_seed(0)
    firsts = [
        torch.randperm(_RECORDS, generator=generator) < _RECORDS // 2 for _ in range(_MODELS // 2)
    ]
    return torch.stack([half for first in firsts for half in (first, ~first)])


def _trained(
    make: Callable[[], nn.Module], data: TensorDataset, seen: Tensor, folder: Path
) -> list[nn.Module]:
    models = []
    for seed, half in enumerate(seen):
        file = folder / f"{make.__name__}_{seed}.pt"
        if not file.exists():
            torch.manual_seed(seed)
            torch.save(fit(make, TensorDataset(*data[half])).state_dict(), file)
        models.append(make())
        models[-1].load_state_dict(torch.load(file, weights_only=True))
    return models


def _by_peer(
    models: list[nn.Module],
    target: int,
    data: TensorDataset,
    population: TensorDataset,
    seen: Tensor,
) -> float:
    attacks = importlib.import_module("attacks")
    softmax = importlib.import_module("get_signals").get_softmax
    signals = [
        np.concatenate([softmax(model, *records.tensors, _BATCH, "cpu") for model in models], 1)
        for records in (data, population)
    ]
    member = seen.T.numpy()
    tuned = attacks.tune_offline_a(target, *signals, member, logging.getLogger("peer"))[0]
    scores = attacks.run_rmia(target, *signals, member, (_MODELS - 2) // 2, tuned)
    sides = scores[member[:, target]], scores[~member[:, target]]
    return attack_metrics(*sides, seed=0).tpr_at_fpr[0.01]


def _by_us(model: nn.Module, data: TensorDataset, member: Tensor, **options: object) -> float:
    audit = partial(fdp.audit_model, claim=(1, 1e-5), batch_size=_BATCH)
    report = audit(model, data[member], data[~member], **options)  # type: ignore[arg-type]
    assert report.records is not None
    return float(report.records.overall()["tpr_at_0.01"] or 0)


def _own_loss(model: nn.Module, records: list[tuple[Tensor, Tensor]]) -> Tensor:
    images, labels = torch.utils.data.default_collate(records)
    return -nn.functional.cross_entropy(model(images), labels, reduction="none")


def main(file: str, folder: str, peer: str | None = None) -> None:
    data = _read(file, "train", _RECORDS)
    population = _read(file, "test", 2000)
    seen = _halves()
    Path(folder).mkdir(parents=True, exist_ok=True)
    if peer:
        sys.path.insert(0, peer)
        # Before the clock starts.
        importlib.import_module("attacks")
        importlib.import_module("get_signals")
    for make in perceptron, cnn:
        models = _trained(make, data, seen, Path(folder))
        results = defaultdict(list)
        for target in range(0, _MODELS, 2):
            ours = partial(_by_us, models[target], data, seen[target])
            references = models[:target] + models[target + 2 :]
            attacks: dict[str, Callable[[], float]] = {
                "8 references": partial(ours, reference=references),
                "no references": ours,
                "score=loss, 8 references": partial(ours, score=_own_loss, reference=references),
                "score=loss, no references": partial(ours, score=_own_loss),
            }
            if peer:
                attacks["Privacy Meter"] = partial(_by_peer, models, target, data, population, seen)
            if not target:
                train = partial(_fit_arrays, make)
                attacks["train="] = partial(ours, train=train, keep=folder)
            for name, attack in attacks.items():
                start = time.process_time()
                results[name].append((attack(), time.process_time() - start))
        for name, rows in results.items():
            found, seconds = np.array(rows).T
            print(
                f"{make.__name__}, {name}: {found.mean():.1%} of members at 1% ({found.min():.1%} "
                f"to {found.max():.1%} in {len(rows)}), {np.median(seconds):.2f} s",
                flush=True,
            )


def _fit_arrays(make: Callable[[], nn.Module], arrays: tuple[Tensor, Tensor]) -> nn.Module:
    return fit(make, TensorDataset(*arrays))


if __name__ == "__main__":
    main(*sys.argv[1:])
