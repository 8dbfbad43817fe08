"""Offering the checks a user's function from records to their clipped sum.

The function runs on batches that the checks choose, in a sandbox that undoes its side effects. Its
result comes back as one vector, in units of the clipping norm C.
"""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from fdp_torch.adapters.loop.arrays import as_tensor, precision
from fdp_torch.adapters.loop.trees import Layout, Leaf, listed
from fdp_torch.adapters.sketch import as_vector
from fdp_torch.instrument.probing.sandbox import sandbox
from fdp_torch.monitor.abilities import Records, RowCount
from fdp_torch.monitor.wealth import Array

# A sum of n gradients grows as n if they agree, and as √n if they do not. This lies halfway.
_GROWTH = 0.75
_FLOAT32_PRECISION = torch.finfo(torch.float32).eps


class FunctionRecords:
    """The checks' `RecordClipper`, which describes most attributes.

    Attributes:
        unit: C on the scale of the function's result. The monitor sets it in every step.
        device: the one on which the function computes. The monitor sets that too.
    """

    def __init__(
        self, function: Callable[[list[Any]], object], layout: Layout, batch_size: int
    ) -> None:
        self.function = function
        self.batch_size = batch_size
        self.unit = 1.0
        self.device = torch.device("cpu")
        self.rows: RowCount | None = None
        self.can_scale_gradient: bool | None = None
        self.is_adaptive = False
        self.is_coarse = False
        self.is_on_accelerator = False
        self._layout = layout
        self._is_divided: bool | None = None

    def find_scale(self, data: Records, divided_by: float, real_length: float) -> None:
        """The loop divides its sum, and the function may or may not. The real sum tells which.

        Args:
            divided_by: the loop's divisor, which is about its batch size.
            real_length: the norm of a real batch's sum, undivided.
        """
        if self._is_divided is None and real_length:
            self._is_divided = False
            # A function that raises is left to the checks, which say so.
            with contextlib.suppress(Exception):
                records = data.fetch(range(min(len(data), self.batch_size)))
                length = np.linalg.norm(self.clipped_sum(records)) * self.unit
                undivided = real_length * min(1.0, len(records) / divided_by) ** _GROWTH
                # Halfway between an undivided sum and a divided one, on a log scale.
                self._is_divided = bool(length < undivided / divided_by**0.5)
        if self._is_divided:
            self.unit /= divided_by

    def clipped_sum(
        self,
        records: Sequence[object],
        *,
        gain: float = 1.0,
        seed: int = 0,
        exact: bool = False,
        after: Sequence[object] = (),
    ) -> Array:
        """The function's result for these ``records``. See `RecordClipper.clipped_sum`.

        There is no means to apply a ``gain``, which is a factor on each record's gradient.
        """
        with sandbox([], [self.function], device=self.device, seed=seed) as box:
            if after:
                self.function(list(after))
                box.reseed()
            leaves = self._layout.leaves(listed(self.function(list(records))))
            self.is_coarse |= box.is_coarse or any(map(_is_coarse, leaves))
            self.is_on_accelerator |= box.is_on_accelerator
            return as_vector([as_tensor(leaf) for leaf in leaves], exact=exact) / self.unit


def _is_coarse(leaf: Leaf) -> bool:
    """Whether it has less than float32's precision, as JAX's products do on an accelerator."""
    platform = getattr(getattr(leaf, "device", None), "platform", "cpu")
    return platform != "cpu" or precision(leaf) > _FLOAT32_PRECISION
