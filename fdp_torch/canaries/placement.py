"""Dirac canaries: where they sit, which are members, and which take part in a step."""

from collections.abc import Sequence

import numpy as np
import torch
from numpy.typing import NDArray

from fdp_torch.errors import InputError, require_count
from fdp_torch.runtime.seeding import derive_seed, seeded_generator
from fdp_torch.storage.stateful import Stateful


class Canaries(Stateful):
    """``count`` distinct coordinates of tensors with these ``sizes``; a fair coin picks members.

    Attributes:
        coordinates: rising indices [count] into the flattened, joined tensors, on the CPU.
        member: [count], on the CPU.
        injected: whether they are added to the gradient, so that the weights bear them.
    """

    _saved = ("coordinates", "member", "generator")

    def __init__(
        self, sizes: Sequence[int], count: int, seed: int, *, injected: bool = True
    ) -> None:
        if require_count("canaries", count, 0) > sum(sizes):
            raise InputError(
                f"each canary needs a coordinate of its own, but there are {count:,} canaries "
                f"and only {sum(sizes):,} trainable coordinates; pass fewer as canaries="
            )
        self.sizes, self.injected = list(sizes), injected
        # Unlike torch.randperm, this takes no memory in proportion to the model.
        random = np.random.default_rng(derive_seed(seed, "placement"))
        chosen = np.sort(random.choice(sum(sizes), count, replace=False))
        self.coordinates = torch.from_numpy(chosen)
        self.member = torch.from_numpy(random.random(count) < 0.5)
        self.generator = seeded_generator(seed, "participation")

    def spare_coordinates(self, most: int, seed: int) -> NDArray[np.int64]:
        """Up to so many random coordinates that hold no canary, rising."""
        taken = self.coordinates.numpy()
        free = sum(self.sizes) - len(taken)
        random = np.random.default_rng(derive_seed(seed, "spare"))
        chosen = np.sort(random.choice(free, min(most, free), replace=False))
        return chosen + np.searchsorted(taken - np.arange(len(taken)), chosen, side="right")

    def sample(self, rate: float) -> NDArray[np.bool_]:
        """Which canaries [count] take part in this step."""
        draws = torch.rand(
            len(self.member), generator=self.generator, dtype=torch.float64, device="cpu"
        )
        return self.member.numpy() & (draws.numpy() < rate)
