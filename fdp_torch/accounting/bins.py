"""The table of a Gaussian mechanism in which a record is in one of many bins, in secret.

With the Gram matrix G of the bins' patterns, the likelihood ratio is the mean over the bins j of
exp(xⱼ − Gⱼⱼ/2), where x is N(0, G) without the record (Choquette-Choo et al., arXiv
2410.06266). With independent noise G is diagonal, and that mean is found by convolution, from
either side. Otherwise it is estimated by importance sampling.

A *bin* is a set of steps, such as one batch of every epoch, and its *pattern* marks those steps. A
*table* is a `Pair`: each outcome's chance with the record and without it. An outcome's *loss* is
its log-likelihood ratio. A `Side` says whether the table must overstate or understate the losses.
"""

import math
from functools import lru_cache

import numpy as np
from scipy.special import logsumexp

from fdp_torch.claims.accountant import rounded_phases
from fdp_torch.claims.base import Array
from fdp_torch.claims.composition import Side
from fdp_torch.claims.pairs import MOST_LOSS, Pair, subsampled_gaussian

# Joining two tables takes the square of their length, which is this times the grid's fineness.
_OUTCOMES_A_CELL = 12
# A table's outcomes are placed so as to leave out tails of this chance.
_NEGLIGIBLE = 1e-18
# A schedule is rounded to so many kinds of bin.
_MOST_KINDS = 8
# The samples of the estimate, which is then good to about 1% of ε. See
# test_correlated_bins_are_those_of_plain_monte_carlo.
_MOST_SAMPLES = 100_000
# The most samples times bins, which bounds their array.
_MOST_ENTRIES = 4_000_000
# The samples are moved this many standard deviations beyond the record, toward a large loss.
_TILTS = np.array([0.0, 1.5, 3.0, 4.5])
# The edges between which the samples' losses are grouped into a table.
_ESTIMATED_OUTCOMES = 2_000


@lru_cache(maxsize=32)
def independent_bins(mus: tuple[float, ...], side: Side) -> Pair:
    """For a record that moves the output by ``mus[j]`` deviations if it is in bin j."""
    # Each bin as an accountant's (σ, rate, steps), so that bins of nearly one σ can be grouped.
    rows = tuple((1 / mu, 1.0, 1) for mu in mus if mu > 0)
    table = Pair(np.ones(1), np.ones(1))
    bins = len(mus) - len(rows)
    for sigma, _, count in rounded_phases(rows, _MOST_KINDS, is_upper=side.is_upper):
        bins += count
        alike = _equal_bins(1 / sigma, count, side)
        table = _joined(alike, table, count / bins, side)
    return table


def _equal_bins(mu: float, count: int, side: Side) -> Pair:
    if count == 1:
        return _shortened(subsampled_gaussian(mu, 1.0, is_upper=side.is_upper), side)
    if count % 2:
        return _joined(_equal_bins(mu, 1, side), _equal_bins(mu, count - 1, side), 1 / count, side)
    half = _equal_bins(mu, count // 2, side)
    return _joined(half, half, 0.5, side)


def _joined(first: Pair, second: Pair, chance_of_first: float, side: Side) -> Pair:
    """Two sets of bins side by side, with the record in one of them."""
    in_first = np.outer(first.with_record, second.without_record)
    in_second = np.outer(first.without_record, second.with_record)
    with_record = chance_of_first * in_first + (1 - chance_of_first) * in_second
    without_record = np.outer(first.without_record, second.without_record)
    return _shortened(Pair(with_record.ravel(), without_record.ravel()), side)


def _shortened(table: Pair, side: Side) -> Pair:
    """Its outcomes lie close together in the bulk of the losses, and ever further apart beyond."""
    losses = table.losses
    chances = table.with_record + table.without_record
    matters = (np.abs(losses) < MOST_LOSS) & (chances > _NEGLIGIBLE / len(chances))
    if not matters.any():
        return table.coarsened(np.zeros(1), is_upper=side.is_upper)
    losses = losses[matters]
    scale = max(math.sqrt(np.average(losses**2, weights=chances[matters])), _NEGLIGIBLE)
    # The margin keeps the outermost losses inside.
    first = math.asinh(losses.min() / scale) - 1e-3
    last = math.asinh(losses.max() / scale) + 1e-3
    outcomes = _OUTCOMES_A_CELL * side.grid.cells_per_deviation
    edges = scale * np.sinh(np.linspace(first, last, outcomes))
    return table.coarsened(edges, is_upper=side.is_upper)


def correlated_bins(gram: Array) -> Pair:
    """An estimate for bins whose patterns have this Gram matrix."""
    return _estimated(gram.tobytes(), len(gram))


# Both sides, and every grid, ask for the same estimate.
@lru_cache(maxsize=4)
def _estimated(gram_bytes: bytes, bins: int) -> Pair:
    gram = np.frombuffer(gram_bytes).reshape(bins, bins)
    outputs = _tilted_outputs(gram)
    lengths = np.sqrt(np.diag(gram))
    losses = logsumexp(outputs - lengths**2 / 2, axis=1) - math.log(bins)
    weights = np.exp(losses - _log_density_of_tilted(outputs, gram))
    weights /= weights.sum()
    edges = np.linspace(losses.min(), losses.max(), _ESTIMATED_OUTCOMES)
    return Pair(weights, weights * np.exp(-losses)).coarsened(edges, is_upper=False)


def _tilted_outputs(gram: Array) -> Array:
    """Samples [count, bins]. A large loss comes from one bin or from all, so half go each way."""
    random = np.random.default_rng(0)
    bins = len(gram)
    count = min(_MOST_ENTRIES // bins, _MOST_SAMPLES)
    values, vectors = np.linalg.eigh(gram)
    root_of_gram = vectors * np.sqrt(values.clip(0))
    noise = random.normal(size=(count, bins)) @ root_of_gram.T
    own_bin = random.integers(bins, size=count)
    tilts = _TILTS[np.arange(count) // 2 % len(_TILTS)]
    toward_one = gram[own_bin] * (1 + tilts / np.sqrt(np.diag(gram))[own_bin])[:, None]
    toward_all = np.outer(1 + tilts / math.sqrt(gram.mean()), gram.mean(axis=1))
    return noise + np.where(np.arange(count)[:, None] % 2, toward_one, toward_all)


def _log_density_of_tilted(outputs: Array, gram: Array) -> Array:
    """Against the outputs without the record, up to a constant."""
    lengths = np.sqrt(np.diag(gram))
    mean_length = math.sqrt(gram.mean())
    densities = []
    for tilt in _TILTS:
        one = 1 + tilt / lengths
        exponents = one * outputs - (one * lengths) ** 2 / 2
        densities.append(logsumexp(exponents, axis=1) - math.log(len(gram)))
        every = 1 + tilt / mean_length
        densities.append(every * outputs.mean(axis=1) - (every * mean_length) ** 2 / 2)
    return np.asarray(logsumexp(densities, axis=0))
