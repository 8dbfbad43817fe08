"""Noticing the steps that torch's GradScaler skips, of which the optimizer never hears."""

import inspect
from typing import Any

import torch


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

    def has_skipped(self) -> bool:
        """Call inside each step: whether one was skipped since the last."""
        if not self._has_looked:
            self._scaler, self._has_looked = _calling_scaler(), True
        if self._scaler is None:
            return False
        state = self._scaler.state_dict()
        before, self._scale = self._scale, state["scale"]
        if before is None:
            return bool(state["scale"] < self._scaler._init_scale)
        # The count of good steps starts anew when the scale has grown, or a step was skipped.
        return bool(state["_growth_tracker"] == 0 and state["scale"] <= before)
