"""Sampling the arrays of any framework, and adding canaries to them.

A gradient's arrays go in twice a step, before and after the noise. Both samples come back as NumPy
vectors. Torch's tensors on one device take the faster `TensorReader`.
"""

from collections.abc import Sequence
from typing import cast

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fdp_torch.adapters.loop.trees import Leaf
from fdp_torch.adapters.reader import TensorReader
from fdp_torch.instrument.tensors import as_array
from fdp_torch.monitor.coordinates import Coordinates, Indices
from fdp_torch.monitor.wealth import Array


def precision(leaf: Leaf) -> float:
    """The machine epsilon of an array. NumPy does not know bfloat16, but torch does by name."""
    dtype = getattr(torch, str(leaf.dtype).removeprefix("torch."), None)
    if isinstance(dtype, torch.dtype) and dtype.is_floating_point:
        return torch.finfo(dtype).eps
    return 0.0


def as_tensor(leaf: Leaf) -> Tensor:
    if isinstance(leaf, Tensor):
        return leaf.detach()
    return torch.from_numpy(np.array(leaf, np.float32))


class ArrayReader:
    """Call `hold`, and then `with_held`. Only the sampled entries of an array leave its device.

    Args:
        canaries: their flat indices in the joined arrays.
    """

    def __init__(self, coordinates: Coordinates, canaries: Indices) -> None:
        self._coordinates = coordinates
        starts = np.r_[0, np.cumsum(coordinates.sizes)]
        # Each canary's flat index in its own array.
        self._canaries = canaries - starts[coordinates.canary_tensor]
        self._tensors: TensorReader | None = None
        self._held: TensorReader | Array = np.zeros(0)

    def hold(self, leaves: Sequence[Leaf], step: int) -> None:
        """Take the first sample of a step. That of torch's tensors waits on their device."""
        reader = self._tensor_reader(leaves)
        if reader is None:
            self._held = self._sample(leaves, step)
        else:
            reader.read(0, cast(Sequence[Tensor], leaves), step)
            self._held = reader

    def with_held(self, leaves: Sequence[Leaf], step: int) -> tuple[Array, Array]:
        """The sample that is held and that of ``leaves``, in one read where they allow it."""
        held = self._held
        if not isinstance(held, TensorReader):
            return held, self._sample(leaves, step)
        if held is not self._tensor_reader(leaves):
            return held.fetch()[0], self._sample(leaves, step)
        held.read(1, cast(Sequence[Tensor], leaves), step)
        first, second = held.fetch()
        return first, second

    @torch.no_grad()
    def add_canaries(
        self, leaves: Sequence[Leaf], took_part: NDArray[np.bool_], amount: float, step: int
    ) -> list[Leaf]:
        """The arrays with the canaries: the same where they can be written to, and else new."""
        reader = self._tensor_reader(leaves)
        if reader is not None:
            reader.add_canaries(cast(Sequence[Tensor], leaves), took_part, amount, step)
            return list(leaves)
        results = []
        for number, leaf in enumerate(leaves):
            # All of an array's canaries, so that JAX sees one shape and compiles once.
            own = self._coordinates.canary_tensor == number
            results.append(_added(leaf, self._canaries[own], amount * took_part[own]))
        return results

    def _tensor_reader(self, leaves: Sequence[Leaf]) -> TensorReader | None:
        """None unless all are torch's tensors on one device."""
        tensors = [leaf for leaf in leaves if isinstance(leaf, Tensor)]
        if len(tensors) < len(leaves) or len({tensor.device for tensor in tensors}) > 1:
            return None
        if self._tensors is None or self._tensors.device != tensors[0].device:
            self._tensors = TensorReader(self._coordinates, tensors, slots=2)
        return self._tensors

    def _sample(self, leaves: Sequence[Leaf], step: int) -> Array:
        reader = self._tensor_reader(leaves)
        if reader is not None:
            reader.read(0, cast(Sequence[Tensor], leaves), step)
            return reader.fetch()[0]
        parts = []
        for leaf, entries in zip(leaves, self._coordinates.entries(step), strict=True):
            part = leaf if entries is None else leaf[np.unravel_index(entries, leaf.shape)]
            values = as_array(part) if isinstance(part, Tensor) else np.asarray(part)
            parts.append(values.astype(np.float64).ravel())
        return np.concatenate(parts)


def _added(leaf: Leaf, flat_indices: Indices, amounts: Array) -> Leaf:
    index: tuple[Indices, ...] = ()
    if leaf.shape:
        index = np.unravel_index(flat_indices, leaf.shape)
    else:
        amounts = np.asarray(amounts.sum())
    if hasattr(leaf, "at"):
        # JAX's arrays cannot be written to.
        return leaf.at[index].add(amounts.astype(leaf.dtype))
    if isinstance(leaf, Tensor):
        leaf[index] += torch.as_tensor(amounts).to(leaf)
        return leaf
    array = leaf if isinstance(leaf, np.ndarray) and leaf.flags.writeable else np.array(leaf)
    array[index] += amounts
    return array
