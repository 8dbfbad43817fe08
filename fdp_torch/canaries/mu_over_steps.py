"""A quick lower bound on μ, taken as the run goes, for the report's figure."""

import numpy as np
from scipy.special import ndtri
from torch import Tensor

from fdp_torch.bounds.clopper_pearson import held_out_bound
from fdp_torch.bounds.shuffling import seed_from_ranks
from fdp_torch.bounds.thresholds import Floats, sorted_sides


def is_measured_at(step: int) -> bool:
    """Four steps for each doubling of the run's length.

    >>> [step for step in range(7, 33) if is_measured_at(step)]
    [7, 8, 10, 12, 14, 16, 20, 24, 28, 32]
    """
    return step % (1 << max(0, step.bit_length() - 3)) == 0


def _central_mu(alpha: Floats, beta: Floats) -> Floats:
    """No test of a symmetric curve has a lower mean error than the one with α = β."""
    return -2 * ndtri((alpha + beta) / 2)


def central_mu_lower(in_scores: Tensor, out_scores: Tensor, seed: int) -> float:
    """A 95% lower bound on `Claim.central_mu`, whatever the curve's shape.

    No verdict rests on it, so it takes nothing from the error budget.
    """
    members, others = sorted_sides(in_scores.numpy(), out_scores.numpy())
    random = np.random.default_rng(seed_from_ranks(seed, "mu over steps", members, others))
    return held_out_bound(members, others, _central_mu, significance=0.05, random=random)
