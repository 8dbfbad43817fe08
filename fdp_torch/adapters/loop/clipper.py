"""A user's function from records to their clipped sum, as the checks' ability."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch

from fdp_torch.adapters.loop.arrays import as_tensor, precision
from fdp_torch.adapters.loop.trees import Layout, listed
from fdp_torch.adapters.sketch import as_vector
from fdp_torch.instrument.probing.sandbox import sandbox
from fdp_torch.monitor.abilities import Records, RowCount
from fdp_torch.monitor.wealth import Array


class FunctionRecords:
    """The monitor keeps ``unit``, which is C, and ``device`` up to date."""

    rows: RowCount | None = None
    can_scale_gradient: bool | None = None
    is_adaptive = is_coarse = is_on_accelerator = False

    def __init__(
        self, function: Callable[[list[Any]], Any], layout: Layout, batch_size: int
    ) -> None:
        self.function, self._layout, self.batch_size = function, layout, batch_size
        self.unit, self.device = 1.0, torch.device("cpu")
        self._is_divided: bool | None = None

    def find_scale(self, data: Records, divided_by: float, real_length: float) -> None:
        """The loop divides its sum, and the function may or may not. The real sum tells which."""
        if self._is_divided is None and real_length:
            self._is_divided = False
            with contextlib.suppress(Exception):
                records = data.fetch(range(min(len(data), self.batch_size)))
                length = np.linalg.norm(self.clipped_sum(records)) * self.unit
                # A sum grows with its records, or only with their square root.
                expected = real_length * min(1.0, len(records) / divided_by) ** 0.75
                self._is_divided = bool(length < expected / divided_by**0.5)
        self.unit /= divided_by if self._is_divided else 1

    def clipped_sum(
        self,
        records: Sequence[Any],
        *,
        gain: float = 1.0,
        seed: int = 0,
        exact: bool = False,
        after: Sequence[Any] = (),
    ) -> Array:
        with sandbox([], [self.function], device=self.device, seed=seed) as box:
            if after:
                self.function(list(after))
                box.reseed()
            leaves = self._layout.match(listed(self.function(list(records))))[1]
            # On an accelerator, JAX multiplies float32 matrices in less precision.
            elsewhere = any(
                getattr(x.device, "platform", "cpu") != "cpu" for x in leaves if hasattr(x, "at")
            )
            self.is_coarse |= box.is_coarse or elsewhere or max(map(precision, leaves)) > 1e-6
            self.is_on_accelerator |= box.is_on_accelerator
            return as_vector([as_tensor(leaf) for leaf in leaves], exact=exact) / self.unit
