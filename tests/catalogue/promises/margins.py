"""Runs whose true ε is known, from Opacus's PRV accountant or the Gaussian mechanism's formula."""

import functools
import math
from collections.abc import Callable
from typing import Any

import torch
from opacus.accountants import PRVAccountant
from scipy.optimize import brentq
from scipy.stats import norm

import fdp_torch as fdp
from tests.catalogue.field.training import BATCH, RECORDS, Training
from tests.catalogue.outside.trainers import Recipe, opacus
from tests.catalogue.promises.mechanisms import DELTA, Mechanism

RATE, STEPS = BATCH / RECORDS, 32
# For an ε near 0.5, 1, 3 and 10.
SIGMAS = 3.0, 1.8, 0.96, 0.56


@functools.cache
def poisson_epsilon(sigma: float, rate: float = RATE, steps: int = STEPS) -> float:
    accountant = PRVAccountant()
    accountant.history = [(sigma, rate, steps)]
    return float(accountant.get_epsilon(DELTA, eps_error=0.003))


def gaussian_epsilon(mu: float) -> float:
    def delta(epsilon: float) -> Any:
        tail = norm.logcdf(-epsilon / mu - mu / 2)
        return norm.cdf(-epsilon / mu + mu / 2) - math.exp(epsilon + tail)

    return float(brentq(lambda epsilon: delta(epsilon) - DELTA, 0, 500))


def attached(sigma: float, promised: float, seed: int) -> fdp.RunReport:
    torch.manual_seed(seed)
    training = Training(noise_multiplier=sigma)
    return training.audit(STEPS, claim=(promised, DELTA), probe=None, seed=seed).report()


def looped(noise: str, sigma: float, promised: float, seed: int) -> fdp.RunReport:
    mechanism = Mechanism(noise, "fixed order")
    monitor = mechanism.monitor(seed, claim=(promised, DELTA))
    mechanism.train(monitor, seed, noise=sigma, stated=sigma)
    return monitor.report()


def witnessed(sigma: float, promised: float, seed: int) -> fdp.RunReport:
    def train(model: Any, dataset: Any) -> Any:
        opacus(model, dataset, Recipe(sigma, round(1 / RATE), round(STEPS * RATE)))
        return promised, DELTA

    torch.manual_seed(seed)
    return fdp.audit_trainer(train, seed=seed)


def _too_little_noise() -> Training:
    return Training().noise_with(lambda parameter: 0.7 * torch.randn_like(parameter))


def _oversampled() -> Training:
    training = Training()
    training.loader.batch_sampler.sample_rate *= 2
    return training


def _loosely_clipped() -> Training:
    training = Training()
    optimizer, clip = training.optimizer, training.optimizer.clip_and_accumulate

    def clip_loosely() -> None:
        optimizer.max_grad_norm = 1.5
        clip()
        optimizer.max_grad_norm = 1.0

    optimizer.clip_and_accumulate = clip_loosely
    return training


def _half_accounted() -> Training:
    training = Training()
    account, calls = training.optimizer.step_hook, iter(range(10**6))
    training.optimizer.attach_step_hook(lambda optimizer: next(calls) % 2 or account(optimizer))
    return training


def _shuffled() -> Training:
    return Training(poisson_sampling=False, loading={"shuffle": True})


# Each fault's loop, and its ε after all the steps.
FAULTS: dict[str, tuple[Callable[[], Training], Callable[[], float]]] = {
    "none": (Training, lambda: poisson_epsilon(1.0)),
    "noise at 70%": (_too_little_noise, lambda: poisson_epsilon(0.7)),
    "twice the sampling rate": (_oversampled, lambda: poisson_epsilon(1.0, 2 * RATE)),
    "clipping at 1.5 C": (_loosely_clipped, lambda: poisson_epsilon(1 / 1.5)),
    "every other step unaccounted": (_half_accounted, lambda: poisson_epsilon(1.0)),
    "shuffled batches": (_shuffled, lambda: gaussian_epsilon((STEPS * RATE) ** 0.5)),
}


def whole_run(build: Callable[[], Training], seed: int) -> fdp.RunReport:
    torch.manual_seed(seed)
    training = build()
    options = {"accountant": training.engine.accountant, "probe": training.backward}
    monitor = fdp.attach(training.optimizer, training.loader, seed=seed, **options)
    for _, batch in zip(range(STEPS), training.batches(), strict=False):
        training.step(batch)
    return monitor.report()
