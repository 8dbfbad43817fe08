"""Samplers that give each record one turn in an epoch, at a step that is chosen at random."""

import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from fdp_torch.accounting.bins import correlated_bins, independent_bins
from fdp_torch.accounting.correlated import CorrelatedNoise
from fdp_torch.accounting.samplers.base import LEAST_SIGMA, Sampler, nothing_known, sigma_by_step
from fdp_torch.claims.accountant import LEAST_NOISE, History
from fdp_torch.claims.base import Array
from fdp_torch.claims.composition import Composition, Side
from fdp_torch.claims.promise import Neighbours

# A record that is added to a shuffled epoch takes another's place, which moves that sum by 2 C.
# The other one goes to the last batch, and moves that sum by C.
_MOVE_IN_AN_EPOCH = math.hypot(2, 1)
# Each kind of epoch takes a tenth of a second, so a schedule is rounded to so many.
_MOST_KINDS_OF_EPOCH = 8


def _mu_by_epoch(history: History, period: int) -> Array:
    """Each step's 1/σ as [epochs, period], with zeros after the last step."""
    mus = 1 / sigma_by_step(history).clip(min=LEAST_SIGMA)
    return np.pad(mus, (0, -len(mus) % period)).reshape(-1, period)


def _epochs_of_bins(mus: Array, side: Side, chance_drawn: float = 1.0) -> Composition:
    """Epochs with the μ [epochs, bins], in each of which a record gets a new bin or none."""
    if side.is_upper and mus.max() > 1 / LEAST_NOISE:
        return nothing_known(side)
    kinds = Counter(map(tuple, mus.clip(max=1 / LEAST_NOISE).tolist()))
    if len(kinds) > _MOST_KINDS_OF_EPOCH:
        kinds = Counter()
        for part in np.array_split(mus.clip(max=1 / LEAST_NOISE), _MOST_KINDS_OF_EPOCH):
            rounded = part.max(axis=0) if side.is_upper else part.min(axis=0)
            kinds[tuple(rounded.tolist())] += len(part)
    return Composition(
        tuple(
            (independent_bins(epoch, side).subsampled(chance_drawn), times)
            for epoch, times in kinds.items()
        )
    )


@dataclass(frozen=True, kw_only=True)
class _BallsInBins(Sampler):
    """Each record falls into one of ``period`` bins, on its own, and the bins are the batches.

    One record with a gradient of norm C, among others with none, is the worst case for adding,
    removing or zeroing it out (Chua et al., arXiv 2412.16802). For other changes that pair gives
    only the bound from below.
    """

    period: int

    takes_even_turns = True
    # The draws show that the records lie in bins, and not that each bin was equally likely.
    is_estimate = True

    def _has_bound(self, neighbours: Neighbours, side: Side) -> bool:
        return not side.is_upper or (self.separate_draws == 1 and neighbours != "replace")


@dataclass(frozen=True, kw_only=True)
class FixedBins(_BallsInBins):
    """A record keeps its bin in every epoch."""

    words = "balls-in-bins batches"
    has_fixed_bins = True

    def composition(self, history: History, neighbours: Neighbours, side: Side) -> Composition:
        if not self._has_bound(neighbours, side):
            return nothing_known(side)
        of_all_epochs = np.linalg.norm(_mu_by_epoch(history, self.period), axis=0, keepdims=True)
        return _epochs_of_bins(of_all_epochs, side)

    def correlated_composition(
        self, noise: CorrelatedNoise, history: History, neighbours: Neighbours, side: Side
    ) -> Composition:
        gram = noise.gram
        if gram is not None and len(gram) == self.period and self.group == 1:
            is_accountable = 0 < gram.max() < 1 / LEAST_NOISE**2
            if is_accountable and self._has_bound(neighbours, side):
                return Composition(((correlated_bins(gram), 1),))
        return super().correlated_composition(noise, history, neighbours, side)


@dataclass(frozen=True, kw_only=True)
class NewBins(_BallsInBins):
    """A record gets a new bin in each epoch."""

    words = "balls-in-bins batches, drawn anew for each epoch"

    def composition(self, history: History, neighbours: Neighbours, side: Side) -> Composition:
        if not self._has_bound(neighbours, side):
            return nothing_known(side)
        return _epochs_of_bins(_mu_by_epoch(history, self.period), side)


@dataclass(frozen=True, kw_only=True)
class Shuffled(Sampler):
    """Each epoch is a new random order of the records, cut into batches of ``size``.

    No accountant takes credit for that order (Chua et al., arXiv 2403.17673). So a record that is
    replaced or zeroed out is accounted by when it took part. The bounds here are for an added
    one, with the number of steps held fixed.

    Attributes:
        turns: the most steps that a record took part in.
    """

    size: int
    turns: int

    words = "shuffled batches"
    is_secret = False
    takes_even_turns = True
    has_room = False

    def composition(self, history: History, neighbours: Neighbours, side: Side) -> Composition:
        if neighbours != "add_remove" or self.group > 1:
            return nothing_known(side)
        if side.is_upper and self.turns < 2:
            # One epoch looks the same in a fixed order, where an added record shifts every batch.
            return nothing_known(side)
        if side.is_upper:
            # A random order of n + 1 records is one of n, with the last swapped into any place.
            least_sigma = max(min(history)[0], LEAST_SIGMA)
            return Composition(mu=_MOVE_IN_AN_EPOCH * math.sqrt(self.turns) / least_sigma)
        # With the gradient -C for all others and +C for it, one full batch's sum rises by 2 C.
        steps = sum(steps for _, _, steps in history)
        epochs = max(1, steps // math.ceil(self.records / self.size))
        batches = min(steps, self.records // self.size)
        mus = np.full((epochs, batches), 2 / max(max(history)[0], LEAST_SIGMA))
        return _epochs_of_bins(mus, side, batches * self.size / (self.records + 1))
