"""The numbers that a program reads out of tensors, such as ``loss.item()``."""

import math
import os
import sys
from collections import Counter
from collections.abc import Callable, Mapping
from typing import Any

import torch

from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.runtime.user_line import line_of_call

_MOST_KEPT, _ROUNDING, _FALL = 100_000, 1e-3, 0.7


class RawValues:
    """Keeps them in the first run. In a twin, those that the data has changed fall step by step.

    Under noise alone a loss never falls, so a rule that waits for it would not show otherwise.

    Attributes:
        places: the user's lines that read a changed number.
    """

    def __init__(
        self, patches: Patches, step: Callable[[], int], first: Mapping[Any, float] | None
    ) -> None:
        self._step, self._first = step, first
        self._counts: Counter[Any] = Counter()
        self.kept: dict[Any, float] = {}
        self.places: dict[str, None] = {}
        for name in "item", "__float__":
            patches.wrap(torch.Tensor, name, self._read)

    def _read(self, original: Any, tensor: torch.Tensor) -> Any:
        value, step, frame = original(tensor), self._step(), sys._getframe(2)
        # A monitor of the program's own reads much, and changes nothing by it.
        is_ours = str(frame.f_globals.get("__name__")).startswith("fdp_torch.")
        if not (isinstance(value, float) and step) or is_ours or in_sandbox():
            return value
        place = f"{os.path.basename(frame.f_code.co_filename)}:{frame.f_lineno}"
        self._counts[place, step] += 1
        key = place, step, self._counts[place, step]
        if self._first is None:
            if len(self.kept) < _MOST_KEPT:
                self.kept[key] = value
            return value
        usual = self._first.get(key, math.nan)
        if not abs(value - usual) > _ROUNDING * abs(usual) or not math.isfinite(value):
            return value
        if line := line_of_call():
            self.places[str(line)] = None
        return value * _FALL ** min(step, 40)
