"""One audit at a time, in plain loops: what the batched engine must agree with."""

import math

import numpy as np
import torch
from scipy.special import eval_hermitenorm, ndtr

from fdp_torch import GaussianClassifier, KdeClassifier
from fdp_torch.claims.envelope import Envelope
from fdp_torch.sequential import bets
from fdp_torch.sequential.boundary import simulated_quantile
from fdp_torch.sequential.engine import Engine
from fdp_torch.sequential.ensemble import Ensemble


def normal_density(z):
    return np.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)


def binned(sample, grid):
    """Linear binning: each value is shared between its neighbours by a tent function."""
    tents = 1 - np.abs(sample[:, None] - grid) / (grid[1] - grid[0])
    return tents.clip(min=0).mean(axis=0)


def bandwidth(sample, places, shares):
    """Wand and Jones's two-stage direct plug-in rule, with the sample as masses at ``places``."""
    n = len(sample)
    scale = min(sample.std(ddof=1), np.subtract(*np.quantile(sample, [0.75, 0.25])) / 1.349)

    def psi(order, width):
        z = (places[:, None] - places) / width
        return (
            shares
            @ (eval_hermitenorm(order, z) * normal_density(z))
            @ shares
            / width ** (order + 1)
        )

    psi8 = 105 / (32 * math.sqrt(math.pi) * scale**9)
    psi6 = psi(6, (30 * normal_density(0) / (psi8 * n)) ** (1 / 9))
    psi4 = psi(4, (-6 * normal_density(0) / (psi6 * n)) ** (1 / 7))
    return (1 / (2 * math.sqrt(math.pi) * psi4 * n)) ** (1 / 5)


def kde_masses(sample, grid):
    shares = binned(sample, grid)
    width = bandwidth(sample, grid, shares)

    def kernel(distance):
        return normal_density(distance / width) * (np.abs(distance) <= 4 * width)

    every_lag = (grid[1] - grid[0]) * np.arange(1 - len(grid), len(grid))
    return kernel(grid[:, None] - grid) @ shares / kernel(every_lag).sum()


# Each fit returns a score, its candidate thresholds, and their estimated α and β.


def fit_kde(inside, outside):
    pooled = np.r_[inside, outside]
    grid = np.linspace(pooled.min(), pooled.max(), max(50, min(1000, len(inside) // 10)))
    mass_q, mass_p = kde_masses(inside, grid), kde_masses(outside, grid)
    q, p = (mass * (len(grid) - 1) + 1e-12 for mass in (mass_q, mass_p))
    eta = np.linspace(0, 15, 1000)
    # The share of perturbations u in [-0.05, 0.05] for which p/q > η + u.
    guessed_out = ((p / q - eta[:, None] + 0.05) / 0.1).clip(0, 1)
    # η = 0 has no logarithm, and the middle of the range stands in for it.
    threshold = np.log(np.r_[7.5, eta[1:]])

    def score(x):
        return np.log(np.interp(x, grid, q) / np.interp(x, grid, p))

    return score, threshold, 1 - guessed_out @ mass_p, guessed_out @ mass_q


def fit_gaussian(inside, outside):
    sign, pooled = np.sign(inside.mean() - outside.mean()), np.r_[inside, outside]
    deviation = math.sqrt((inside.var(ddof=1) + outside.var(ddof=1)) / 2)
    threshold = sign * np.linspace(pooled.min(), pooled.max(), 1000)
    alpha = ndtr((sign * outside.mean() - threshold) / deviation)
    beta = ndtr((threshold - sign * inside.mean()) / deviation)
    return lambda x: sign * x, threshold, alpha, beta


def is_built_in(classifier):
    return classifier is None or isinstance(classifier, GaussianClassifier | KdeClassifier)


def build_classifier(classifier, inside, outside):
    if classifier is None or isinstance(classifier, GaussianClassifier):
        return fit_gaussian(inside, outside)
    if isinstance(classifier, KdeClassifier):
        return fit_kde(inside, outside)
    scorer = classifier.fit(torch.tensor(inside[None]), torch.tensor(outside[None]))

    def score(x):
        return scorer(torch.tensor(x[None]))[0].numpy()

    pooled = np.sort(np.r_[score(inside), score(outside)])
    threshold = pooled[:: math.ceil(len(pooled) / 1000)]
    alpha = (score(outside) >= threshold[:, None]).mean(axis=1)
    return score, threshold, alpha, (score(inside) < threshold[:, None]).mean(axis=1)


def distances(claim, alpha, beta, rule):
    if rule == "vertical":
        return claim(alpha.clip(0, 1)) - beta
    low, high = np.zeros_like(alpha), np.ones_like(alpha)
    for _ in range(50):
        root = (low + high) / 2
        above = claim(root) > beta + root - alpha
        low, high = np.where(above, root, low), np.where(above, high, root)
    return np.abs(root - alpha)


def apt(inside, outside, claim, method, significance=0.05):
    """The pair at which APT rejects, or None; and the corner of its last confidence box."""
    first, every = method.burn_in, method.look_every
    critical, fitted_on = (
        simulated_quantile(significance / 2, burn_in=first, look_every=every).value,
        0,
    )
    for k in range(first, len(inside) + 1, every):
        if 1 - (fitted_on / k) ** (1 / 5) > method.refit_threshold:
            score, eta, alpha, beta = build_classifier(method.classifier, inside[:k], outside[:k])
            distance = distances(claim, alpha, beta, method.rule)
            if is_built_in(method.classifier):
                distance[(alpha <= 0) | (beta > 1)] = -math.inf
            threshold, fitted_on = eta[np.argmax(distance >= distance.max() - 1e-11)], k
        corner = []
        for rate in (
            np.mean(score(outside[:k]) >= threshold),
            np.mean(score(inside[:k]) < threshold),
        ):
            deviation = max(math.sqrt(rate * (1 - rate)), 1 / (2 * math.sqrt(k)))
            corner.append(
                min(1, rate + critical * deviation * math.sqrt(math.log(20 + k / first) / k))
            )
        if corner[1] < claim(corner[0]):
            return k, corner
    return None, corner


def betting(inside, outside, claim, method, significance=0.05):
    """The pair at which betting rejects, or None; and its last wealth.

    The model, its schedule and the choice of bet are the library's, as they affect power alone.
    """
    cpu = torch.device("cpu")
    schedule = Engine(method, [claim], significance=significance).tests[0].next_refit
    options = {"parametric": method.parametric, "summarises": True}
    model = Ensemble(method.classifier, **options, rows=1, device=cpu)
    envelope, wealths, due = Envelope([claim], cpu), bets.stake_prior(cpu).tolist(), schedule(0)
    sides = torch.tensor(np.stack([inside, outside]))[:, None]
    for seen in range(due, len(inside)):
        if seen == due:
            past, due = sides[:, :, :seen], schedule(seen)
            bet = bets.place_bet(*model.refit(*past).unbind(dim=1), envelope, torch.tensor([0]))
        in_bin, out_bin = model.bins(*sides[:, :, seen : seen + 1]).flatten().tolist()
        payoff = float(bet.gain_in[0, in_bin] + bet.gain_out[0, out_bin])
        for index, stake in enumerate(bet.stakes[0].tolist()):
            wealths[index] *= 1 + stake * payoff
        if sum(wealths) >= 1 / significance:
            return seen + 1, [sum(wealths)]
    return None, [sum(wealths)]
