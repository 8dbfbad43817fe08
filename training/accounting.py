"""From a target ε to σ, and from the steps taken back to ε."""

import contextlib
import math
import warnings
from typing import Any

from opacus.accountants import PRVAccountant, RDPAccountant
from opacus.accountants.utils import get_noise_multiplier

from fdp_torch.errors import InputError

# The exact accountant's grid grows with ε. Beyond this the looser Rényi bound stands in for it.
_LARGEST_EXACT_EPSILON = 300
# Its grid also grows with the steps. Beyond this the search for σ would fill the memory.
_MOST_STEPS_FOR_A_TARGET = 10**7


def noise_multiplier(privacy: dict[str, Any], rate: float, steps: int) -> float:
    """The σ that the options of the group ``privacy`` ask for."""
    if (target := privacy["target_epsilon"]) is None:
        return privacy["noise_multiplier"]
    if steps > _MOST_STEPS_FOR_A_TARGET:
        raise InputError(
            f"privacy.target_epsilon takes at most {_MOST_STEPS_FOR_A_TARGET:,} training.steps; "
            "lower them, or set privacy.noise_multiplier instead"
        )
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            return get_noise_multiplier(
                target_epsilon=target,
                target_delta=privacy["delta"],
                sample_rate=rate,
                steps=steps,
                # The search overshoots the target on its way.
                accountant="prv" if 3 * target <= _LARGEST_EXACT_EPSILON else "rdp",
            )
    except (RuntimeError, ValueError):
        raise InputError(
            f"no noise multiplier was found for privacy.target_epsilon={target:g} at "
            f"privacy.delta={privacy['delta']:g}; raise one of them"
        ) from None


def spent_epsilon(accountant: PRVAccountant, delta: float) -> float:
    """An upper bound on the ε of the recorded steps; infinite if one had no noise."""
    if not accountant.history:
        return 0.0
    if any(sigma == 0 for sigma, _, _ in accountant.history):
        return math.inf
    renyi = RDPAccountant()
    renyi.history = list(accountant.history)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        epsilon = renyi.get_epsilon(delta)
        if epsilon <= _LARGEST_EXACT_EPSILON:
            # It gives up on a δ that is too small for floating point.
            with contextlib.suppress(RuntimeError, ValueError):
                epsilon = min(epsilon, accountant.get_epsilon(delta))
    return max(0.0, float(epsilon))
