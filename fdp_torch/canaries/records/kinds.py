"""The inputs and labels of a classifier's canaries, for the kinds that need no model.

A shape or a sample of the records goes in, with a generator, and tensors on the CPU come out.
"""

import math

import numpy as np
import scipy.fft
import torch
from torch import Tensor

from fdp_torch.canaries.records.sample import Sample
from fdp_torch.errors import InputError
from fdp_torch.runtime.memory import require_memory
from fdp_torch.runtime.progress import progress

# Entries that are made at once, beside the canaries themselves.
_ENTRIES = 2**22


def random_labels(classes: Tensor, count: int, generator: torch.Generator) -> Tensor:
    return classes[torch.randint(len(classes), (count,), generator=generator, device="cpu")]


def typical_scale(sample: Sample) -> float:
    """The entries' root mean square. It is rounded to a power of 2, to tell little of the data."""
    return 2.0 ** math.ceil(math.log2(sample.mean_square) / 2) if sample.mean_square else 1.0


def wrong_labels(
    sample: Sample, classes: Tensor, count: int, generator: torch.Generator
) -> tuple[list[int], Tensor]:
    """The indices of so many real records of one shape, and one of the other labels for each."""
    alike = list(range(len(sample.indices)))
    if sample.is_tokens:
        length = sample.masks[0].sum()
        alike = [place for place in alike if sample.masks[place].sum() == length]
    if len(alike) < count:
        raise InputError(
            f"{count:,} mislabelled canaries need as many records of one shape, and the data set "
            f"has {len(alike):,}; ask for fewer, or for another kind"
        )
    alike = alike[:count]
    offset = torch.randint(1, len(classes), (count,), generator=generator, device="cpu")
    labels = torch.tensor([int(sample.labels[place]) for place in alike], device="cpu")
    wrong = classes[(torch.searchsorted(classes, labels) + offset) % len(classes)]
    return [sample.indices[place] for place in alike], wrong


def random_signs(shape: torch.Size, count: int, generator: torch.Generator) -> Tensor:
    """Inputs [count, *shape] of ±1."""
    signs = torch.empty(count, *shape, device="cpu").random_(2, generator=generator)
    return signs.mul_(2).sub_(1)


def random_integers(sample: Sample, count: int, generator: torch.Generator) -> Tensor:
    """Inputs [count, ...] that are uniform over the range of the sample's raw pixels."""
    inputs = sample.example.new_empty(count, *sample.example.shape)
    return inputs.random_(int(sample.low), int(sample.high) + 1, generator=generator)


def most_orthogonal(shape: torch.Size) -> int:
    """A direction and its opposite switch on different ReLUs, so each carries two canaries."""
    return 2 * shape.numel()


def orthogonal(shape: torch.Size, count: int, generator: torch.Generator) -> Tensor:
    """Inputs [count, *shape] with a root mean square of 1, at right angles to each other.

    They span the highest spatial frequencies, where images and signals have the least energy. That
    keeps them clear of the real records without a look at those. Where room is short they come in
    opposite pairs.
    """
    if count > most_orthogonal(shape):
        raise InputError(
            f"inputs of shape {list(shape)} have room for {most_orthogonal(shape):,} orthogonal "
            f"canaries, not {count:,}; ask for fewer, or for kind='random'"
        )
    directions = count if count <= 0.75 * shape.numel() else math.ceil(count / 2)
    require_memory(f"{count:,} orthogonal canaries", 12 * directions**2)
    # An axis of up to 4 entries holds colour channels.
    spatial = [axis for axis, size in enumerate(shape) if size > 4]
    grid = np.indices(shape, sparse=True)
    frequency = sum(((grid[axis] / shape[axis]) ** 2 for axis in spatial), np.zeros(shape))
    highest = np.argsort(-frequency.ravel(), kind="stable")[:directions]
    mixing = torch.randn(directions, directions, generator=generator, device="cpu")
    weights = torch.linalg.qr(mixing).Q.numpy() * math.sqrt(shape.numel())
    inputs = torch.empty(count, *shape, device="cpu")
    size = max(1, _ENTRIES // shape.numel())
    axes = [axis + 1 for axis in spatial]
    for first in progress(range(0, directions, size), "Making canaries"):
        spectra = np.zeros((len(weights[first : first + size]), shape.numel()), dtype=np.float32)
        spectra[:, highest] = weights[first : first + size]
        made = scipy.fft.idctn(spectra.reshape(-1, *shape), axes=axes, norm="ortho")
        inputs[first : first + len(made)] = torch.from_numpy(made)
    inputs[directions:].copy_(inputs[: count - directions]).neg_()
    return inputs
