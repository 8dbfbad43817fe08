"""Dirac canaries: where they sit, which are members, and adding them to a gradient sum."""

from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from fdp_torch.canaries.state import Stateful
from fdp_torch.errors import InputError, require_count
from fdp_torch.seeding import derive_seed, seeded_generator


class Canaries(Stateful):
    """``count`` distinct coordinates of tensors with these ``sizes``; a fair coin picks members.

    Attributes:
        coordinates: rising indices [count] into the flattened, joined tensors.
        member: [count], on the CPU.
    """

    _saved = ("coordinates", "member", "generator")

    def __init__(self, sizes: Sequence[int], count: int, seed: int, device: torch.device) -> None:
        self._starts = np.r_[0, np.cumsum(sizes)]
        if require_count("canaries", count) > self._starts[-1]:
            raise InputError(
                f"each canary needs a coordinate of its own, but there are {count:,} canaries "
                f"and only {self._starts[-1]:,} trainable coordinates; pass fewer as canaries="
            )
        # Unlike torch.randperm, this takes no memory in proportion to the model.
        random = np.random.default_rng(derive_seed(seed, "placement"))
        chosen = np.sort(random.choice(self._starts[-1], count, replace=False))
        self.coordinates = torch.as_tensor(chosen, device=device)
        self.member = torch.from_numpy(random.random(count) < 0.5)
        self.generator = seeded_generator(seed, "participation")
        self._index_by_tensor()

    def _index_by_tensor(self) -> None:
        edges = np.searchsorted(self.coordinates.cpu().numpy(), self._starts)
        self._counts = np.diff(edges).tolist()
        parts = self.coordinates.split(self._counts)
        self._local = [part - int(start) for part, start in zip(parts, self._starts, strict=False)]

    def _restore(self, state: dict) -> None:
        super()._restore(state)
        self._index_by_tensor()

    def lie_in(self, tensors: Sequence[bool]) -> Tensor:
        """Which canaries [count] lie in the tensors that are marked."""
        return torch.from_numpy(np.repeat(tensors, self._counts))

    def sample(self, rate: float) -> Tensor:
        """Which canaries [count] take part in this step."""
        draws = torch.rand(
            len(self.member), generator=self.generator, dtype=torch.float64, device="cpu"
        )
        return self.member & (draws < rate)

    def inject(self, sums: Sequence[Tensor | None], amounts: Tensor) -> None:
        """Add ``amounts`` [count] to the canaries' coordinates of ``sums``, in place."""
        parts = amounts.split(self._counts)
        for total, index, amount in zip(sums, self._local, parts, strict=True):
            if total is None or not len(index):
                continue
            # Not put_, which CUDA refuses under torch.use_deterministic_algorithms.
            dense = total.contiguous()
            dense.view(-1).index_add_(0, index, amount.to(total.dtype))
            if dense is not total:
                total.copy_(dense)
