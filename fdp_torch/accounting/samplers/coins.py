"""Samplers in which each record tosses coins: Poisson batches, and three variants of them."""

from dataclasses import dataclass

import numpy as np
from scipy.stats import binom

from fdp_torch.accounting.correlated import CorrelatedNoise
from fdp_torch.accounting.samplers.base import (
    NOISE_ALONE,
    Sampler,
    moved_by,
    mu_of_steps,
    nothing_known,
    sigma_by_step,
)
from fdp_torch.claims.accountant import History, composition_of, dp_sgd
from fdp_torch.claims.composition import Composition, Side
from fdp_torch.claims.pairs import Pair, gaussian_mixtures, one_of
from fdp_torch.claims.promise import Neighbours


def _poisson_step(mu: float, rate: float, group: int, neighbours: Neighbours, side: Side) -> Pair:
    """The unit's gradients are all +C, and those that replace them all -C.

    That is the worst case (Schuchardt et al., arXiv 2403.04867), so it gives both sides.
    """
    chances = binom.pmf(np.arange(group + 1), group, rate)
    other = moved_by(-mu, chances) if neighbours == "replace" else NOISE_ALONE
    return gaussian_mixtures(moved_by(mu, chances), other, is_upper=side.is_upper)


def _poisson(history: History, group: int, neighbours: Neighbours, side: Side) -> Composition:
    if group == 1 and neighbours != "replace":
        return dp_sgd(history, side)
    return composition_of(
        history, lambda mu, rate: _poisson_step(mu, rate, group, neighbours, side), side
    )


@dataclass(frozen=True, kw_only=True)
class Poisson(Sampler):
    """Each record joins each batch by a coin of its own."""

    words = "Poisson batches"

    @property
    def is_textbook(self) -> bool:
        return self.group == 1

    def composition(self, history: History, neighbours: Neighbours, side: Side) -> Composition:
        return _poisson(history, self.separate_draws, neighbours, side)

    def worst_case_mu(self, history: History) -> float:
        return self.separate_draws * mu_of_steps(history)

    def in_words(self, history: History) -> str:
        name = self.words if self.draws else "batches that are taken to be Poisson"
        return f"{name} at a rate of {max(rate for _, rate, _ in history):.3g}"


@dataclass(frozen=True, kw_only=True)
class TruncatedPoisson(Sampler):
    """A Poisson batch of more than ``cap`` records is cut to that many, at random.

    The bound from above tells the attacker whether the other records fill the batch (Ganesh,
    arXiv 2508.15089). No two data sets are known to reach it, so the sides stay apart.
    """

    cap: int

    words = "truncated Poisson batches"
    pushes_out = True

    def composition(self, history: History, neighbours: Neighbours, side: Side) -> Composition:
        if not side.is_upper:
            # If the others have no gradient, it only counts how often the record is kept.
            kept = tuple((sigma, self._chance_kept(rate), steps) for sigma, rate, steps in history)
            return _poisson(kept, 1, neighbours, side)
        if self.group > 1:
            return nothing_known(side)

        def step(mu: float, rate: float) -> Pair:
            with_room = _poisson_step(mu, rate, 1, neighbours, side)
            is_full = float(binom.sf(self.cap - 1, self.records - 1, rate))
            if not is_full:
                return with_room
            rate_if_full = min(1.0, self._chance_kept_in_cut_batch(rate) / is_full)
            when_full = _poisson_step(2 * mu, rate_if_full, 1, "replace", side)
            return one_of([with_room, when_full], [1 - is_full, is_full])

        return composition_of(history, step, side)

    def _chance_kept_in_cut_batch(self, rate: float) -> float:
        return float(binom.sf(self.cap, self.records, rate)) * self.cap / self.records

    def _chance_kept(self, rate: float) -> float:
        has_room = float(binom.cdf(self.cap - 1, self.records - 1, rate))
        return rate * has_room + self._chance_kept_in_cut_batch(rate)

    def worst_case_mu(self, history: History) -> float:
        return min(self.separate_draws, self.cap) * mu_of_steps(history)

    def in_words(self, history: History) -> str:
        return f"{self.words} at a rate of {max(rate for _, rate, _ in history):.3g}"


@dataclass(frozen=True, kw_only=True)
class CyclicPoisson(Sampler):
    """The records form ``period`` groups that take turns, and toss their coins at their turn.

    Turns that are a cycle apart are separate Poisson steps, also under noise whose bands are no
    wider than the cycle (Choquette-Choo et al., arXiv 2306.08153). That tells the attacker the
    record's group, and so does the bound from below.
    """

    period: int

    words = "cyclic Poisson batches"
    assumes = "an attacker knows at which steps a record has its turn"

    def composition(self, history: History, neighbours: Neighbours, side: Side) -> Composition:
        if side.is_upper and self.separate_draws > 1:
            return nothing_known(side)
        return _poisson(self._turns(history, is_upper=side.is_upper), 1, neighbours, side)

    def correlated_composition(
        self, noise: CorrelatedNoise, history: History, neighbours: Neighbours, side: Side
    ) -> Composition:
        return self.composition(history, neighbours, side)

    def _turns(self, history: History, *, is_upper: bool) -> History:
        """A row for each cycle: of its first step, or from above of the worst that it has."""
        sigmas = sigma_by_step(history)
        rates = np.repeat([rate for _, rate, _ in history], [steps for _, _, steps in history])
        starts = np.arange(0, len(sigmas), self.period)
        if is_upper:
            sigmas = np.minimum.reduceat(sigmas, starts)
            rates = np.maximum.reduceat(rates, starts)
        else:
            sigmas = sigmas[starts]
            rates = rates[starts]
        rows = zip(sigmas.tolist(), rates.tolist(), strict=True)
        return tuple((sigma, min(1.0, rate * self.period), 1) for sigma, rate in rows)

    def worst_case_mu(self, history: History) -> float:
        return self.separate_draws * mu_of_steps(self._turns(history, is_upper=True))


@dataclass(frozen=True, kw_only=True)
class Spaced(Sampler):
    """A record that was drawn pauses for some steps. No bound takes credit for its secrecy."""

    words = "random batches with a pause after each draw"
    has_room = False

    def composition(self, history: History, neighbours: Neighbours, side: Side) -> Composition:
        if side.is_upper:
            return nothing_known(side)
        # The steps are not independent, but an attacker may look at one of them alone.
        sigma, rate, _ = min(history)
        return _poisson(((sigma, rate, 1),), 1, neighbours, side)
