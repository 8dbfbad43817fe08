"""A user's function from records to their clipped sum, as the checks' ability."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import torch

from fdp_torch.adapters.loop.arrays import as_tensor, precision
from fdp_torch.adapters.loop.trees import Layout, listed
from fdp_torch.adapters.probing.sketch import as_vector
from fdp_torch.adapters.stillness import held_still, seeded_globals
from fdp_torch.monitor.evidence import Array


class FunctionRecords:
    """The monitor keeps ``unit``, the C on the function's scale, and ``device`` up to date."""

    rows: tuple[int, int] | None = None
    is_adaptive = is_coarse = can_scale_gradient = False

    def __init__(
        self, function: Callable[[list[Any]], Any], layout: Layout, batch_size: int
    ) -> None:
        self._function, self._layout, self.batch_size = function, layout, batch_size
        self.unit, self.device = 1.0, torch.device("cpu")

    def session(self, seed: int) -> AbstractContextManager[None]:
        return seeded_globals(seed, self.device)

    def clipped_sum(
        self, records: Sequence[Any], *, gain: float = 1.0, seed: int = 0, exact: bool = False
    ) -> Array:
        with held_still(seed, self.device) as still, torch.enable_grad():
            leaves = self._layout.match(listed(self._function(list(records))))[1]
        # On an accelerator, JAX multiplies float32 matrices in less precision.
        elsewhere = any(
            getattr(x.device, "platform", "cpu") != "cpu" for x in leaves if hasattr(x, "at")
        )
        self.is_coarse |= still.is_coarse or elsewhere or max(map(precision, leaves)) > 1e-6
        return as_vector([as_tensor(leaf) for leaf in leaves], exact=exact) / self.unit
