"""Six small models of the two sides, which learn from fewer pairs than a free-form classifier.

They are normal and Laplace noise, each differing in location, in scale, or in both. A side's
density is ∝ exp(-|x - centre|^power / spread), and each power has three centres: the in-side's,
the out-side's and a shared one. So every model's log-odds are linear in the same six distances.
"""

from functools import partial

import torch
from torch import Tensor

from fdp_torch.sequential.classifiers import TINY
from fdp_torch.sequential.rows import in_pieces

# The models' first weights. Like all else here they affect the power, and never the level.
PRIOR = (3.0, 2.0, 1.0, 2.0, 2.0, 1.0)
# A side's own spread is drawn toward the common one, with the weight of this many pairs.
_PSEUDO = 4.0


def _centres_and_spreads(ordered: Tensor, sizes: Tensor) -> Tensor:
    """Each side's centre, and its spread around that and the shared one: [rows, 3, power, side]."""
    pairs = sizes.sum()
    ends = sizes.cumsum(dim=0)
    # The central third estimates a median with less jitter than the middle value does.
    central = ends.clamp(pairs // 3, pairs - pairs // 3).diff(prepend=pairs[None] // 3)
    shares = (sizes / pairs)[:, None]
    # Taken from one of the scores, so that a constant side keeps its value exactly.
    start = ordered[:, :, len(sizes) // 2, None]
    mean, median = (
        (ordered - start) @ w + start for w in (shares, central[:, None] / central.sum())
    )
    squares = 2 * (ordered - mean).square_() @ shares
    shift = 2 * (mean - mean.mean(dim=1, keepdim=True)).square_()
    own, shared = (
        (ordered - centre).abs_() @ shares for centre in (median, median.mean(dim=1, keepdim=True))
    )
    return torch.stack([mean, median, squares, own, squares + shift, shared], 1).view(-1, 3, 2, 2)


def fit(ordered: Tensor, sizes: Tensor) -> Tensor:
    """Fit the models to sorted scores [rows, side, n], each of which counts ``sizes`` [n] times.

    Returns:
        [rows, 6, 8]: the six centres, each model's constant, and its factors on the distances.
    """
    rows = len(ordered)
    pairs = sizes.sum()
    moments = in_pieces(partial(_centres_and_spreads, sizes=sizes), ordered)
    own, around_own, around_shared = moments.unbind(dim=1)
    common = around_own.mean(dim=2, keepdim=True).expand_as(own)
    pooled = around_shared.mean(dim=2)[:, :, None, None]
    spread = torch.stack([common, around_shared, around_own], dim=2)
    spread = (pairs * spread + _PSEUDO * pooled) / (pairs + _PSEUDO) + TINY
    inside, outside = spread.unbind(dim=3)

    fitted = ordered.new_zeros(rows, 2, 3, 8)
    fitted[..., 0] = torch.cat([own, own.mean(dim=2, keepdim=True)], dim=2)
    fitted[..., 1] = (outside / inside).log_()
    fitted[:, 0, :, 1] /= 2
    # Where the centres are one, the factors are added here, so that equal ones cancel exactly.
    shared = (own[:, :, :1] == own[:, :, 1:]).repeat(1, 1, 3)
    shared[:, :, 1] = True
    factors = torch.stack(
        [-1 / inside * ~shared, 1 / outside * ~shared, (1 / outside - 1 / inside) * shared], dim=3
    )
    fitted[:, 0, :, 2:5], fitted[:, 1, :, 5:] = factors.unbind(dim=1)
    return fitted.view(rows, 6, 8)


def log_odds(fitted: Tensor, values: Tensor) -> Tensor:
    """Each model's log-odds [rows, 6, m] of values [rows, m]; NaN where they overflow."""
    distance = values[:, None] - fitted[:, :, :1]
    distance[:, :3].square_()
    distance[:, 3:].abs_()
    return torch.baddbmm(fitted[:, :, 1:2], fitted[:, :, 2:], distance)
