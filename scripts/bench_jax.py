"""The same WideResNet in JAX, clipped by jax_privacy."""

import os
from collections.abc import Callable
from typing import Any, cast

# Before the import: JAX would take most of the card from the other contestants.
os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")

import jax
import jax_privacy
from jax import numpy as jnp

from fdp_torch.training.model import WideResNet

Weights = dict[str, Any]


def _convolve(weights: Weights, name: str, features: Any, stride: int = 1) -> Any:
    centred = weights[f"{name}.weight"] - weights[f"{name}.weight"].mean((1, 2, 3), keepdims=True)
    filters = centred * jax.lax.rsqrt(jnp.square(centred).sum((1, 2, 3), keepdims=True) + 1e-6)
    margin = filters.shape[2] // 2
    return jax.lax.conv_general_dilated(
        features,
        filters.astype(features.dtype),
        (stride, stride),
        [(margin, margin)] * 2,
        dimension_numbers=("NHWC", "OIHW", "NHWC"),
    )


def _activate(weights: Weights, name: str, features: Any, groups: int) -> Any:
    grouped = features.astype(jnp.float32).reshape(*features.shape[:3], groups, -1)
    normalised = jax.nn.standardize(grouped, axis=(1, 2, 4)).reshape(features.shape)
    scaled = normalised * weights[f"{name}.weight"] + weights[f"{name}.bias"]
    return jax.nn.relu(scaled).astype(features.dtype)


def logits(model: WideResNet, weights: Weights, images: Any) -> Any:
    """Of images [rows, H, W, channels], with the model's parameters as JAX arrays by name."""
    groups = model.norm.num_groups
    features = _convolve(weights, "stem", images)
    for number, block in enumerate(cast(Any, model.blocks)):
        name, stride = f"blocks.{number}", block.conv1.stride[0]
        active = _activate(weights, f"{name}.norm1", features, groups)
        inner = _convolve(weights, f"{name}.conv1", active, stride)
        inner = _activate(weights, f"{name}.norm2", inner, groups)
        if block.shortcut is not None:
            features = _convolve(weights, f"{name}.shortcut", active, stride)
        features += _convolve(weights, f"{name}.conv2", inner)
    pooled = _activate(weights, "norm", features, groups).astype(jnp.float32).mean((1, 2))
    return pooled @ weights["head.weight"].T + weights["head.bias"]


def clipped_pass(model: WideResNet, records: int, copies: int, device: str) -> Callable[[], object]:
    """One pass over made-up records, which waits for its result."""
    jax.config.update("jax_platforms", device)
    weights = {name: jnp.asarray(value.numpy()) for name, value in model.state_dict().items()}
    dtype = jnp.bfloat16 if device == "cuda" else jnp.float32
    images = jax.random.normal(jax.random.key(0), (records, copies, 32, 32, 3), dtype)
    labels = jnp.arange(records) % 10

    def loss(weights: Weights, own_copies: Any, label: Any) -> Any:
        return -jax.nn.log_softmax(logits(model, weights, own_copies))[:, label].mean()

    clipped = jax_privacy.clipped_grad(
        loss, l2_clip_norm=1.0, batch_argnums=(1, 2), keep_batch_dim=False
    )
    one_pass = jax.jit(lambda *given: clipped(*given))
    return lambda: jax.block_until_ready(one_pass(weights, images, labels))
