"""When a run is compiled, and for passes of how many records."""

import math
from typing import Any

import torch

# Compiling takes up to two minutes, which a GPU wins back within about so many images of 32×32.
_LONG_RUN_PIXELS = 5_000_000 * 32 * 32
# Larger passes keep the GPU busy while the next kernels are launched.
_PLAIN_PASSES = 4
# Every record of a pass holds a whole gradient.
_MOST_RECORDS = 512


def wants_compiling(options: dict[str, Any], device: torch.device, pixels: int) -> bool:
    """For the options of the group ``training``, and images of so many ``pixels``."""
    if options["compile"] != "auto":
        return options["compile"]
    images = options["steps"] * options["batch_size"] * options["copies"]
    return options["fast"] and device.type == "cuda" and images * pixels >= _LONG_RUN_PIXELS


def compiled_records(
    options: dict[str, Any], device: torch.device, plain_records: int, expected_batch_size: float
) -> int:
    """A whole number of the plain path's passes, unless a batch is surely smaller than that."""
    passes = 1
    if options["physical_batch_size"] is None and device.type == "cuda":
        worthwhile = min(_MOST_RECORDS, int(expected_batch_size / _PLAIN_PASSES))
        passes = max(1, min(_PLAIN_PASSES, worthwhile // plain_records))
    largest_batch = expected_batch_size + 6 * math.sqrt(expected_batch_size)
    return min(passes * plain_records, math.ceil(largest_batch))
