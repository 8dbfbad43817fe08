"""Samplers that draw a fixed number of records anew at each step, with or without replacement.

A record that joins such a batch pushes another out. If all others have the gradient -C and the
unit's records +C, each of its draws moves the sum by 2 C. For adding or removing the unit that is
the worst case (Ganesh, arXiv 2401.10294; Lebeda et al., arXiv 2405.20769), so it gives both sides.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass

import numpy as np
from scipy.stats import binom, hypergeom

from fdp_torch.accounting.samplers.base import NOISE_ALONE, Sampler, moved_by, mu_of_steps
from fdp_torch.claims.accountant import History, composition_of
from fdp_torch.claims.base import Array
from fdp_torch.claims.composition import Composition, Side
from fdp_torch.claims.pairs import Pair, gaussian_mixtures, one_of, subsampled_gaussian
from fdp_torch.claims.promise import Neighbours


@dataclass(frozen=True, kw_only=True)
class _FixedSize(Sampler, ABC):
    """Batches of ``smallest`` to ``largest`` records. Those differ by at most one."""

    smallest: int
    largest: int

    pushes_out = True

    @abstractmethod
    def _chances(self, size: int) -> Array:
        """Of the unit's being drawn 0, 1, 2... times in a batch of that size."""

    def composition(self, history: History, neighbours: Neighbours, side: Side) -> Composition:
        chances = self._chances(self.largest if side.is_upper else self.smallest)

        def step(mu: float, _: float) -> Pair:
            if side.is_upper and neighbours != "add_remove":
                return _exchange_from_above(mu, chances)
            # Among gradients of -C, one that is zeroed out still moves the sum by C.
            other = moved_by(mu, chances) if neighbours == "zero_out" else NOISE_ALONE
            return gaussian_mixtures(moved_by(2 * mu, chances), other, is_upper=side.is_upper)

        return composition_of(history, step, side)

    def in_words(self, history: History) -> str:
        return f"{self.words} at a rate of {self.largest / self.records:.3g}"


def _exchange_from_above(mu: float, chances: Array) -> Pair:
    """For a unit that is replaced or zeroed out, where no one pair is the worst at every ε.

    An attacker who learns how often it was drawn, if at all, faces a Gaussian mechanism. Whether
    it was drawn stays secret (Balle, Barthe and Gaboardi, arXiv 1807.01647), in both directions
    (Dong, Roth and Su, arXiv 1905.02383).
    """
    rate = float(chances[1:].sum())
    moves, shares = zip(*moved_by(2 * mu, np.r_[0, chances[1:] / rate]), strict=True)
    if_drawn = one_of([subsampled_gaussian(move, 1.0, is_upper=True) for move in moves], shares)
    return if_drawn.subsampled(rate).symmetrised()


@dataclass(frozen=True, kw_only=True)
class WithoutReplacement(_FixedSize):
    """Each batch is a random subset of the records."""

    words = "random batches of a fixed size"

    def _chances(self, size: int) -> Array:
        if self.is_whole_groups:
            return np.array([1 - size / self.records, size / self.records])
        return np.asarray(hypergeom.pmf(np.arange(self.group + 1), self.records, self.group, size))

    def worst_case_mu(self, history: History) -> float:
        return min(self.separate_draws, self.largest) * mu_of_steps(history)


@dataclass(frozen=True, kw_only=True)
class WithReplacement(_FixedSize):
    """Each place in a batch is filled on its own, so a record can be in it several times."""

    words = "batches drawn with replacement"

    def _chances(self, size: int) -> Array:
        places = max(1, size // self.group) if self.is_whole_groups else size
        return np.asarray(binom.pmf(np.arange(places + 1), places, self.group / self.records))

    def worst_case_mu(self, history: History) -> float:
        return (len(self._chances(self.largest)) - 1) * mu_of_steps(history)
