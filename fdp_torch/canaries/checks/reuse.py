"""Noise that is used twice: in two tensors, within one, or in two steps.

Only signs are compared. Under fresh noise they are fair coins, whatever each tensor's scale.
"""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fdp_torch.canaries.budget import nth_share
from fdp_torch.canaries.evidence import Array, ZeroMean
from fdp_torch.canaries.findings import Journal
from fdp_torch.canaries.state import Stateful

_WIDTH = 256
# So many of the first steps are remembered, and as many of the latest.
_REMEMBERED = 1024


def sign_positions(shapes: Sequence[torch.Size], device: torch.device) -> Tensor:
    """Flat positions [5, tensors, _WIDTH] to compare; -1 where a tensor has too few entries.

    They are a tensor's first entries, which one random stream for all tensors would repeat; and
    the two halves of pairs in adjacent rows and columns, which a broadcast would repeat.
    """
    table, start = np.full((5, len(shapes), _WIDTH), -1), 0
    for index, shape in enumerate(shapes):
        size = math.prod(shape)
        table[0, index, : min(size, _WIDTH)] = start + np.arange(min(size, _WIDTH))
        rows = shape[0] if len(shape) > 1 and size else 1
        across = size // rows
        pair = np.arange(min(rows // 2 * across, _WIDTH))
        upper, left = pair + pair // max(across, 1) * across, 2 * np.arange(min(size // 2, _WIDTH))
        table[1:3, index, : len(upper)] = start + np.stack([upper, upper + across])
        table[3:5, index, : len(left)] = start + np.stack([left, left + 1])
        start += size
    return torch.as_tensor(table, device=device)


def noise_signs(noise: Tensor, positions: Tensor) -> Array:
    """The signs of flat ``noise`` at :func:`sign_positions`; 0 where there is none."""
    return (noise[positions].sign() * (positions >= 0)).cpu().double().numpy()


def _agreement(products: Array) -> Array:
    return products.sum(axis=-1) / np.sqrt(np.maximum(np.abs(products).sum(axis=-1), 1))


class ReuseChecks(Stateful):
    """Compares each step's :func:`noise_signs` among themselves and with earlier steps."""

    _saved = ("_between", "_within", "_successive", "_previous", "_sketches", "_steps")

    def __init__(self, tensors: int, budget: dict[str, float], journal: Journal) -> None:
        self._journal, self._level = journal, budget["repeated_noise"] / 2
        self._pairs = np.triu_indices(tensors, 1)
        self._between = ZeroMean(budget["shared_noise"] / 2, len(self._pairs[0]))
        self._within = ZeroMean(budget["shared_noise"] / 2, 2 * tensors)
        self._successive = ZeroMean(self._level, tensors)
        self._previous = np.zeros((tensors, _WIDTH))
        self._sketches = np.zeros((2 * _REMEMBERED, 128), dtype=np.int8)
        self._steps = np.zeros(2 * _REMEMBERED, dtype=np.int64)

    def observe(self, signs: Array, names: Sequence[str]) -> None:
        heads, used = signs[0], np.abs(signs[0])
        z = (heads @ heads.T / np.sqrt(np.maximum(used @ used.T, 1)))[self._pairs]
        if (pair := self._between.observe(z)) is not None:
            first, second = (names[side[pair]] for side in self._pairs)
            self._journal.find("shared_noise", f"{first} and {second} get the same random numbers")
        if (
            place := self._within.observe(_agreement(signs[1::2] * signs[2::2]).ravel())
        ) is not None:
            self._journal.find(
                "shared_noise", f"entries of {names[place % len(names)]} share their noise"
            )
        self._compare_with_earlier_steps(heads)
        if (place := self._successive.observe(_agreement(heads * self._previous))) is not None:
            self._journal.find(
                "repeated_noise", f"the noise on {names[place]} repeats from one step to the next"
            )
        self._previous = heads

    def _compare_with_earlier_steps(self, heads: Array) -> None:
        step = self._journal.step
        sketch = np.zeros(self._sketches.shape[1], dtype=np.float32)
        taken = heads.T[heads.T != 0][: len(sketch)]
        sketch[: len(taken)] = taken
        stored = min(step, len(self._steps))
        z = np.abs(self._sketches[:stored] @ sketch) / math.sqrt(max(len(taken), 1))
        # Hoeffding's bound, with a union over the remembered steps and over time.
        if z.max() ** 2 / 2 > math.log(2 * stored / (self._level * nth_share(step))):
            earlier = self._steps[z.argmax()]
            self._journal.find(
                "repeated_noise",
                f"the noise repeats that of step {earlier}, as after reseeding the generator",
            )
        slot = step - 1 if step <= _REMEMBERED else _REMEMBERED + (step - 1) % _REMEMBERED
        self._sketches[slot], self._steps[slot] = sketch, step
