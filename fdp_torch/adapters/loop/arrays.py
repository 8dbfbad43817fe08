"""Sampling the arrays of any framework, and adding canaries to them."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fdp_torch.adapters.reader import TensorReader
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.wealth import Array


def precision(leaf: Any) -> float:
    """The machine epsilon of an array. NumPy does not know bfloat16, but torch does by name."""
    kind: Any = getattr(torch, str(leaf.dtype).removeprefix("torch."), None)
    return torch.finfo(kind).eps if getattr(kind, "is_floating_point", False) else 0.0


def as_tensor(leaf: Any) -> Tensor:
    return (
        leaf.detach() if isinstance(leaf, Tensor) else torch.from_numpy(np.array(leaf, np.float32))
    )


class ArrayReader:
    """Only the sampled entries of an array leave its device."""

    def __init__(self, coordinates: Coordinates, canaries: NDArray[np.int64]) -> None:
        self._coordinates = coordinates
        self._canaries = (
            canaries - np.r_[0, np.cumsum(coordinates.sizes)][coordinates.canary_tensor]
        )
        self._tensors: TensorReader | None = None
        self._held: TensorReader | Array = np.zeros(0)

    def _tensor_reader(self, leaves: Sequence[Any]) -> TensorReader | None:
        """The faster way, for torch tensors on one device."""
        if not all(isinstance(x, Tensor) and x.device == leaves[0].device for x in leaves):
            return None
        if self._tensors is None or self._tensors.device != leaves[0].device:
            self._tensors = TensorReader(self._coordinates, leaves, 2)
        return self._tensors

    def hold(self, leaves: Sequence[Any], step: int) -> None:
        """Take the first sample of a step. That of torch's tensors waits on their device."""
        reader = self._tensor_reader(leaves)
        if reader is not None:
            reader.read(0, leaves, step)
        self._held = reader or self._sample(leaves, step)

    def with_held(self, leaves: Sequence[Any], step: int) -> tuple[Array, Array]:
        """The sample that is held and that of ``leaves``, in one read where they allow it."""
        held = self._held
        if not isinstance(held, TensorReader):
            return held, self._sample(leaves, step)
        if held is not self._tensor_reader(leaves):
            return held.fetch()[0], self._sample(leaves, step)
        held.read(1, leaves, step)
        first, second = held.fetch()
        return first, second

    def _sample(self, leaves: Sequence[Any], step: int) -> Array:
        if reader := self._tensor_reader(leaves):
            reader.read(0, leaves, step)
            return reader.fetch()[0]
        parts = []
        for leaf, entries in zip(leaves, self._coordinates.entries(step), strict=True):
            part = leaf if entries is None else leaf[np.unravel_index(entries, leaf.shape)]
            part = part.detach().cpu().double() if isinstance(part, Tensor) else part
            parts.append(np.asarray(part).astype(np.float64).ravel())
        return np.concatenate(parts)

    @torch.no_grad()
    def add_canaries(
        self, leaves: Sequence[Any], took_part: NDArray[np.bool_], amount: float, step: int
    ) -> list[Any]:
        """The arrays with the canaries: the same where they can be written to, and else new."""
        if reader := self._tensor_reader(leaves):
            reader.add_canaries(leaves, took_part, amount, step)
            return list(leaves)
        results = []
        for place, leaf in enumerate(leaves):
            # All of a tensor's canaries, so that JAX sees one shape and compiles once.
            own = self._coordinates.canary_tensor == place
            amounts = amount * took_part[own]
            index = np.unravel_index(self._canaries[own], leaf.shape) if leaf.shape else ()
            amounts = amounts if leaf.shape else amounts.sum()
            if hasattr(leaf, "at"):
                leaf = leaf.at[index].add(np.asarray(amounts).astype(leaf.dtype))
            elif isinstance(leaf, Tensor):
                leaf[index] += torch.as_tensor(amounts).to(leaf)
            else:
                leaf = (
                    leaf
                    if isinstance(leaf, np.ndarray) and leaf.flags.writeable
                    else np.array(leaf)
                )
                leaf[index] += amounts
            results.append(leaf)
        return results
