"""Default canaries on pretrained models: ``python -m scripts.outside.fine_tuning ROW [SEEDS]``."""

import copy
import statistics
import sys
import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import torch
from opacus import PrivacyEngine
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import DataLoader

import fdp_torch as fdp
from tests.catalogue.outside import pretrained
from tests.catalogue.outside.pretrained import Setup, collate


class LossPerRecord(nn.Module):
    """Cross-entropy, averaged within each record first."""

    reduction = "mean"

    def forward(self, logits: Tensor, targets: Tensor) -> Tensor:
        each = functional.cross_entropy(logits.flatten(0, -2), targets.flatten(), reduction="none")
        counts = (targets >= 0).reshape(len(targets), -1).sum(dim=1)
        losses = each.reshape(len(targets), -1).sum(dim=1) / counts
        return losses.mean() if self.reduction == "mean" else losses


def _by_length(batch: dict[str, Tensor]) -> list[dict[str, Tensor]]:
    """A language model's batch in parts that need no padding, which saves most of the time."""
    if batch["labels"].dim() == 1:
        return [batch]
    ends = ((batch["labels"] >= 0) * torch.arange(batch["labels"].shape[1])).amax(dim=1) + 1
    return [
        {key: rows[chosen, :end] for key, rows in batch.items()}
        for end in sorted(set(ends.tolist()))
        for chosen in (ends == end).nonzero()[:, 0].split(2048 // end)
    ]


def _trainable(model: nn.Module) -> list[nn.Parameter]:
    return [weights for weights in model.train().parameters() if weights.requires_grad]


@dataclass(frozen=True)
class Plain:
    """Adam with no clipping and no noise, under a claim of μ = 1.5."""

    learning_rate: float
    epochs: int
    batch_size: int = 32

    def __call__(self, setup: Setup, dataset: Any) -> tuple[Any, None]:
        optimizer = torch.optim.Adam(_trainable(setup.model), self.learning_rate)
        for _ in range(self.epochs):
            for batch in DataLoader(dataset, self.batch_size, shuffle=True, collate_fn=collate):
                optimizer.zero_grad()
                LossPerRecord()(*setup.logits(setup.model, batch)).backward()
                optimizer.step()
        return fdp.GaussianDP(1.5), None


@dataclass(frozen=True)
class Private:
    """Opacus at a rate of 1/``batches``, with gradient canaries if it is ``watched``.

    If it is ``repeated``, a second run without canaries gives a reference model.
    """

    learning_rate: float
    sigma: float
    batches: int
    epochs: int
    mode: str = "hooks"
    watched: bool = False
    repeated: bool = False
    # Momentum would weigh the few steps of a short run unequally.
    optimizer: Any = torch.optim.SGD

    @property
    def planned(self) -> tuple[float, float, int]:
        return self.sigma, 1 / self.batches, self.batches * self.epochs

    def __call__(self, setup: Setup, dataset: Any) -> tuple[Any, fdp.Monitor | None]:
        engine, size = PrivacyEngine(accountant="rdp"), -(-len(dataset) // self.batches)
        model, optimizer, *ghost, loader = engine.make_private(
            module=setup.model.train(),
            optimizer=self.optimizer(_trainable(setup.model), self.learning_rate),
            data_loader=DataLoader(dataset, size, collate_fn=collate),
            criterion=LossPerRecord(),
            noise_multiplier=self.sigma,
            max_grad_norm=1.0,
            grad_sample_mode=self.mode,
        )
        criterion = ghost[0] if ghost else LossPerRecord()
        monitor = fdp.attach(optimizer, loader, seed=0, passive=False) if self.watched else None
        for batch in (batch for _ in range(self.epochs) for batch in loader):
            parts = _by_length(batch)
            for part in parts:
                optimizer.signal_skip_step(part is not parts[-1])
                criterion(*setup.logits(model, part)).backward()
                optimizer.step()
                optimizer.zero_grad()
        return engine.accountant, monitor


_lora, _head = partial(pretrained.gpt2, lora=True), partial(pretrained.gpt2, lora=False)
_probing = Private(5e-3, 1.5, 8, 38, "ghost", repeated=True, optimizer=torch.optim.Adam)
ROWS: dict[str, tuple[Callable[[], Setup], Plain | Private]] = {
    "gpt2_head": (_head, Private(0.1, 1.2, 2, 6, "ghost")),
    "gpt2_head_epsilon_4": (_head, Private(0.1, 1.53, 1, 2, "ghost")),
    "gpt2_lora": (_lora, Private(0.2, 1.5, 2, 11, watched=True)),
    "probe": (pretrained.linear_probe, _probing),
    "probe_slow": (pretrained.linear_probe, replace(_probing, learning_rate=1e-3)),
    "probe_fast": (pretrained.linear_probe, replace(_probing, learning_rate=2e-2)),
    "gpt2_lora_plain": (_lora, Plain(5e-3, 10)),
    "minilm_lora_plain": (partial(pretrained.minilm, lora=True), Plain(2e-3, 15)),
    "minilm_full_plain": (partial(pretrained.minilm, lora=False), Plain(1e-4, 5)),
    "t5_lora_plain": (pretrained.t5, Plain(5e-3, 40)),
    "t5_lora_plain_short": (pretrained.t5, Plain(5e-3, 20)),
    "probe_plain": (pretrained.linear_probe, Plain(1e-3, 10, 64)),
}


def measure(row: str, seed: int) -> dict[str, float]:
    """One run's figures. The shares are ``mu_lower`` over the claim's μ."""
    build, train = ROWS[row]
    torch.manual_seed(seed)
    setup, start = build(), time.perf_counter()
    planted = fdp.plant(setup.records, model=setup.model, seed=seed)
    found = {"canaries": len(planted.member), "seconds to plant": time.perf_counter() - start}
    is_repeated = isinstance(train, Private) and train.repeated
    other = replace(setup, model=copy.deepcopy(setup.model)) if is_repeated else None
    claim, monitor = train(setup, planted.dataset)
    start = time.perf_counter()
    report = planted.audit(setup.model, claim=claim, seed=seed)
    found |= {"seconds to audit": time.perf_counter() - start, "violated": report.violated}
    forecast = planted.forecast(train.planned if isinstance(train, Private) else None)
    found |= {"μ": forecast.mu, "forecast": forecast.records or 0.0}
    views = list(report.views)
    if monitor is not None:
        views += fdp.audit_weights(
            monitor.canaries, final=setup.model, claim=claim, seed=seed
        ).views
        found["forecast for weights"] = forecast.gradient_canaries
    for view in views:
        bounds = {bound.name: bound.value for bound in view.result.bounds}
        found[f"{view.sees} μ"] = view.result.mu_lower
        if isinstance(train, Private) and view.result.claim:
            found[f"{view.sees} share"] = view.result.mu_lower / forecast.mu
            found[f"{view.sees} one-run ε"] = bounds["steinke_epsilon"]
            found["ε"] = view.result.claim.epsilon_at(1e-5)
    if other is not None:
        train(other, other.records)
        report = planted.audit(setup.model, claim=claim, reference=other.model, seed=seed)
        found["outputs share with a reference"] = report.mu_lower / forecast.mu
    _show(f"{row}, seed {seed}, {planted.kind}", found)
    return found


def _show(title: str, found: dict[str, float]) -> None:
    print(
        f"{title}:", ", ".join(f"{name} {value:.4g}" for name, value in found.items()), flush=True
    )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for row in sys.argv[1].split(",") if sys.argv[1:] else ROWS:
        runs = [measure(row, seed) for seed in range(int(sys.argv[2]) if sys.argv[2:] else 3)]
        _show(f"{row}, median", {key: statistics.median(r[key] for r in runs) for key in runs[0]})
