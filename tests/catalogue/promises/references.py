"""The true ε of a sampler from both sides, worked out without fdp-torch.

The sources are dp-accounting, Opacus's PRV accountant, closed forms, and a naive accountant that
rounds every loss one way.
"""

import math

import dp_accounting
import numpy as np
from dp_accounting.pld import privacy_loss_distribution as losses
from opacus.accountants.analysis import prv
from scipy.special import logsumexp
from scipy.stats import binom, norm

from tests.catalogue.promises.margins import gaussian_epsilon
from tests.catalogue.promises.mechanisms import DELTA

NOISE = ([0], [1.0])


def naive(first, second, sigma, steps, rounded):
    """ε for telling one mixture (means, weights) from another, with each loss ``rounded``."""
    means = np.r_[first[0], second[0]] / sigma
    edges = np.linspace(means.min() - 8, means.max() + 8, 20_000)
    terms = [(np.divide(m, sigma)[:, None], np.array(w)[:, None]) for m, w in (first, second)]
    log_first, log_second = (logsumexp(m * edges - m**2 / 2, b=w, axis=0) for m, w in terms)
    mass = -np.diff((terms[0][1] * norm.sf(edges - terms[0][0])).sum(axis=0)).clip(max=0)
    ends = np.stack([(log_first - log_second)[:-1], (log_first - log_second)[1:]])
    loss = ends.max(axis=0) if rounded is np.ceil else ends.min(axis=0)
    loss, mass = loss[mass > 1e-17], mass[mass > 1e-17]
    # The sum lies within these limits but for a negligible chance.
    mean = mass @ loss
    reach = 3 * np.ptp(loss) + 12 * (steps * mass @ (loss - mean) ** 2) ** 0.5
    size = 2**18
    cell = 2 * reach / size
    start = math.floor((steps * mean - reach) / cell)
    one = np.bincount(rounded(loss / cell).astype(int) % size, mass, size)
    total = np.roll(np.fft.irfft(np.fft.rfft(one) ** steps), -start)
    grid = (start + np.arange(size)) * cell
    total, grid = total[grid > 0][::-1], grid[grid > 0][::-1]
    excess = total.cumsum() - DELTA
    with np.errstate(divide="ignore"):
        log_without = np.logaddexp.accumulate(np.log(total.clip(0)) - grid)
    return (np.log(excess[excess > 0]) - log_without[excess > 0]).max(initial=0)


def both_sides(first, second, sigma, steps):
    orders = [(first, second), (second, first)]
    at_most = max(naive(*order, sigma, steps, np.ceil) for order in orders)
    return naive(first, second, sigma, steps, np.floor), at_most


def poisson(sigma, rate, steps, neighbours, group=1):
    counts = np.arange(group + 1)
    chances = binom.pmf(counts, group, rate)
    other = (-counts, chances) if neighbours == "replace" else NOISE
    return both_sides((counts, chances), other, sigma, steps)


def long_poisson(sigma, rate, steps):
    """For adding or removing a record, where the naive accountant would be too loose."""
    step = losses.from_gaussian_mechanism(
        sigma,
        sampling_prob=rate,
        value_discretization_interval=rate / sigma / 4,
        log_mass_truncation_bound=-30,
    )
    at_most = step.self_compose(steps).get_epsilon_for_delta(DELTA)
    mechanism = prv.PoissonSubsampledGaussianPRV(rate, sigma)
    errors = {"eps_error": 0.03 * at_most, "delta_error": DELTA / 1000}
    reach = prv.compute_safe_domain_size([mechanism], [steps], **errors)
    mesh = errors["eps_error"] / math.sqrt(steps * math.log(12 / errors["delta_error"]) / 2)
    domain = prv.Domain.create_aligned(-reach, reach, mesh)
    table = prv.discretize(
        prv.TruncatedPrivacyRandomVariable(mechanism, domain.t_min, domain.t_max), domain
    )
    at_least, _, _ = prv.compose_heterogeneous([table], [steps]).compute_epsilon(DELTA, **errors)
    return at_least, at_most


def truncated(sigma, rate, steps, neighbours, records, cap):
    relation = dp_accounting.NeighboringRelation[
        "REPLACE_ONE" if neighbours == "replace" else "ADD_OR_REMOVE_ONE"
    ]
    step = losses.from_truncated_subsampled_gaussian_mechanism(
        records, rate, cap, sigma, 0.02, neighboring_relation=relation
    )
    sizes = np.arange(records + 1)
    kept = binom.pmf(sizes, records, rate) @ sizes.clip(max=cap) / records
    return poisson(sigma, kept, steps, neighbours)[0], step.self_compose(
        steps
    ).get_epsilon_for_delta(DELTA)


def fixed_size(sigma, size, records, steps, neighbours, *, is_put_back):
    """All other records have the gradient -1."""
    counts = np.arange(9 if is_put_back else 2)
    chances = (
        binom.pmf(counts, size, 1 / records)
        if is_put_back
        else [1 - size / records, size / records]
    )
    other = (counts, chances) if neighbours == "zero_out" else NOISE
    at_least, at_most = both_sides((2 * counts, chances), other, sigma, steps)
    if neighbours == "add_remove":
        return at_least, at_most
    # An attacker who is told how often the record is drawn faces Gaussian mechanisms.
    orders = np.linspace(1.01, 30, 3000)
    moments = logsumexp(
        np.outer(orders * (orders - 1), 2 * (counts / sigma) ** 2), b=chances, axis=1
    )
    return at_least, ((steps * moments - math.log(DELTA)) / (orders - 1)).min()


def by_largest_sum(bins, with_record, without_record, chance_drawn=1.0):
    """From below: a threshold on the largest of ``bins`` sums, one of which the record moves."""
    cuts = np.linspace(0, with_record + 8, 2000)
    others = (bins - 1) * norm.logcdf(cuts)
    hits, false = (
        -np.expm1(others + norm.logcdf(cuts - move)) for move in (with_record, without_record)
    )
    return np.log(((chance_drawn * hits - DELTA) / false).clip(min=1)).max()


def in_epochs(sampler, sigma, period, records, steps, neighbours):
    """The run must last an epoch or more."""
    move = 2 if neighbours == "replace" else 1
    unamplified = gaussian_epsilon(move * math.ceil(steps / period) ** 0.5 / sigma)
    if sampler == "balls in bins":
        return by_largest_sum(period, (steps // period) ** 0.5 / sigma, 0), unamplified
    if sampler == "shuffled" and neighbours == "add_remove":
        at_least = by_largest_sum(period, 2 / sigma, 0, records / (records + 1))
        return at_least, gaussian_epsilon(3 * math.ceil(steps / period) ** 0.5 / sigma)
    if sampler == "shuffled":
        return by_largest_sum(period, 2 / sigma, (2 - move) / sigma), unamplified
    if neighbours == "add_remove":
        return unamplified, gaussian_epsilon(2 * steps**0.5 / sigma)
    return unamplified, unamplified
