"""A lower bound on ε among the curves of one DP-SGD run, with its noise scaled."""

from dataclasses import dataclass
from functools import lru_cache

import numpy as np
from torch import Tensor

from fdp_torch.claims import AccountantClaim
from fdp_torch.claims.accountant import History
from fdp_torch.sequential.inversion import rejected_in_a_row
from fdp_torch.sequential.method import Method

# The accounted σ over the tested one, in per cent. Each curve takes time, so the grid is finest
# where an audit of a correct run ends.
_LEAKS = np.r_[4:40:4, 40:80:2, 80:100:0.5, 100:120:2, 120:150:5, 150:300:25, 300:1001:100].tolist()
_BATCH = 35


@dataclass(frozen=True)
class DpSgdBound:
    """The scores reject the accountant's curve with each σ multiplied by ``noise_scale``.

    If the run is DP-SGD with the accounted rates and steps, its noise is less than that.

    Attributes:
        noise_scale: infinite if the scores show nothing, and 1 or less for a violation.
        noise_multiplier: the scaled σ; None if σ changed during the run, or nothing was shown.
        epsilon: the ε of the scaled run, from below.
        promised_epsilon: the ε of the run as it was accounted, from above.
    """

    noise_scale: float
    noise_multiplier: float | None
    epsilon: float
    promised_epsilon: float


def _scaled(history: History, leak: float) -> History:
    return tuple((sigma * 100 / leak, rate, steps) for sigma, rate, steps in history)


@lru_cache(maxsize=2 * len(_LEAKS))
def scaled_claim(history: History, leak: float) -> AccountantClaim:
    """The grid's claim whose noise is 100/``leak`` times that of ``history``."""
    return AccountantClaim(_scaled(history, leak))


def dp_sgd_bound(
    pairs: tuple[Tensor, Tensor],
    claim: AccountantClaim,
    method: Method,
    significance: float,
    delta: float,
) -> DpSgdBound:
    """Invert ``method`` over ``claim`` with less and less noise, given (in, out) [n]."""
    count = 0
    for start in range(0, len(_LEAKS), _BATCH):
        claims = [scaled_claim(claim.history, leak) for leak in _LEAKS[start : start + _BATCH]]
        count += rejected_in_a_row(claims, pairs, method, significance)
        if count < start + _BATCH:
            break
    if count:
        leak = _LEAKS[count - 1]
        scale = 100 / leak
        epsilon = scaled_claim(claim.history, leak).epsilon_bounds(delta).lower
    else:
        scale = float("inf")
        epsilon = 0.0
    sigmas = {sigma for sigma, _, _ in claim.history}
    sigma = scale * sigmas.pop() if len(sigmas) == 1 and count else None
    return DpSgdBound(scale, sigma, epsilon, claim.epsilon_at(delta))
