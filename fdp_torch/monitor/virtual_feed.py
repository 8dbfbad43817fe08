"""Feeding the virtual canaries from a monitor's step records.

A virtual canary is never injected. It has one coordinate's noise, and takes part exactly when one
real unit (a record or a user) does. This module gives each its coordinate and its unit, and picks
their values out of each step. What comes out is the noise's unpredictable part, and their scores.

The *fitted* coordinates hold no virtual canary. They serve to fit a predictor of the noise from its
past. A coin makes each canary a *member*, whose gradient is C, or one of the others.
"""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from fdp_torch.accounting.participation import followed_units
from fdp_torch.claims.promise import Neighbours
from fdp_torch.mechanism.virtual_canaries import VirtualCanaries
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array
from fdp_torch.runtime.seeding import derive_seed

# The fit errs by about one over the root of its coordinates: 1.1% with the most, 1.6% with enough.
_MOST_FITTED = 8_192
_ENOUGH_FITTED = 4_096
# Keeps the share of the fitted coordinates that train from being 0.
_LEAST_LIVE_SHARE = 1e-9


class VirtualFeed:
    """Lays the virtual canaries out, and hands each step to them.

    Attributes:
        canaries: they hold all that must be saved.
    """

    def __init__(self, coordinates: int, spare: int, neighbours: Neighbours, seed: int) -> None:
        """Of so many ``coordinates`` that are read, the first ``spare`` hold no injected canary."""
        # The largest of: two thirds of the spare ones, enough of those, and a third of all.
        fitted = max(2 * spare // 3, min(spare, _ENOUGH_FITTED), coordinates // 3)
        self._fitted = min(fitted, _MOST_FITTED)
        self._seed = seed
        random = np.random.default_rng(derive_seed(seed, "followers"))
        # The first coordinates in this order are fitted, and each of the others is a canary's.
        self._order = np.r_[
            random.permutation(spare), spare + random.permutation(coordinates - spare)
        ]
        self._is_member = random.random(coordinates - self._fitted) < 0.5
        # A non-member's gradient in units of C: the opposite one if records are replaced, else 0.
        other_sign = -1.0 if neighbours == "replace" else 0.0
        self.canaries = VirtualCanaries(self._fitted, np.where(self._is_member, 1.0, other_sign))
        self._unit_of_canary: Indices = np.zeros(0, dtype=np.int64)
        self._units: int | None = None

    def assign_units(self, group_sizes: NDArray[np.integer[Any]]) -> None:
        """Give each canary its unit, once it is known how many records each unit owns."""
        self._unit_of_canary = followed_units(group_sizes, len(self._is_member), self._seed)
        self._units = len(group_sizes)

    def pattern(self, units: Indices, times: Indices) -> Array | float:
        """How many records each canary's unit has in a step [canaries].

        Args:
            units: those in the step, sorted.
            times: how many records each of them has there.
        """
        if not len(units):
            return 0.0
        places = np.searchsorted(units, self._unit_of_canary).clip(max=len(units) - 1)
        return np.where(units[places] == self._unit_of_canary, times[places], 0.0)

    def observe(
        self,
        record: StepRecord,
        pattern: Array | float,
        levelling: Array | None,
        *,
        may_be_cyclic: bool,
    ) -> tuple[Indices, Array]:
        """Returns places in the record's noise, and what earlier steps do not predict of it there.

        Args:
            record: a step that was read in full.
            pattern: how many records each canary brings to it.
            levelling: a factor for each tensor's noise, where the tensors' noises differ.
            may_be_cyclic: whether every record so far has come back only after whole cycles.
        """
        assert record.noise is not None
        coordinates = record.coordinates
        places = np.r_[coordinates.spare_at, coordinates.canary_at][self._order]
        tensors = np.searchsorted(coordinates.edges, places, side="right") - 1
        noise = record.noise[places] / record.max_grad_norm
        if levelling is not None:
            noise *= levelling[tensors]
        is_live = record.present[tensors]
        fresh = self.canaries.observe(
            noise,
            pattern * is_live[self._fitted :],
            record.accounted_rate,
            live=max(float(is_live[: self._fitted].mean()), _LEAST_LIVE_SHARE),
            may_be_cyclic=may_be_cyclic,
        )
        return places, fresh

    def scores(self, *, informed: bool, has_bins: bool) -> tuple[Array, Array] | None:
        """The members' scores and the others'; None if no canary has taken part.

        Args:
            informed: whether the attacker is told when each canary takes part.
            has_bins: whether each record is in the same secret batch, its bin, in every epoch.
        """
        if not self.canaries.has_taken_part:
            return None
        is_member = self._is_member
        if informed:
            scores = self.canaries.informed_scores()
        else:
            scores = self.canaries.blind_scores(has_bins=has_bins)
        if not informed and not has_bins:
            # Canaries of one unit share its draws, so only one of each is independent.
            scores = scores[: self._units]
            is_member = is_member[: self._units]
        return scores[is_member], scores[~is_member]
