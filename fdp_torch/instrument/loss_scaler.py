"""Noticing the steps that torch's GradScaler skips, of which the optimizer never hears."""

import inspect
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor


def _calling_scaler() -> Any:
    """The GradScaler whose ``step`` is on the call stack, or None."""
    frame = inspect.currentframe()
    while frame is not None:
        is_step = frame.f_code.co_name == "step" and "grad_scaler" in frame.f_code.co_filename
        if is_step and isinstance(scaler := frame.f_locals.get("self"), torch.amp.GradScaler):
            return scaler if scaler.is_enabled() else None
        frame = frame.f_back
    return None


class LossScaler:
    """Looks for a scaler in the first step, and from then on follows its scale."""

    def __init__(self) -> None:
        self._scaler: Any = None
        self._scale: float | None = None
        self._has_looked = False

    def state(self) -> dict[str, Tensor]:
        """Call inside each step. It stays on the device, to be read with the step's samples."""
        if not self._has_looked:
            self._scaler = _calling_scaler()
            self._has_looked = True
        if self._scaler is None:
            return {}
        return {
            "loss_scale": self._scaler._scale.clone(),
            "good_steps": self._scaler._growth_tracker.clone(),
        }

    def has_skipped(self, state: Mapping[str, float]) -> bool:
        """Whether a step was skipped between the last `state` and this one."""
        if self._scaler is None:
            return False
        before = self._scale
        self._scale = state["loss_scale"]
        if before is None:
            return bool(self._scale < self._scaler._init_scale)
        # The count of good steps starts anew when the scale has grown, or a step was skipped.
        return state["good_steps"] == 0 and self._scale <= before
