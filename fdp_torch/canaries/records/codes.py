"""Keeping a canary's whole numbers within their columns' ranges, since each may be an index."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from fdp_torch.canaries.records.calling import evaluating, placed_for
from fdp_torch.records.ranges import Range
from fdp_torch.runtime.internals.torch_ import TorchDispatchMode, tree_leaves


@dataclass(frozen=True, eq=False)
class Codes:
    """The entries of an input that hold whole numbers, and each one's range."""

    is_code: Tensor
    low: Tensor
    high: Tensor

    @classmethod
    def of_reals(cls, held: Range) -> "Codes":
        """Of a table of reals. A range is rounded inwards, to tell little of the data.

        A column that never changes is taken for none, as the border of a flattened image is.
        """
        is_code = held.is_whole & (held.low < held.high)
        low, high = (
            np.where(is_code, each, 0).astype(np.float64) for each in (held.low, held.high)
        )
        step = 2 ** np.floor(np.log2(np.maximum((high - low) / 4, 1)))
        bounds = np.ceil(low / step) * step, np.floor(high / step) * step
        return cls(*(torch.tensor(each, device="cpu") for each in (is_code, *bounds)))

    @classmethod
    def of_integers(cls, held: Range) -> "Codes":
        parts = held.is_whole, held.low, held.high
        return cls(*(torch.tensor(each, device="cpu") for each in parts))

    def confined(self, inputs: Tensor) -> Tensor:
        """``inputs`` [count, ...] with every code in its range.

        A real number goes to the end that its sign points at, and a whole one wraps around.
        """
        low = self.low.to(inputs.dtype)
        high = self.high.to(inputs.dtype)
        if inputs.is_floating_point():
            return torch.where(self.is_code, torch.where(inputs > 0, high, low), inputs)
        width = high.long() - low + 1
        return (low + (inputs.long() - low) % width).to(inputs.dtype)


class _IndexWatch(TorchDispatchMode):
    """Notes whether any operator makes integers, or a number on the host, of real numbers."""

    def __init__(self) -> None:
        super().__init__()
        self.has_seen = False

    def __torch_dispatch__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        result = func(*args, **(kwargs or {}))
        if any(torch.is_tensor(each) and each.is_floating_point() for each in tree_leaves(args)):
            self.has_seen |= any(
                isinstance(each, float)
                or getattr(each, "dtype", None) in (torch.int32, torch.int64)
                for each in tree_leaves(result)
            )
        return result


def may_index(model: nn.Module, inputs: Tensor) -> bool:
    """Whether a model may make an index of its real ``inputs`` [count, ...], which it can take."""
    try:
        with evaluating(model), torch.no_grad(), _IndexWatch() as watch:
            model(placed_for(model, inputs))
    except Exception:
        # The first use of the canaries will say what is wrong with it.
        return True
    return watch.has_seen
