"""What every sampler offers: its words, the neighbours that it supports, and its steps' privacy."""

import math
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from fdp_torch.accounting.correlated import CorrelatedNoise
from fdp_torch.claims.accountant import History
from fdp_torch.claims.base import Array
from fdp_torch.claims.composition import Composition, Side
from fdp_torch.claims.pairs import Mixture
from fdp_torch.claims.promise import Neighbours

# A σ of 0 counts as this, so that its μ is a number.
LEAST_SIGMA = 1e-9
# A number of records that is rarer than this is lost in the rounding of a composition.
NEGLIGIBLE_CHANCE = 1e-30
# What a step's output is if the record plays no part in it.
NOISE_ALONE: Mixture = ((0.0, 1.0),)
# The condition on a bound whose sampler is only presumed.
AS_DESCRIBED = "the batches are drawn as described"


@dataclass(frozen=True, kw_only=True)
class Sampler:
    """A way of drawing batches. A unit is what the promise protects: a record, or a user.

    Attributes:
        rate: the share of the records that were in an average batch; None if that was not seen.
        draws: how many draws were seen.
        records: the size of the data set.
        group: the most records that one unit owns.
        is_whole_groups: whether a unit's records are always drawn together.
        is_presumed: whether the draws, if any were seen, would fit another sampler as well.
        words: its name in a report.
        is_secret: whether an accountant can take credit for not knowing who takes part when.
        takes_even_turns: whether it is fixed in advance how often a record takes part.
        has_fixed_bins: whether each record keeps one secret place in every epoch.
        has_room: whether a record can be added with no change to when the others take part,
            but for those that it pushes out of its own batches.
        pushes_out: whether an added record takes another's place, and so moves a sum by 2 C.
        is_estimate: whether its bounds rest on something that the draws show only roughly.
        assumes: what its `composition` from below needs, as a clause that reads after "if".
    """

    rate: float | None = None
    draws: int = 0
    records: int = 0
    group: int = 1
    is_whole_groups: bool = False
    is_presumed: bool = False

    words: ClassVar[str]
    is_secret: ClassVar[bool] = True
    takes_even_turns: ClassVar[bool] = False
    has_fixed_bins: ClassVar[bool] = False
    has_room: ClassVar[bool] = True
    pushes_out: ClassVar[bool] = False
    is_estimate: ClassVar[bool] = False
    assumes: ClassVar[str | None] = None

    @property
    def is_textbook(self) -> bool:
        """Whether each record joins each step by a coin of its own, and is a unit of its own."""
        return False

    @property
    def separate_draws(self) -> int:
        """How many parts of one unit are drawn on their own."""
        return 1 if self.is_whole_groups else self.group

    def supports(self, neighbours: Neighbours) -> bool:
        """Whether such neighbours differ only in the batches of the one unit."""
        return self.has_room or neighbours != "add_remove"

    def largest_move(self, neighbours: Neighbours) -> float:
        """How far one record of the unit can move a sum that it is in, in units of C."""
        if not self.supports(neighbours):
            return math.inf
        is_exchange = neighbours == "replace" or (neighbours == "add_remove" and self.pushes_out)
        return 2.0 if is_exchange else 1.0

    def composition(self, history: History, neighbours: Neighbours, side: Side) -> Composition:
        """The run with independent noise, for an attacker who does not see the draws.

        From above, its steps dominate those of any two neighbours. From below, they are those of
        two particular neighbours.

        Args:
            history: its steps in order, with σ in units of one separate draw's sensitivity.
        """
        return nothing_known(side)

    def correlated_composition(
        self, noise: CorrelatedNoise, history: History, neighbours: Neighbours, side: Side
    ) -> Composition:
        """The same with correlated noise. The σ in ``history`` hides one step on its own."""
        if side.is_upper:
            return nothing_known(side)
        # A record whose gradient lies in a new coordinate at each step meets independent noise.
        return self.composition(history, neighbours, side)

    def worst_case_mu(self, history: History) -> float | None:
        """The μ of a unit that is drawn as often as it ever can be; None if the draws tell."""
        return None

    def in_words(self, history: History) -> str:
        return self.words

    def __str__(self) -> str:
        return self.words


def nothing_known(side: Side) -> Composition:
    """The bound that holds for any run."""
    return Composition(mu=math.inf if side.is_upper else 0.0)


def mu_of_steps(history: History) -> float:
    """The μ of a record that takes part in all of them."""
    return math.sqrt(sum(steps / max(sigma, LEAST_SIGMA) ** 2 for sigma, _, steps in history))


def sigma_by_step(history: History) -> Array:
    sigmas, _, steps = zip(*history, strict=True)
    return np.repeat(sigmas, steps)


def moved_by(move: float, chances: Array) -> Mixture:
    """The output of a step in which k records, with the k-th of ``chances``, each add ``move``."""
    counted = enumerate(chances.tolist())
    return tuple((count * move, chance) for count, chance in counted if chance > NEGLIGIBLE_CHANCE)
