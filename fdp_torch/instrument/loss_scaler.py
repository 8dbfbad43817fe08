"""Noticing the steps that torch's ``GradScaler`` skips, of which the optimizer is never told.

In each step that is made, the scaler's two counters are copied. Once they are on the host, they
show whether a step was skipped since the one before.
"""

from collections.abc import Mapping

import torch
from torch import Tensor

from fdp_torch.runtime.internals.torch_ import initial_scale, scaler_counters, stepping_scaler


class LossScaler:
    """Looks for a scaler in the first step, and from then on follows its scale."""

    def __init__(self) -> None:
        self._scaler: torch.amp.GradScaler | None = None
        self._last_scale: float | None = None
        self._has_looked = False

    def counters(self) -> dict[str, Tensor]:
        """Call inside each step. They stay on the device, to be read with the step's samples."""
        if not self._has_looked:
            self._has_looked = True
            scaler = stepping_scaler()
            if scaler is not None and scaler.is_enabled():
                self._scaler = scaler
        if self._scaler is None:
            return {}
        scale, good_steps = scaler_counters(self._scaler)
        return {"loss_scale": scale.clone(), "good_steps": good_steps.clone()}

    def has_skipped(self, counters: Mapping[str, float]) -> bool:
        """Whether a step was skipped between these `counters` and the ones before."""
        if self._scaler is None:
            return False
        before = self._last_scale
        self._last_scale = counters["loss_scale"]
        if before is None:
            return self._last_scale < initial_scale(self._scaler)
        # The count of good steps starts anew when the scale has grown, or a step was skipped.
        return counters["good_steps"] == 0 and self._last_scale <= before
