"""Gaussian mechanisms as small NumPy loops, and their privacy, worked out without fdp-torch."""

import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import dp_accounting
import numpy as np
from dp_accounting.pld import privacy_loss_distribution as losses
from numpy.typing import NDArray
from scipy.linalg import toeplitz
from scipy.optimize import brentq
from scipy.special import logsumexp
from scipy.stats import binom

import fdp_torch as fdp

Array = NDArray[np.float64]

RECORDS, PERIOD, STEPS, GROUP, CAP = 2_048, 16, 64, 4, 136
RATE, MU, DELTA = 1 / PERIOD, 1.5, 1e-5
SHAPES = {"bias": 4_000, "weight": 16_000}
# For noise that is set per tensor: each tensor's norm, and its noise. The Cₗ²/sₗ² add up to 1.
_NORMS, _SIZES = {"bias": 0.6, "weight": 0.8}, {"bias": 0.6 * 2**0.5, "weight": 0.8 * 2**0.5}


@functools.cache
def noising_matrix(noise: str, steps: int = STEPS) -> Array:
    """Turns independent draws into each step's noise. It is the inverse of the strategy."""
    lags = np.arange(steps)
    if noise == "tree":
        # Each prefix sum gets the nodes that end where its binary digits say.
        ends = [[t >> bit << bit for bit in range(30) if t >> bit & 1] for t in lags + 1]
        return np.diff([np.isin(lags + 1, row) for row in [[], *ends]] * np.ones(1), axis=0)
    roots = np.cumprod(np.r_[1, 1 - 0.5 / lags[1:]])
    column = {
        "independent": lags == 0,
        "per tensor": lags == 0,
        "banded": roots * (lags < PERIOD),
        "square root": roots,
        "λ-CGD": 0.9**lags,
        "BLT": np.r_[1, 0.3 * 0.6 ** lags[:-1] + 0.2 * 0.97 ** lags[:-1]],
    }[noise]
    return np.asarray(np.linalg.inv(np.tril(toeplitz(1.0 * column))))


def batches(
    sampler: str, units: int, random: np.random.Generator, steps: int, period: int = PERIOD
) -> Iterator[Any]:
    order, bins = random.permutation(units), random.integers(period, size=units)
    for step in range(steps):
        turn, coins = step % period, random.random(units)
        if sampler == "shuffled" and not turn:
            order = random.permutation(units)
        yield {
            "full batch": order,
            "fixed order": order[turn::period],
            "shuffled": order[turn::period],
            "balls in bins": np.flatnonzero(bins == turn),
            "cyclic Poisson": order[turn::period][coins[turn::period] < 0.5],
            "Poisson": np.flatnonzero(coins < 1 / period),
            "truncated Poisson": random.permutation(np.flatnonzero(coins < 1 / period))[
                : units // period * CAP // (RECORDS // PERIOD)
            ],
            "fixed size": np.argsort(coins)[: units // period],
            "with replacement": (coins[: units // period] * units).astype(int),
        }[sampler]


def epsilon_of_bins(gram: Array, delta: float, samples: int = 2_000_000) -> float:
    """By plain Monte Carlo, for a record that is in one of the bins with this Gram matrix."""
    random, root, parts = np.random.default_rng(0), np.linalg.cholesky(gram), []
    for _ in range(samples // 100_000):
        seen = random.normal(size=(100_000, len(gram))) @ root.T
        seen += gram[random.integers(len(gram), size=len(seen))]
        parts.append(logsumexp(seen - np.diag(gram) / 2, axis=1) - math.log(len(gram)))
    top = np.sort(np.concatenate(parts))[-samples // 20 :]
    return float(brentq(lambda e: -np.expm1((e - top).clip(max=0)).sum() / samples - delta, 0, 99))


@dataclass(frozen=True)
class Mechanism:
    """A way to add noise, a sampler and a unit.

    Attributes:
        unit: a client's records are drawn and clipped as one, and a user's each on their own.
        amplified_at: the σ, if the promise takes credit for the sampler's secrecy.
    """

    noise: str
    sampler: str
    unit: Literal["record", "user", "client"] = "record"
    neighbours: Literal["add_remove", "replace", "zero_out"] | None = None
    amplified_at: float | None = None
    steps: int = STEPS

    def gram(self) -> Array:
        """pᵀΣ⁻¹q at σ = 1, for the patterns of the records that take turns."""
        period = 1 if self.sampler == "full batch" else PERIOD
        patterns = np.arange(self.steps)[:, None] % period == np.arange(period)
        whitened = np.linalg.solve(noising_matrix(self.noise, self.steps), patterns)
        return np.asarray(whitened.T @ whitened)

    @functools.cached_property
    def sigma(self) -> float:
        reach = 2 if self.neighbours == "replace" else 1
        return self.amplified_at or reach * float(np.diag(self.gram()).max()) ** 0.5 / MU

    @functools.cached_property
    def claim(self) -> Any:
        """Exactly what the mechanism gives."""
        if (sigma := self.amplified_at) is None:
            return fdp.GaussianDP(MU)
        if self.sampler == "balls in bins":
            # Plain Monte Carlo needs a larger δ, and is good to 2% there.
            return 1.02 * epsilon_of_bins(self.gram() / sigma**2, 1e-4), 1e-4
        options: dict[str, Any] = {"value_discretization_interval": 2e-3}
        if self.neighbours == "replace":
            options["neighboring_relation"] = dp_accounting.NeighboringRelation.REPLACE_ONE
        rate, steps = RATE, self.steps
        if self.sampler == "cyclic Poisson":
            first = np.linalg.inv(noising_matrix(self.noise, self.steps))[:, 0]
            sigma, rate, steps = sigma / float(np.linalg.norm(first)), 0.5, steps // PERIOD
        if self.sampler == "truncated Poisson":
            step = losses.from_truncated_subsampled_gaussian_mechanism(
                RECORDS, rate, CAP, sigma, **options
            )
        elif self.sampler == "with replacement":
            chances = binom.pmf(range(7), RECORDS // PERIOD, 1 / RECORDS)
            step = losses.from_mixture_gaussian_mechanism(
                sigma, range(0, 14, 2), chances / chances.sum(), value_discretization_interval=0.02
            )
        elif self.unit == "user":
            counts = list(range(GROUP + 1))
            step = losses.from_mixture_gaussian_mechanism(
                sigma, counts, binom.pmf(counts, GROUP, rate), value_discretization_interval=0.01
            )
        else:
            reach = 2 if self.sampler == "fixed size" else 1
            step = losses.from_gaussian_mechanism(sigma, reach, sampling_prob=rate, **options)
        return step.self_compose(steps)

    def watched(self, seed: int, *, noise: float = 1.0, stated: float = 1.0) -> fdp.LoopMonitor:
        """A run with ``noise`` times the right noise, which tells the monitor ``stated`` times."""
        monitor = self.monitor(seed)
        self.train(monitor, seed, noise=noise, stated=stated)
        return monitor

    def monitor(self, seed: int, **options: Any) -> fdp.LoopMonitor:
        owners = None if self.unit == "record" else np.arange(RECORDS) // GROUP
        claim = options.pop("claim", None) or self.claim
        return fdp.LoopMonitor(
            {name: np.zeros(size) for name, size in SHAPES.items()},
            sample_rate={"full batch": 1, "cyclic Poisson": RATE / 2}.get(self.sampler, RATE),
            records=RECORDS,
            claim=fdp.Promise(claim, neighbours=self.neighbours, owners=owners),
            seed=seed,
            **options,
        )

    def draws(self, seed: int, noise: float = 1.0) -> Iterator[tuple[Any, dict[str, Array]]]:
        """Each step's records and its noise."""
        random, size = np.random.default_rng(seed), sum(SHAPES.values())
        fresh = random.standard_normal((self.steps, size), dtype=np.float32)
        noises = noising_matrix(self.noise, self.steps).astype(np.float32) @ fresh
        group = GROUP if self.unit == "client" else 1
        scales = _SIZES if self.noise == "per tensor" else dict.fromkeys(SHAPES, 1.0)
        for row, units in zip(
            noises, batches(self.sampler, RECORDS // group, random, self.steps), strict=True
        ):
            parts = np.split(row.astype(np.float64) * noise * self.sigma, [SHAPES["bias"]])
            records = (units[:, None] * group + np.arange(group)).ravel()
            yield records, {name: scales[name] * p for name, p in zip(SHAPES, parts, strict=True)}

    def step(self, monitor: fdp.LoopMonitor, draw: tuple[Any, Any], stated: float = 1.0) -> None:
        records, noise = draw
        total = {name: np.zeros(size) for name, size in SHAPES.items()}
        total = monitor.add_canaries(total, max_grad_norm=_NORMS if "per" in self.noise else 1)
        released = {name: total[name] + noise[name] for name in total}
        monitor.observe(released, noise_multiplier=stated * self.sigma, indices=records)

    def train(
        self, monitor: fdp.LoopMonitor, seed: int, *, noise: float = 1.0, stated: float = 1.0
    ) -> None:
        """To the end, or to the first finding."""
        for draw in self.draws(seed, noise):
            if not monitor.violated:
                self.step(monitor, draw, stated)

    def __str__(self) -> str:
        change = {
            None: "",
            "add_remove": ", added",
            "replace": ", replaced",
            "zero_out": ", zeroed out",
        }
        return f"{self.noise} | {self.sampler} | {self.unit}{change[self.neighbours]}"


MECHANISMS = (
    Mechanism("independent", "full batch"),
    Mechanism("independent", "fixed order", neighbours="zero_out"),
    Mechanism("independent", "shuffled"),
    Mechanism("independent", "shuffled", neighbours="replace"),
    Mechanism("per tensor", "shuffled"),
    Mechanism("banded", "fixed order"),
    Mechanism("banded", "fixed order", "client", "replace"),
    Mechanism("square root", "fixed order"),
    Mechanism("tree", "fixed order"),
    Mechanism("BLT", "fixed order", "client"),
    Mechanism("λ-CGD", "fixed order"),
    Mechanism("independent", "Poisson", amplified_at=0.76),
    Mechanism("independent", "Poisson", neighbours="replace", amplified_at=0.82),
    Mechanism("independent", "Poisson", "user", amplified_at=1.65),
    Mechanism("independent", "Poisson", "client", amplified_at=0.76),
    Mechanism("independent", "truncated Poisson", amplified_at=1.3),
    Mechanism("independent", "fixed size", amplified_at=1.52),
    Mechanism("independent", "balls in bins", amplified_at=1.0),
    Mechanism("banded", "balls in bins", amplified_at=1.5),
    Mechanism("banded", "cyclic Poisson", amplified_at=1.35),
    Mechanism("independent", "with replacement", amplified_at=2.0),
)
