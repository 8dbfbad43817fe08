"""Loops that the user writes: with accelerate and Opacus, with torch.func, and with optax."""

import itertools
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np
import optax
import torch
from accelerate import Accelerator
from jax import numpy as jnp
from jax.flatten_util import ravel_pytree
from opacus import PrivacyEngine
from torch import nn
from torch.func import functional_call, grad, vmap
from torch.utils.data import default_collate

import fdp_torch as fdp
from tests.catalogue.frameworks.common import (
    CLIP,
    RATE,
    RECORDS,
    SIGMA,
    broken_opacus,
    network,
    plain_loader,
    records,
)


def _really_used(faults: Sequence[str]) -> tuple[float, float]:
    """The clipping norm and the noise's standard deviation."""
    return 1e12 if "no clipping" in faults else CLIP, SIGMA * CLIP / (
        1 + ("halved noise" in faults)
    )


def with_accelerate(*, steps: int, seed: int, faults: Sequence[str] = ()) -> fdp.RunReport:
    torch.manual_seed(seed)
    model, engine, accelerator = network(), PrivacyEngine(accountant="rdp"), Accelerator()
    model, optimizer, loader = accelerator.prepare(
        *engine.make_private(
            module=model,
            optimizer=torch.optim.Adam(model.parameters()),
            data_loader=plain_loader(),
            noise_multiplier=SIGMA,
            max_grad_norm=CLIP,
        )
    )

    def backward(batch: Any) -> None:
        inputs, labels = (batch[key].to(accelerator.device) for key in ("input", "label"))
        accelerator.backward(nn.functional.cross_entropy(model(inputs), labels))

    monitor = fdp.attach(optimizer, loader, accountant=engine.accountant, probe=backward, seed=seed)
    with broken_opacus(*faults):
        for batch in itertools.islice(itertools.chain(*[loader] * steps), steps):
            optimizer.zero_grad()
            backward(batch)
            optimizer.step()
    return monitor.report()


def with_torch_func(*, steps: int, seed: int, faults: Sequence[str] = ()) -> fdp.RunReport:
    torch.manual_seed(seed)
    model, dataset, (clip, deviation) = network(), records(), _really_used(faults)
    weights = {name: value.detach() for name, value in model.named_parameters()}

    def loss(weights: Any, record: Any) -> torch.Tensor:
        logits = functional_call(model, weights, record["input"])
        return nn.functional.cross_entropy(logits, record["label"])

    def clipped_sum(batch: Any) -> Any:
        each = vmap(grad(loss), (None, 0), randomness="different")(weights, default_collate(batch))
        norms = torch.cat([rows.flatten(1) for rows in each.values()], dim=1).norm(dim=1)
        factors = (clip / norms).clamp(max=1)
        return {name: torch.tensordot(factors, rows, dims=1) for name, rows in each.items()}

    monitor = fdp.LoopMonitor(
        weights, sample_rate=RATE, dataset=dataset, clipped_sum=clipped_sum, seed=seed
    )
    for _ in range(steps):
        drawn = (torch.rand(RECORDS) < RATE).nonzero().flatten()
        total = monitor.add_canaries(clipped_sum([dataset[i] for i in drawn]), max_grad_norm=CLIP)
        noised = {name: part + deviation * torch.randn_like(part) for name, part in total.items()}
        monitor.observe(noised, noise_multiplier=SIGMA, indices=drawn)
        for name, part in noised.items():
            weights[name] -= 0.01 * part
    return monitor.report()


def _jax_loss(weights: Any, inputs: Any, label: Any, weight: Any) -> Any:
    first, last = weights["layers"]
    logits = jax.nn.relu(inputs @ first["kernel"] + first["bias"]) @ last["kernel"]
    return weight * optax.softmax_cross_entropy_with_integer_labels(logits, label)


@jax.jit
def _jax_clipped_sum(weights: Any, clip: float, *batch: Any) -> Any:
    leaves, tree = jax.tree.flatten(jax.vmap(jax.grad(_jax_loss), (None, 0, 0, 0))(weights, *batch))
    return tree.unflatten(optax.per_example_global_norm_clip(leaves, clip)[0])


@jax.jit
def _jax_noised(total: Any, deviation: float, key: Any) -> Any:
    flat, unflatten = ravel_pytree(total)
    return unflatten(flat + deviation * jax.random.normal(key, flat.shape))


_ADAM = optax.adam(0.01)


@jax.jit
def _jax_update(weights: Any, state: Any, gradient: Any) -> Any:
    updates, state = _ADAM.update(gradient, state)
    return optax.apply_updates(weights, updates), state


def with_optax(*, steps: int, seed: int, faults: Sequence[str] = ()) -> fdp.RunReport:
    random, (clip, deviation) = np.random.default_rng(seed), _really_used(faults)
    dataset = [(record["input"].numpy(), record["label"]) for record in records()]
    first, last = (jnp.asarray(random.normal(0, 0.1, shape)) for shape in ((20, 100), (100, 2)))
    weights = {"layers": [{"kernel": first, "bias": jnp.zeros(100)}, {"kernel": last}]}
    state = _ADAM.init(weights)

    def clipped_sum(batch: Any) -> Any:
        # Padding with weightless rows spares a compilation for each batch size.
        rows = [(*record, 1.0) for record in batch] + [(*dataset[0], 0.0)] * (-len(batch) % 64)
        return _jax_clipped_sum(weights, clip, *map(np.array, zip(*rows, strict=True)))

    monitor = fdp.LoopMonitor(
        weights, sample_rate=RATE, dataset=dataset, clipped_sum=clipped_sum, seed=seed
    )
    for key in jax.random.split(jax.random.key(seed), steps):
        drawn = np.flatnonzero(random.random(RECORDS) < RATE)
        total = monitor.add_canaries(clipped_sum([dataset[i] for i in drawn]), max_grad_norm=CLIP)
        noised = _jax_noised(total, deviation, key)
        monitor.observe(noised, noise_multiplier=SIGMA, indices=drawn)
        weights, state = _jax_update(weights, state, noised)
    return monitor.report()


SETUPS = {"accelerate": with_accelerate, "torch.func": with_torch_func, "optax": with_optax}
