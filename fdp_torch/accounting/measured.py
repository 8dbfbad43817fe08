"""A release as it was measured, and the ε that can be shown for it from above and from below.

A `MeasuredRun` is plain data: the noise, the sampler and the sensitivity. A `Measurement` adds how
precisely those are known.

A *release* is a series of noised sums, and a *unit* is a record or a user. A *turn* is one draw of
a record. A sampler is *secret* if an accountant can take credit for not knowing its draws.
"""

import itertools
import math
from collections.abc import Collection
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from fdp_torch.accounting.correlated import CorrelatedNoise
from fdp_torch.accounting.samplers import FullBatches, Irregular, Poisson, Sampler
from fdp_torch.accounting.samplers.base import AS_DESCRIBED, LEAST_SIGMA
from fdp_torch.claims.accountant import History, steps_in_words
from fdp_torch.claims.base import Array
from fdp_torch.claims.composition import Composition, Grid, Side
from fdp_torch.claims.promise import Neighbours
from fdp_torch.claims.two_sided import Bounds, refined

_ORDER_IS_KNOWN = "an attacker knows which records are in each batch"
# Noise that may be this much larger than measured leaves ε uncertain by a third or more.
_MOST_NOISE_SLACK = 1.3
# A sampler shows its kind once records have come back, and a cap once it was reached a few times.
# See test_a_sampler_is_not_accused_before_it_has_shown_its_kind.
_STEPS_TO_SHOW = 64
_TURNS_TO_SHOW = 2


class Compositions(NamedTuple):
    """Steps that reveal no more than a run does, steps that reveal no less, and their ε."""

    lower: Composition
    upper: Composition
    epsilon: Bounds


@dataclass(frozen=True, kw_only=True)
class MeasuredRun:
    """All that the ε of a series of Gaussian releases depends on. Noise is in units of C.

    Attributes:
        history: its (σ, rate, steps), in order.
        worst_mu: the largest μ of any unit, given when it took part; None if that was not seen.
        correlated_noise: for noise that is correlated over steps, in place of the σ.
        sensitivity: how many times C a record can move a sum, at every step.
        raised_at: further factors of the sensitivity, each with the steps that it holds for.
    """

    history: History
    sampler: Sampler = field(default_factory=Poisson)
    worst_mu: float | None = None
    correlated_noise: CorrelatedNoise | None = None
    sensitivity: float = 1.0
    raised_at: tuple[tuple[float, tuple[int, ...]], ...] = ()

    def with_more_noise(self, noise: float, rate: float = 1.0) -> "MeasuredRun":
        """The same run with its noise, and its sampling rate, multiplied."""
        history = tuple((sigma, min(1.0, q * rate), steps) for sigma, q, steps in self.history)
        return replace(self, history=history, sensitivity=self.sensitivity / noise)

    def with_sensitivity(
        self, factor: float, steps: Collection[int] | None = None
    ) -> "MeasuredRun":
        """The same run with its sensitivity multiplied.

        Args:
            factor: at least 1.
            steps: those at which it is, counted from 1; None for all.
        """
        within = {step for step in steps or () if 1 <= step <= self.steps}
        if steps is None or len(within) == self.steps:
            return replace(self, sensitivity=self.sensitivity * factor)
        if not within:
            return self
        return replace(self, raised_at=(*self.raised_at, (factor, tuple(sorted(within)))))

    @property
    def steps(self) -> int:
        return sum(steps for _, _, steps in self.history)

    @property
    def is_textbook(self) -> bool:
        """Whether it is DP-SGD as an accountant's rows describe it."""
        return self.sampler.is_textbook and self.correlated_noise is None

    @property
    def may_yet_show_its_sampler(self) -> bool:
        """Draws can refute Poisson sampling some time before they show what it is instead."""
        turns = self.steps * (self.sampler.rate or 1)
        is_early = self.steps < _STEPS_TO_SHOW or turns < _TURNS_TO_SHOW
        is_guess = self.sampler.is_presumed and not isinstance(self.sampler, Poisson)
        return is_early and (is_guess or isinstance(self.sampler, Irregular))

    def unamplified_mu(self, neighbours: Neighbours) -> float:
        """The μ of a unit among others with no gradient, for one who knows when it took part.

        If the draws were not seen, it is that of records which take even turns, and so the least.
        """
        mu = self._seen_mu
        if mu is None:
            turns = sum(q * steps / max(s, LEAST_SIGMA) ** 2 for s, q, steps in self.history)
            mu = math.sqrt(turns * self.sampler.group)
        return mu * self.sensitivity * (2 if neighbours == "replace" else 1)

    def epsilon(self, delta: float, neighbours: Neighbours, settle: float | None = None) -> Bounds:
        """The run's ε from both sides.

        Args:
            settle: a threshold. The grid is refined only until ε is known to lie on one side of it.
        """
        return refined(lambda grid: self.compositions(delta, neighbours, grid).epsilon, settle)

    def compositions(self, delta: float, neighbours: Neighbours, grid: Grid) -> Compositions:
        """The best that is known from each side at this δ, in a form that composes."""
        sampler = self.sampler
        from_above = Side(grid, is_upper=True)
        from_below = Side(grid, is_upper=False)
        is_estimate = sampler.is_estimate or self.correlated_noise is not None

        upper = self._with_secret_draws(neighbours, from_above)
        if math.isinf(upper.mu) and self._seen_mu is not None:
            upper = Composition(mu=self._mu_for_seen_draws(neighbours))
            is_estimate |= self._draws_vary

        def least_epsilon(composition: Composition) -> float:
            return composition.epsilon(delta, from_below)

        lower = self._with_secret_draws(neighbours, from_below)
        with_known_draws = Composition(mu=self.unamplified_mu(neighbours))
        assumes = sampler.assumes
        if not sampler.is_secret and least_epsilon(with_known_draws) > least_epsilon(lower):
            lower = with_known_draws
            assumes = None if isinstance(sampler, FullBatches) else _ORDER_IS_KNOWN
        elif sampler.rate is None:
            # The draws were not seen, so the records may have taken even turns.
            lower = min(lower, with_known_draws, key=least_epsilon)
        elif sampler.is_presumed:
            assumes = AS_DESCRIBED

        most = upper.epsilon(delta, from_above)
        if least_epsilon(lower) > most:
            # Only estimates cross.
            lower = upper
        epsilon = Bounds(min(least_epsilon(lower), most), most, is_estimate, assumes)
        return Compositions(lower, upper, epsilon)

    def rho(self, neighbours: Neighbours) -> Bounds:
        """The least ρ for which the run is ρ-zCDP, from both sides.

        A Rényi divergence of high order is that of the worst draws, however rare. So sampling
        amplifies nothing, and ρ is μ²/2 for the μ of those draws.
        """
        sampler = self.sampler
        is_correlated = self.correlated_noise is not None
        worst_case = sampler.worst_case_mu(self._separate_steps())

        least = self.unamplified_mu(neighbours)
        if sampler.is_secret and neighbours == "replace":
            # The draws that hide a unit hide what replaces it, too.
            least = self.unamplified_mu("zero_out")
        if worst_case is not None and sampler.rate is not None:
            least = max(least, worst_case)

        if worst_case is None:
            most = self._mu_for_seen_draws(neighbours)
        else:
            most = worst_case * sampler.largest_move(neighbours)
            if is_correlated:
                most = max(most, self._mu_for_seen_draws(neighbours))
        is_estimate = is_correlated or (worst_case is None and self._draws_vary)
        return Bounds(min(least, most) ** 2 / 2, most**2 / 2, is_estimate)

    @property
    def _draws_vary(self) -> bool:
        """Whether another run of the same sampler may draw some unit more often than this one."""
        return not self.sampler.takes_even_turns or self.sampler.separate_draws > 1

    @property
    def _seen_mu(self) -> float | None:
        return self.correlated_noise.worst_mu if self.correlated_noise else self.worst_mu

    @property
    def _largest_sensitivity(self) -> float:
        return self.sensitivity * float(self._raised_by_step().max() if self.raised_at else 1)

    def _mu_for_seen_draws(self, neighbours: Neighbours) -> float:
        """From above, for an attacker who knows who took part when."""
        if self._seen_mu is None or not self.sampler.supports(neighbours):
            return math.inf
        return self._seen_mu * self._largest_sensitivity * self.sampler.largest_move(neighbours)

    def _with_secret_draws(self, neighbours: Neighbours, side: Side) -> Composition:
        history = self._separate_steps()
        noise = self.correlated_noise
        if noise is None:
            return self.sampler.composition(history, neighbours, side)
        if noise.gram is not None:
            sensitivity = self._largest_sensitivity if side.is_upper else self.sensitivity
            noise = replace(noise, gram=noise.gram * sensitivity**2)
        return self.sampler.correlated_composition(noise, history, neighbours, side)

    def _raised_by_step(self) -> Array:
        factors = np.ones(self.steps)
        for factor, steps in self.raised_at:
            factors[np.array(steps) - 1] *= factor
        return factors

    def _separate_steps(self) -> History:
        """The history with the σ that hides one draw in one step, over that draw's sensitivity."""
        drawn_together = self.sampler.group // self.sampler.separate_draws
        rows = []
        for sigma, rate, steps in self.history:
            if self.correlated_noise is not None:
                sigma = 1 / max(self.correlated_noise.single_mu, LEAST_SIGMA)
            rows.append((sigma / (self.sensitivity * drawn_together), rate, steps))
        if not self.raised_at:
            return tuple(rows)
        factors = iter(self._raised_by_step().tolist())
        return tuple(
            (sigma / factor, rate, len(list(alike)))
            for sigma, rate, steps in rows
            for factor, alike in itertools.groupby(itertools.islice(factors, steps))
        )

    def __str__(self) -> str:
        parts = [steps_in_words(self.steps), self.sampler.in_words(self.history)]
        sigmas = [sigma for sigma, _, _ in self.history]
        if self.correlated_noise is not None:
            parts.append("noise that is correlated over steps")
        elif min(sigmas) < max(sigmas):
            parts.append(f"σ = {min(sigmas):.3g} to {max(sigmas):.3g}")
        else:
            parts.append(f"σ = {sigmas[0]:.3g}")
        if self.sampler.group > 1:
            parts.append(f"up to {self.sampler.group:,} records a user")
        if self.raised_at:
            where = steps_in_words(int((self._raised_by_step() > 1).sum()))
            most = self._largest_sensitivity
            parts.append(f"records that move a sum by up to {most:.3g} C in {where}")
        elif self.sensitivity > 1:
            parts.append(f"records that move a sum by {self.sensitivity:.3g} C")
        return ", ".join(parts)


@dataclass(frozen=True)
class Part:
    """One of several noised values that are made of the same batch, and so form one step.

    Attributes:
        noise_multiplier: its noise over its sensitivity. The step's σ⁻² is the sum of the parts'.
        is_measured: whether enough of that noise was seen. Otherwise it is taken as stated.
    """

    name: str
    noise_multiplier: float
    is_measured: bool


@dataclass(frozen=True, kw_only=True)
class Measurement:
    """A run with the errors of its measurement.

    Attributes:
        noise_slack: the factor by which the noise may be larger.
        rate_slack: the factor by which the sampling rate may be lower.
        is_partial: whether part of the run was not seen, so that it may reveal more.
        is_noise_presumed: whether σ is the stated one, and too little noise was seen to confirm it.
        parts: the gradient and the count of adaptive clipping, whose joint σ the run has. Empty
            if the gradient is all that is released.
    """

    run: MeasuredRun
    noise_slack: float = 1.0
    rate_slack: float = 1.0
    is_partial: bool = False
    is_noise_presumed: bool = False
    parts: tuple[Part, ...] = ()

    @property
    def is_fine(self) -> bool:
        """Whether it is whole and precise enough to show that a promise holds."""
        return not self.is_partial and self.noise_slack <= _MOST_NOISE_SLACK

    def kindest(self) -> MeasuredRun:
        """The most private run that the measurement allows."""
        return self.run.with_more_noise(self.noise_slack, 1 / self.rate_slack)
