"""What was measured of noise that is correlated over steps, as in DP-FTRL or BandMF.

A record that takes part in the steps p is hidden by noise of covariance Σ as by one Gaussian
mechanism with μ = √(pᵀΣ⁻¹p).

The vector p is its *pattern*. A *bin* holds the records that share a pattern, and a *unit* is a
record or a user.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

# The most bins whose patterns of steps are told apart. The Gram matrix grows with its square.
MOST_BINS = 256


@dataclass(frozen=True, kw_only=True, eq=False)
class CorrelatedNoise:
    """How much correlated noise hides, as the best fitted attacker finds it.

    Attributes:
        worst_mu: of the units with the most revealing pattern of steps.
        single_mu: of one step on its own.
        slack: the factor by which these may be too high.
        gram: pᵀΣ⁻¹q for the patterns of each two bins, if the sampler has bins.
    """

    worst_mu: float
    single_mu: float
    slack: float
    gram: NDArray[np.float64] | None = None
