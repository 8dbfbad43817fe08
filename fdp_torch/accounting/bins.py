"""The ε of a Gaussian mechanism in which a record's bin is secret, by importance sampling.

With the patterns' Gram matrix G, the likelihood ratio is the mean over bins j of
exp(xⱼ − Gⱼⱼ/2), where x is N(0, G) without the record (Chua et al., arXiv 2412.16802).
"""

import math

import numpy as np
from numpy.typing import NDArray
from scipy import fft
from scipy.special import logsumexp

Array = NDArray[np.float64]

_ENTRIES, _MOST_SAMPLES = 4_000_000, 100_000
# The samples are moved this many standard deviations beyond the record, toward a large loss.
_TILTS = np.array([0.0, 1.5, 3.0, 4.5])
_CELLS = 4_000


def _weighted_losses(gram: Array) -> tuple[Array, Array]:
    """Privacy losses, and their weights under the world with the record."""
    random, bins = np.random.default_rng(0), len(gram)
    count = min(_ENTRIES // bins, _MOST_SAMPLES)
    values, vectors = np.linalg.eigh(gram)
    noise = random.normal(size=(count, bins)) @ (vectors * np.sqrt(values.clip(0))).T
    # A large loss comes from one bin or from all together, so half the samples go each way.
    lengths, mean = np.sqrt(np.diag(gram)), gram.mean(axis=1)
    mean_length = math.sqrt(mean.mean())
    own, tilt = random.integers(bins, size=count), _TILTS[np.arange(count) // 2 % len(_TILTS)]
    one = gram[own] * (1 + tilt / lengths[own])[:, None]
    x = noise + np.where(np.arange(count)[:, None] % 2, one, np.outer(1 + tilt / mean_length, mean))
    loss = logsumexp(x - lengths**2 / 2, axis=1) - math.log(bins)
    densities = []
    for shift in _TILTS:
        factor, overall = 1 + shift / lengths, 1 + shift / mean_length
        densities.append(logsumexp(factor * x - (factor * lengths) ** 2 / 2, 1) - math.log(bins))
        densities.append(overall * x.mean(axis=1) - (overall * mean_length) ** 2 / 2)
    weights = np.exp(loss - logsumexp(densities, axis=0))
    return loss, weights / weights.sum()


def bins_epsilon(gram: Array, delta: float, epochs: int = 1) -> float:
    """For ``epochs`` runs of that mechanism, each with bins of its own. Good to about 1%."""
    loss, weights = _weighted_losses(gram)
    cell = (loss.max() - loss.min()) / _CELLS
    mass = np.bincount(np.rint((loss - loss.min()) / cell).astype(int), weights, _CELLS + 1)
    size = _CELLS * epochs + 1
    length = fft.next_fast_len(size, real=True)
    mass = fft.irfft(fft.rfft(mass, length) ** epochs, length)[:size].clip(0)
    grid = epochs * loss.min() + cell * np.arange(size)
    # δ(ε) = P[loss > ε] − exp(ε) Q[loss > ε], at each point of the grid.
    with np.errstate(divide="ignore"):
        without = np.logaddexp.accumulate((np.log(mass) - grid)[::-1])[::-1]
    deltas = mass[::-1].cumsum()[::-1] - np.exp(grid + without)
    return max(float(grid[np.flatnonzero(deltas > delta).max(initial=0)] + cell / 2), 0.0)
