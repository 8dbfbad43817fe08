"""Lower confidence bounds, by running a test on a rising grid of claims."""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np
from torch import Tensor

from fdp_torch.claims import ApproxDP, Claim, GaussianDP
from fdp_torch.sequential.betting import Fits, RunningBetting
from fdp_torch.sequential.caveats import least_reliable_mu
from fdp_torch.sequential.engine import Engine
from fdp_torch.sequential.method import Method

# A first pass tests every so many claims of a grid. It only finds where the fine pass may end.
_COARSE = 24
# The grids' steps, and ends that lie beyond what any feasible number of pairs can show.
_MU_STEP = 0.005
_LARGEST_MU = 12
_EPSILON_STEP = 0.01
_LARGEST_EPSILON = 20


def _grid(step: float, top: float) -> list[float]:
    """Even steps up to 1, and from there the same steps relative to the value."""
    above = (1 + step) ** np.arange(np.log(top) / np.log1p(step))
    return np.r_[np.arange(1, round(1 / step)) * step, above].round(3).tolist()


@lru_cache(maxsize=1)
def _gaussian_claims() -> list[GaussianDP]:
    return [GaussianDP(mu) for mu in _grid(_MU_STEP, _LARGEST_MU)]


@lru_cache(maxsize=4)
def _approx_claims(delta: float) -> list[ApproxDP]:
    return [ApproxDP(epsilon, delta) for epsilon in _grid(_EPSILON_STEP, _LARGEST_EPSILON)]


# A report's bounds go over the same pairs about five times in a row.
@lru_cache(maxsize=1)
def _fits_to(in_scores: Tensor, out_scores: Tensor) -> Fits:
    """Where the fits to these very tensors are kept. A tensor's hash is its identity."""
    return {}


def rejected_in_a_row(
    claims: Sequence[Claim], pairs: tuple[Tensor, Tensor], method: Method, significance: float
) -> int:
    """How many claims are rejected before the first that is not.

    To pass the truth, the count must pass the first true claim, which is a single test. So the
    grid's size needs no correction.
    """
    engine = Engine(method, claims, significance=significance, device=pairs[0].device)
    for test in engine.tests:
        if isinstance(test, RunningBetting):
            test.share_fits(_fits_to(*pairs))
    engine.feed(pairs[0][None], pairs[1][None])
    return int(engine.violated[0].cumprod(dim=0).sum())


def _on_a_fine_grid(
    claims: Sequence[Claim], pairs: tuple[Tensor, Tensor], method: Method, significance: float
) -> int:
    # Claims that stand cost the most, so a coarse pass first finds where the count must end.
    end = rejected_in_a_row(claims[::_COARSE], pairs, method, significance) * _COARSE
    return rejected_in_a_row(claims[:end], pairs, method, significance) if end else 0


def mu_lower(pairs: tuple[Tensor, Tensor], method: Method, significance: float) -> float:
    """The last μ before the first for which ``method`` lets μ-GDP stand, given (in, out) [n]."""
    least = least_reliable_mu(method)
    claims = [claim for claim in _gaussian_claims() if claim.mu >= least]
    rejected = _on_a_fine_grid(claims, pairs, method, significance)
    return claims[rejected - 1].mu if rejected else 0.0


def epsilon_lower(
    pairs: tuple[Tensor, Tensor], method: Method, significance: float, delta: float
) -> float:
    """The same for (ε, δ)-DP. It holds for a curve of any shape."""
    claims = _approx_claims(delta)
    rejected = _on_a_fine_grid(claims, pairs, method, significance)
    return claims[rejected - 1].epsilon if rejected else 0.0
