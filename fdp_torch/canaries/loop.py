"""The monitor for hand-written DP-SGD loops."""

import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdp_torch.canaries.core import MonitorCore, Step
from fdp_torch.canaries.options import Options
from fdp_torch.canaries.scoring import Score, StepScores
from fdp_torch.claims import Claim
from fdp_torch.errors import InputError, require_count, require_number
from fdp_torch.sequential.method import Method


def _tensors(values: Any) -> list[Tensor]:
    """Views of one tensor or NumPy array, or of several, so that writes reach the user's own."""
    if isinstance(values, Mapping):
        values = values.values()
    parts = list(values) if np.iterable(values) and not hasattr(values, "shape") else [values]
    if not all(isinstance(part, Tensor | np.ndarray) for part in parts):
        raise InputError("gradients must be a tensor or NumPy array, or a list or dict of them")
    return [torch.as_tensor(part).detach() for part in parts]


class LoopMonitor(MonitorCore):
    """Audits a loop that sums clipped gradients and adds Gaussian noise, in any framework.

    At each step call :meth:`add_canaries` on the clipped sum, add your noise, and pass the result
    to :meth:`observe`.

    Args:
        parameters: a tensor or NumPy array, or several, shaped like the gradient.
        sample_rate: the chance that a record is in a step, as accounted.
        records: the size of the data set. With it, batch sizes are checked.

    The other arguments are those of :func:`attach`.
    """

    def __init__(
        self,
        parameters: Any,
        *,
        sample_rate: float,
        records: int | None = None,
        canaries: int = 2_000,
        claim: Claim | None = None,
        method: Method | None = None,
        significance: float = 0.05,
        delta: float = 1e-5,
        score: Score = "log_likelihood",
        look_every: int | None = None,
        one_step: bool = True,
        direct_checks: bool = True,
        on_step: Callable[[StepScores], Any] | None = None,
        stream_to: str | os.PathLike[str] | None = None,
        seed: int = 0,
    ) -> None:
        super().__init__(_tensors(parameters), Options.among(locals()))
        self._rate = require_number("sample_rate", sample_rate, 1e-12, 1)
        self._records = None if records is None else require_count("records", records)
        self._step: Step | None = None
        self._journal.untested |= {
            "outside": "Clipping, the update and the accountant: the monitor sees only the sums.",
            "sampling": "Batch sizes: give records= and batch_size=.",
        }

    def _matching(self, values: Any) -> list[Tensor]:
        tensors = _tensors(values)
        if [tensor.shape for tensor in tensors] != self._shapes:
            raise InputError("the gradient's shapes differ from those of the monitor's parameters")
        return tensors

    def add_canaries(self, clipped_sum: Any, *, max_grad_norm: float) -> None:
        """Add this step's canaries, in place, to the sum of clipped gradients before its noise."""
        if self._step is not None:
            raise InputError("call observe() with the released gradient before the next step")
        limit = require_number("max_grad_norm", max_grad_norm, strict=True)
        self._step = self._inject(self._matching(clipped_sum), limit, self._rate)

    def observe(
        self,
        released: Any,
        *,
        noise_multiplier: float,
        divided_by: float = 1.0,
        batch_size: int | None = None,
    ) -> bool:
        """Take the noised gradient, and return :attr:`violated`.

        Args:
            noise_multiplier: σ as your accountant is told.
            divided_by: what the noised sum has been divided by, such as the expected batch size.
            batch_size: the number of records in this step.
        """
        if self._step is None:
            raise InputError("call add_canaries() on the clipped sum before observe()")
        sigma = require_number("noise_multiplier", noise_multiplier)
        scale = require_number("divided_by", divided_by, strict=True)
        size = None if batch_size is None else require_count("batch_size", batch_size, 0)
        noised = self._flatten(self._matching(released)).to(self._dtype) * scale
        step, self._step = self._step, None
        with torch.autocast(self._device.type, enabled=False):
            self._measure(step, noised, noised, torch.zeros_like(noised))
            if self._checks is not None and self._records and size is not None:
                self._journal.untested.pop("sampling", None)
                self._checks.sampling.observe([size], [self._records], self._rate)
            self._test(step, sigma, self._rate)
        return self.violated
