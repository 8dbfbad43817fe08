"""One line for a run that is too large for the machine."""

import contextlib
from collections.abc import Iterator
from typing import Any

import torch

from fdp_torch.errors import InputError, is_out_of_memory
from fdp_torch.runtime.memory import require_memory
from fdp_torch.storage.run_settings import has_target

from .data import Data
from .sampling import records_per_pass


def require_room(config: dict[str, Any], data: Data, device: torch.device) -> None:
    """Refuse what certainly cannot fit in memory, before any of it is allocated.

    On a CPU the system would grant it, and kill the process once it is used. Both sizes are lower
    bounds, so no run that fits is refused.
    """
    if has_target(config, "model"):
        return
    if data.train_images.ndim != 4 or not data.train_images.is_floating_point():
        raise InputError(
            "the built-in model takes images [channels, height, width] of floats, but the inputs "
            f"have the shape {list(data.train_images.shape[1:])} in {data.train_images.dtype}; "
            "name a model for them with model._target_"
        )
    model = config["model"]
    training = config["training"]
    blocks = (model["depth"] - 4) // 6
    channels = [model["base"] * model["width"] * 2**stage for stage in range(3)]
    parameters = (2 * blocks - 1) * sum(9 * count**2 for count in channels)
    # Each has an average, a clipped sum and a gradient beside it.
    require_memory(
        f"the {parameters:,} or more parameters of model.depth, model.width and model.base",
        parameters * 4 * 4,
        device,
    )
    images = data.train_images
    records = records_per_pass(
        images[:0].to(device), training["copies"], training["physical_batch_size"]
    )
    at_once = min(records, training["batch_size"], len(images)) * training["copies"]
    pixels = images.shape[2] * images.shape[3]
    # Each block keeps four feature maps for the backward pass, and each stage halves both sides.
    values = sum(4 * blocks * count * pixels // 4**stage for stage, count in enumerate(channels))
    require_memory(
        f"the {at_once:,} images of one pass (training.physical_batch_size, training.copies)",
        at_once * values * (2 if training["bfloat16"] is True else 4),
        device,
    )


@contextlib.contextmanager
def explaining_lack_of_memory() -> Iterator[None]:
    """Turn a failed allocation into one line that names the options to lower."""
    try:
        yield
    except (MemoryError, RuntimeError) as error:
        if not is_out_of_memory(error):
            raise
        raise InputError(
            "the run is out of memory; lower training.physical_batch_size or training.copies, "
            "or choose a smaller model or data set"
        ) from None
