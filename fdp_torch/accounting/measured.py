"""A run as it was measured, and the ε that can be shown for it."""

import math
from dataclasses import dataclass, field, replace
from functools import lru_cache
from typing import Any

import numpy as np
from scipy.stats import binom

from fdp_torch.accounting.bins import bins_epsilon
from fdp_torch.accounting.correlated import MOST_BINS, CorrelatedNoise
from fdp_torch.accounting.participation import IN_WORDS, Sampler
from fdp_torch.claims import AccountantClaim, GaussianDP
from fdp_torch.claims.accountant import LEAST_NOISE, History, composed_loss

# Each curve takes a good part of a second, and a report asks for the same one several times.
accountant_claim = lru_cache(maxsize=16)(AccountantClaim)
_MOST_MU = 1e3
# A measurement that leaves the noise this uncertain settles nothing.
_COARSE = 1.3


def gaussian_epsilon(mu: float, delta: float) -> float:
    return GaussianDP(mu).epsilon_at(delta) if mu < _MOST_MU else math.inf


def _epsilon(loss: Any, delta: float) -> float:
    return math.inf if loss is None else float(loss.get_epsilon_for_delta(delta))


def _scaled(history: History, noise: float, rate: float = 1.0) -> History:
    return tuple((s * noise, min(1.0, q * rate), steps) for s, q, steps in history)


@lru_cache(maxsize=16)
def _poisson_epsilon(history: History, delta: float, replaces: bool, group: int) -> float:
    """For units of ``group`` records that each join by a coin of their own."""
    from dp_accounting import NeighboringRelation
    from dp_accounting.pld import privacy_loss_distribution as losses

    def replacing(sigma: float, rate: float, cell: float) -> Any:
        relation = NeighboringRelation.REPLACE_ONE
        options = {"value_discretization_interval": cell, "neighboring_relation": relation}
        return losses.from_gaussian_mechanism(sigma, sampling_prob=rate, **options)

    def grouped(sigma: float, rate: float, cell: float) -> Any:
        # Ganesh, arXiv 2401.10294. The least likely numbers of records are rounded up.
        counts = np.arange(int(binom.isf(1e-14, group, rate)) + 1)
        chances = binom.pmf(counts, group, rate)
        chances[-1] += 1 - chances.sum()
        return losses.from_mixture_gaussian_mechanism(
            sigma, counts.tolist(), chances.clip(0).tolist(), value_discretization_interval=cell
        )

    if group > 1:
        history = _scaled(history, 1 / 2 if replaces else 1)
        if min(sigma / max(group * rate, 1) for sigma, rate, _ in history) < 4 * LEAST_NOISE:
            return math.inf
        return _epsilon(composed_loss(history, grouped, 300), delta)
    if replaces:
        return _epsilon(composed_loss(history, replacing, 10_000), delta)
    return accountant_claim(history).epsilon_at(delta)


@dataclass(frozen=True, kw_only=True)
class MeasuredRun:
    """All that the ε of a Gaussian mechanism depends on. Noise is in units of C.

    Attributes:
        history: its (σ, rate, steps).
        worst_mu: the largest μ of any unit, given when it took part; None if that was not seen.
        correlated_noise: for noise that is correlated over steps, in place of the σ.
        sensitivity: how many times C a record was seen to move a sum.
    """

    history: History
    sampler: Sampler = field(default_factory=Sampler)
    worst_mu: float | None = None
    correlated_noise: CorrelatedNoise | None = None
    sensitivity: float = 1.0

    def with_more_noise(self, noise: float, rate: float = 1.0) -> "MeasuredRun":
        """The same run with its noise, and its sampling rate, multiplied."""
        return replace(
            self, history=_scaled(self.history, 1, rate), sensitivity=self.sensitivity / noise
        )

    @property
    def steps(self) -> int:
        return sum(steps for _, _, steps in self.history)

    @property
    def may_yet_show_its_sampler(self) -> bool:
        """Draws can refute Poisson sampling some time before they show what it is instead."""
        turns = self.steps * (self.sampler.rate or 1)
        return self.sampler.kind == "irregular" and (self.steps < 64 or turns < 2)

    def unamplified_mu(self, neighbours: str) -> float:
        """If the draws were not seen, that of records which take even turns."""
        mu = self.correlated_noise.worst_mu if self.correlated_noise else self.worst_mu
        if mu is None:
            turns = sum(rate * n / max(sigma, 1e-9) ** 2 for sigma, rate, n in self.history)
            mu = math.sqrt(turns * self.sampler.group)
        return mu * self.sensitivity * (2 if neighbours == "replace" else 1)

    def epsilon(self, delta: float, neighbours: str) -> float:
        """The least ε that is known to hold, with the sampler's secrecy or without it."""
        amplified = self.amplified_epsilon(delta, neighbours)
        if amplified is not None and self.worst_mu is None and self.correlated_noise is None:
            return amplified
        plain = gaussian_epsilon(self.unamplified_mu(neighbours), delta)
        return plain if amplified is None else min(plain, amplified)

    def least_epsilon(self, delta: float, neighbours: str) -> float:
        """Where a sampler's secrecy may count for more than is known, Poisson's stands in."""
        epsilon = self.epsilon(delta, neighbours)
        if self.sampler.rate is None:
            # The draws were not seen, so the records may have taken turns.
            epsilon = min(epsilon, gaussian_epsilon(self.unamplified_mu(neighbours), delta))
        if not self.sampler.is_secret or self.amplified_epsilon(delta, neighbours) is not None:
            return epsilon
        history = self._single_steps(self.history)
        return min(epsilon, _poisson_epsilon(history, delta, neighbours == "replace", 1))

    def _single_steps(self, history: History) -> History:
        """The history with the σ that one step has on its own."""
        if self.correlated_noise is not None:
            sigma = 1 / max(self.correlated_noise.single_mu, 1e-9)
            history = tuple((sigma, rate, steps) for _, rate, steps in history)
        return _scaled(history, 1 / self.sensitivity)

    def amplified_epsilon(self, delta: float, neighbours: str) -> float | None:
        """With the sampler's secrecy; None where no bound is known that takes credit for it."""
        sampler, replaces = self.sampler, neighbours == "replace"
        history, group = self._single_steps(self.history), sampler.group
        if sampler.is_whole_groups:
            history, group = _scaled(history, 1 / group), 1
        if sampler.kind == "cyclic_poisson" and group == 1:
            # Choquette-Choo et al., arXiv 2306.08153: turns a cycle apart are separate steps.
            sigma = min(sigma for sigma, _, _ in history)
            rate = min(1.0, max(rate for _, rate, _ in history) * sampler.period)
            turns = math.ceil(self.steps / sampler.period)
            return _poisson_epsilon(((sigma, rate, turns),), delta, replaces, 1)
        if sampler.kind in ("bins", "new_bins") and sampler.group == 1 and not replaces:
            return self._bins_epsilon(delta)
        if self.correlated_noise is not None:
            return None
        if sampler.kind == "poisson":
            return _poisson_epsilon(history, delta, replaces, group)
        if sampler.kind == "fixed_size" and group == 1:
            # Lebeda et al., arXiv 2405.20769: a record that joins pushes another out.
            return _poisson_epsilon(_scaled(history, 1 / 2), delta, False, 1)
        if sampler.kind == "truncated" and group == 1 and not replaces:
            return self._truncated_epsilon(history, delta)
        return None

    def _bins_epsilon(self, delta: float) -> float | None:
        period, mu = self.sampler.period, self.unamplified_mu("add_remove")
        if period > MOST_BINS or not 0 < mu < 30:
            return None
        is_fixed = self.sampler.kind == "bins"
        if self.correlated_noise is not None:
            gram = self.correlated_noise.gram
            is_known = is_fixed and gram is not None and len(gram) == period
            return (
                bins_epsilon(gram * self.sensitivity**2, delta)
                if is_known and gram is not None
                else None
            )
        epochs = 1 if is_fixed else math.ceil(self.steps / period)
        return bins_epsilon(np.eye(period) * mu**2 / epochs, delta, epochs)

    def _truncated_epsilon(self, history: History, delta: float) -> float:
        from dp_accounting.pld.privacy_loss_distribution import (
            from_truncated_subsampled_gaussian_mechanism,
        )

        def step(sigma: float, rate: float, cell: float) -> Any:
            sizes = self.sampler.records, rate, self.sampler.cap
            return from_truncated_subsampled_gaussian_mechanism(*sizes, sigma, cell)

        return _epsilon(composed_loss(history, step, 5_000), delta)

    def __str__(self) -> str:
        sigmas = sorted({sigma for sigma, _, _ in self.history})
        noise = f"σ = {sigmas[0]:.3g}" + f" to {sigmas[-1]:.3g}" * (len(sigmas) > 1)
        parts = [f"{self.steps:,} step{'s' * (self.steps != 1)}", IN_WORDS[self.sampler.kind]]
        if self.sampler.kind in ("poisson", "truncated", "fixed_size"):
            parts[1] += f" at a rate of {max(rate for _, rate, _ in self.history):.3g}"
        if not self.sampler.draws and self.sampler.kind == "poisson":
            parts[1] = f"batches that are taken to be {parts[1].replace(' batches', '')}"
        parts.append("noise that is correlated over steps" if self.correlated_noise else noise)
        parts += [f"up to {self.sampler.group:,} records a user"] * (self.sampler.group > 1)
        parts += [f"records that move a sum by {self.sensitivity:.3g} C"] * (self.sensitivity > 1)
        return ", ".join(parts)


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """A run with the errors of its measurement.

    Attributes:
        noise_slack: the factor by which the noise may be larger.
        rate_slack: the factor by which the sampling rate may be lower.
        is_partial: whether part of the run was not seen, so that it may reveal more.
    """

    run: MeasuredRun
    noise_slack: float = 1.0
    rate_slack: float = 1.0
    is_partial: bool = False

    @property
    def is_fine(self) -> bool:
        """Whether it is whole and precise enough to show that a promise holds."""
        return not self.is_partial and self.noise_slack <= _COARSE

    def kindest(self) -> MeasuredRun:
        """The most private run that the measurement allows."""
        return self.run.with_more_noise(self.noise_slack, 1 / self.rate_slack)
