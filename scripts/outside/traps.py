"""Mistakes in fine-tuning distilgpt2 with Opacus: ``python -m scripts.outside.traps``."""

import warnings
from typing import Any

import torch
from opacus import PrivacyEngine
from torch.utils.data import DataLoader

import fdp_torch as fdp
from scripts.outside.fine_tuning import LossPerRecord
from tests.catalogue.outside import pretrained


def _left_padded(records: list[dict[str, Any]]) -> dict[str, torch.Tensor]:
    turned = [{key: row[::-1] for key, row in record.items()} for record in records]
    return {key: rows.flip(1) for key, rows in pretrained.collate(turned).items()}


def run(
    *,
    trains: str = "lora",
    left: bool = False,
    positions: bool = False,
    reentrant: bool | None = None,
    mode: str = "hooks",
) -> str:
    """What two watched steps come to. ``trains`` is "lora", or a part of some weights' names."""
    from transformers import AutoModelForCausalLM

    torch.manual_seed(0)
    setup = pretrained.gpt2(lora=True)
    model: Any = setup.model
    if trains != "lora":
        model = AutoModelForCausalLM.from_pretrained(pretrained.GPT2)
        for name, weights in model.named_parameters():
            weights.requires_grad = trains in name
    if reentrant is not None:
        model.gradient_checkpointing_enable({"use_reentrant": reentrant})
    records: Any = [each | {"attention_mask": [1] * len(each["labels"])} for each in setup.records]
    engine = PrivacyEngine()
    private, optimizer, *ghost, loader = engine.make_private(
        module=model.train(),
        optimizer=torch.optim.SGD([p for p in model.parameters() if p.requires_grad], 1e-3),
        data_loader=DataLoader(records, 8, collate_fn=_left_padded if left else pretrained.collate),
        criterion=LossPerRecord(),
        noise_multiplier=1.0,
        max_grad_norm=0.1,
        grad_sample_mode=mode,
    )

    def backward(batch: dict[str, torch.Tensor]) -> None:
        mask = batch["attention_mask"]
        given = {"position_ids": (mask.cumsum(dim=1) - 1).clamp(min=0)} if positions else {}
        logits = private(batch["input_ids"], attention_mask=mask, use_cache=False, **given).logits
        [*ghost, LossPerRecord()][0](logits[:, :-1], batch["labels"][:, 1:]).backward()

    monitor = fdp.attach(optimizer, loader, accountant=engine.accountant, probe=backward, seed=0)
    for _, batch in zip(range(2), loader, strict=False):
        optimizer.zero_grad()
        backward(batch)
        optimizer.step()
    return "; ".join(f"{f.check}: {f.message}" for f in monitor.findings) or "no finding"


TRAPS: dict[str, dict[str, Any]] = {
    "left padding": {"left": True},
    "left padding with position_ids": {"left": True, "positions": True},
    "non-reentrant checkpointing": {"reentrant": False},
    "reentrant checkpointing": {"reentrant": True},
    "trained positions": {"trains": "wpe"},
    "trained positions with position_ids": {"trains": "wpe", "positions": True},
    "tied weights in ghost mode": {"trains": "wte", "mode": "ghost"},
}

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for name, options in TRAPS.items():
        try:
            print(f"{name}: {run(**options)}", flush=True)
        except Exception as error:
            print(f"{name}: {type(error).__name__}: {error}", flush=True)
