"""Noting the (ε, δ) for which a program has Opacus search a noise multiplier.

``get_noise_multiplier`` makes that search, also for ``make_private_with_epsilon``, and keeps no
trace of its target. So it is wrapped for a while, and an optimizer's σ then tells its target.
"""

import contextlib
import math
from collections import deque
from collections.abc import Callable
from types import ModuleType
from typing import Any, NamedTuple

from fdp_torch.instrument.patches import Around, Patches

_SEARCH = "get_noise_multiplier"
SEARCH_MODULE = "opacus.accountants.utils"
# It calls the search under a name of its own.
_ENGINE_MODULE = "opacus.privacy_engine"
_MOST_KEPT = 4_096
# A σ with no more decimals than these may have been typed, and equal a calibrated one by chance.
_TYPED_DECIMALS = 3
# A σ may have passed through a float32.
_SAME_SIGMA = 1e-6


class Target(NamedTuple):
    """The (ε, δ) that some noise was calibrated for."""

    epsilon: float
    delta: float


def can_be_promised(epsilon: float, delta: float) -> bool:
    return 0 < epsilon < math.inf and 0 < delta < 1


def is_same_sigma(first: float, second: float) -> bool:
    return math.isclose(first, second, rel_tol=_SAME_SIGMA)


def wrap_search(patches: Patches, around: Around) -> None:
    """As soon as Opacus is imported, so that a later import by name gets the wrapper too."""

    def wrap(module: ModuleType) -> None:
        if hasattr(module, _SEARCH):
            patches.wrap(module, _SEARCH, around)

    for name in SEARCH_MODULE, _ENGINE_MODULE:
        patches.after_import(name, wrap)


class Targets:
    """The latest searches, each with its σ and its target."""

    def __init__(self) -> None:
        self._found: deque[tuple[float, Target]] = deque(maxlen=_MOST_KEPT)

    def listen(self, patches: Patches) -> None:
        """Note each search for as long as ``patches`` last."""
        wrap_search(patches, self._search)

    def of(self, sigma: Any) -> Target | None:
        """The target that this noise multiplier was calibrated for, if it was."""
        for found, target in reversed(self._found):
            if found is sigma:
                return target
        try:
            value = float(sigma)
        except (TypeError, ValueError, RuntimeError):
            return None
        if is_same_sigma(value, round(value, _TYPED_DECIMALS)):
            return None
        targets = [target for found, target in self._found if is_same_sigma(found, value)]
        # Of several that gave the same σ, the weakest accuses no program that meant another.
        return max(targets, default=None)

    def _search(self, original: Callable[..., float], *args: object, **kwargs: Any) -> float:
        sigma = original(*args, **kwargs)
        # Opacus takes these by keyword only.
        with contextlib.suppress(KeyError, TypeError, ValueError):
            target = Target(float(kwargs["target_epsilon"]), float(kwargs["target_delta"]))
            if can_be_promised(*target):
                self._found.append((sigma, target))
        return sigma
