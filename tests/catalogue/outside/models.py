"""Models and data for canary records, and DP-SGD on them."""

import os
from pathlib import Path
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from fdp_torch.training.data import load_data
from tests.catalogue.outside.trainers import Recipe, functional_dp_sgd

# Its μ is near 1.5.
IMAGES = Recipe(sigma=1.5, batches=8, epochs=38)
_TOKENS = 8


def cifar_subset() -> tuple[TensorDataset, TensorDataset]:
    """10,000 training and 2,000 test images, from cifar10_subset.npz in FDP_REFERENCE_DATA."""
    data = load_data("npz", Path(os.environ["FDP_REFERENCE_DATA"], "cifar10_subset.npz"))
    train = TensorDataset(data.train_images, data.train_labels)
    return train, TensorDataset(data.test_images, data.test_labels)


def mlp(inputs: int = 3072, hidden: int = 64, classes: int = 10) -> nn.Module:
    layers = nn.Linear(inputs, hidden), nn.ReLU(), nn.Linear(hidden, classes)
    return nn.Sequential(nn.Flatten(), *layers)


def train_classifier(model: nn.Module, dataset: Any, recipe: Recipe) -> Any:
    """Opacus with ghost clipping. Returns the accountant."""
    engine, private, optimizer, criterion, loader = recipe.make_private(
        model, dataset, grad_sample_mode="ghost", criterion=nn.CrossEntropyLoss()
    )
    for _ in range(recipe.epochs):
        for inputs, labels in loader:
            optimizer.zero_grad()
            criterion(private(inputs), labels).backward()
            optimizer.step()
    return engine.accountant


def tiny_gpt2(vocabulary: int, width: int = 32) -> nn.Module:
    from transformers import GPT2Config, GPT2LMHeadModel

    plain: dict[str, Any] = {"bos_token_id": 0, "eos_token_id": 0, "use_cache": False}
    config = GPT2Config(
        vocab_size=vocabulary, n_positions=_TOKENS, n_embd=width, n_layer=1, n_head=2, **plain
    )
    model: Any = GPT2LMHeadModel(config)
    model.set_attn_implementation("eager")
    return model.eval()


def train_language_model(model: nn.Module, dataset: Any, recipe: Recipe) -> Any:
    """DP-Adam on torch.func, which takes GPT-2's tied embeddings as they are."""

    def loss(weights: dict[str, Tensor], tokens: Tensor) -> Tensor:
        logits = torch.func.functional_call(model, weights, tokens[None]).logits
        return functional.cross_entropy(logits[0, :-1], tokens[1:])

    return functional_dp_sgd(model, loss, [torch.stack(list(dataset))], recipe)
