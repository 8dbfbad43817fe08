"""One logical step, as plain values. It is all that the checks know of an engine's step."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fdp_torch.monitor.broadcast import Broadcast, find_broadcast
from fdp_torch.monitor.coordinates import PERIOD, Coordinates, Indices
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Finding

# Below this σ, or this σC, float32 rounds away noise that was drawn correctly.
LEAST_SIGMA, _LEAST_SCALE = 1e-3, 1e-15
_LEAST_ROUNDING = 1e-4
# Under bfloat16, the norms and clipped gradients of real records are good to a percent or two.
CLIPPING_TOLERANCE = 0.03
# So many of a set-up's first steps are all read in full.
OPENING = 40
# What a batch leaves behind for the next is tested at the start, and then once in so many steps.
CARRY_PERIOD = 200


def is_thorough(step: int, setup: int = 1) -> bool:
    """Costly checks that cannot err by chance run in a set-up's first steps, and then less."""
    is_opening = step - setup < OPENING
    return step - setup < 3 or step % (10 if is_opening else PERIOD) == 0


@dataclass(frozen=True, kw_only=True)
class Draws:
    """The records that this process's sampler has drawn since the update before.

    Attributes:
        records: the size of the data set.
        by_user: whether the indices stand for users, each of whom is clipped as one.
        batches: every batch drawn, as indices into the data set. A loader may be ahead.
        used: those that this update consists of; empty if its rows match none.
        skipped: those that were passed over between two that were used.
        straddles: whether the updates keep joining the end of one batch to the start of the next.
        elsewhere: the records that other processes have used in this update, where exchanged.
        population: how many of the records this process samples from; None for all.
        is_undrawn: whether the update was made although no drawn batch was left.
        rows_per_record: how many separately clipped rows each drawn record was seen to bring,
            where no probe accounts for them.
        carries_rows: whether each update was seen to hold the rows of the one before as well.
    """

    records: int
    batches: tuple[Indices, ...]
    used: tuple[Indices, ...] = ()
    skipped: tuple[Indices, ...] = ()
    straddles: bool = False
    elsewhere: Indices | None = None
    population: int | None = None
    by_user: bool = False
    is_undrawn: bool = False
    rows_per_record: int = 1
    carries_rows: bool = False

    def share(self, batch: Indices) -> float:
        """The part of the population that ``batch`` holds."""
        return len(batch) / (self.population or self.records)


@dataclass(frozen=True, kw_only=True)
class Sizes:
    """Each process's number of records in the update, which should be Binomial(trials, rate).

    Attributes:
        if_too_large: the kind of fault and its likely cause, should the batches prove too large.
    """

    records: tuple[int, ...]
    trials: tuple[int, ...]
    rate: float
    if_too_large: tuple[str, str] = (
        "sampling_rate",
        "records are sampled more often, or each fills several rows",
    )


@dataclass(frozen=True, eq=False)
class Moves:
    """How far a step moved each record's own weights, in standard deviations of its noise.

    Under DP-SGD the ``values`` [records] have the mean 1/σ where ``drawn``, and else 0.
    ``if_too_long`` is the finding to make should they prove longer.
    """

    values: Array
    drawn: NDArray[np.bool_]
    if_too_long: Finding


@dataclass(frozen=True, eq=False)
class ClippingInput:
    """Some entries of what one batch handed to the clipping.

    Attributes:
        plain_gradient: the gradient of the batch's loss [entries], at any scale.
        rows: the per-record gradients [rows, entries].
    """

    plain_gradient: Array
    rows: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class StepRecord:
    """A field that is None was not seen. Arrays hold the entries that ``coordinates`` names.

    Attributes:
        noise_multiplier: σ, as the accountant was told.
        max_grad_norm: C.
        sample_rate: the rate at which the canaries took part.
        accounted_rate: the rate that the accountant was told.
        present: the tensors [tensors] that were trained in this step.
        setup: the step since which these tensors train, with the model's modules in these modes.
        took_part: the canaries [canaries] that were in it.
        injected: whether they were added to the real sum. Otherwise they are only counted.
        precision: the machine epsilon of the coarsest gradient.
        clipped: the sum of the clipped gradients, with any injected canaries.
        noised: that sum after the noising stage.
        unclipped: the batch's plain gradient, at any scale.
        applied: the gradient that the optimizer was given.
        divisor: what the engine says that it divides ``noised`` by to get ``applied``.
        skipped_noising: the update was made without any noising stage.
        weights: the weights before and after the update.
        rows: how many gradients were clipped, in all processes.
        measured_sum: the norm of a whole clipped sum of real records, and the rows in it.
        kept_norm: the longest clipped gradient in units of C, and the reason if it is too long.
        clipping_inputs: those of the last two batches, the earlier first. Few steps have them.
        some_rows_spoilt: whether the sum is not finite through some records' fault, and not all.
        scaler_skipped: whether a loss scaler has skipped a step since the update before.
        replicas: how many processes sample these same records and merge their noised gradients.
        tensor_norms: where each tensor is clipped on its own, its norm [tensors] in units of C.
        levelling: the factors [tensors] that turn noise which is set by tensor into even noise.
        fresh_noise: where noise is correlated over steps, some places and its unpredicted part.
        moves: what a witness saw of single records.
        accounted_steps: how many of the updates so far the accountant has recorded.
    """

    step: int
    noise_multiplier: float
    max_grad_norm: float
    sample_rate: float
    accounted_rate: float
    coordinates: Coordinates
    names: tuple[str, ...]
    present: NDArray[np.bool_]
    took_part: NDArray[np.bool_]
    precision: float
    setup: int = 1
    injected: bool = True
    clipped: Array | None = None
    noised: Array | None = None
    unclipped: Array | None = None
    applied: Array | None = None
    divisor: float = 1.0
    skipped_noising: bool = False
    weights: tuple[Array, Array] | None = None
    rows: int | None = None
    measured_sum: tuple[float, int] | None = None
    kept_norm: tuple[float, str] | None = None
    clipping_inputs: tuple[ClippingInput, ClippingInput] | None = None
    some_rows_spoilt: bool = False
    sizes: Sizes | None = None
    draws: Draws | None = None
    scaler_skipped: bool = False
    replicas: int | None = None
    tensor_norms: Array | None = None
    levelling: Array | None = None
    fresh_noise: tuple[Indices, Array] | None = None
    moves: Moves | None = None
    accounted_steps: int | None = None

    def follows(self, other: "StepRecord") -> bool:
        """Whether ``other`` is the step before, and was read at the same entries."""
        number = self.coordinates.draw_number
        is_next = other.coordinates is self.coordinates and other.step == self.step - 1
        return is_next and number(other.step) == number(self.step)

    @property
    def is_spot_check(self) -> bool:
        return self.coordinates.is_spot_check

    @property
    def noise_tolerance(self) -> float:
        """Over millions of draws even rounding is significant, so this much deviation is none."""
        return max(2e-3, 3 * self.precision)

    @property
    def is_thorough(self) -> bool:
        return is_thorough(self.step, self.setup)

    @property
    def scale(self) -> float:
        """σC, the standard deviation that the noise should have."""
        return self.noise_multiplier * self.max_grad_norm

    @property
    def rounding(self) -> float:
        """The relative error that a few operations on a gradient may leave."""
        return max(_LEAST_ROUNDING, 2 * self.precision)

    @cached_property
    def is_finite(self) -> bool:
        return self.noised is not None and math.isfinite(self._noised_square)

    @cached_property
    def _noised_square(self) -> float:
        with np.errstate(all="ignore"):
            return math.nan if self.noised is None else float(self.noised @ self.noised)

    @property
    def is_sound(self) -> bool:
        """False once the gradient is known not to be finite, as the model then is not either."""
        return self.noised is None or self.is_finite

    @property
    def is_noise_measurable(self) -> bool:
        return self.noise_multiplier >= LEAST_SIGMA and self.scale >= _LEAST_SCALE

    @cached_property
    def noise(self) -> Array | None:
        """What the noising stage added; None if that cannot be measured in this step."""
        if self.clipped is None or self.noised is None or not self.is_finite:
            return None
        noise = self.noised - self.clipped
        return noise if self.is_noise_measurable and np.isfinite(noise).all() else None

    @cached_property
    def broadcast(self) -> Broadcast | None:
        """Where neighbouring entries hold the very same noise; None if none do."""
        if self.noise is None or self.noised is None:
            return None
        return find_broadcast(self.noise, self.noised, self.coordinates, self.precision)

    @property
    def has_separate_noise(self) -> bool:
        """Tests that take each entry's noise for a draw of its own are void without this."""
        return self.broadcast is None

    @cached_property
    def from_records(self) -> Array | None:
        """The clipped sum of the real records alone."""
        if self.clipped is None or not self.injected:
            return self.clipped
        total, at = self.clipped.copy(), self.coordinates.canary_at[self.took_part]
        rest = total[at] - self.max_grad_norm
        total[at] = np.where(np.abs(rest) > self.precision * self.max_grad_norm, rest, 0)
        return total

    @property
    def sum_and_rows(self) -> tuple[float, int] | None:
        """``measured_sum``, or else the same from the sample, whose norm is no larger."""
        if self.measured_sum is not None or self.rows is None or self.from_records is None:
            return self.measured_sum
        return float(np.linalg.norm(self.from_records)), self.rows

    @cached_property
    def actual_divisor(self) -> float | None:
        """The number that turns ``noised`` into ``applied``; None if no number does."""
        if self.applied is None or self.noised is None or not self.is_finite:
            return None
        length, overlap = self._noised_square, self.applied @ self.noised
        for divisor in (self.divisor, length / overlap if overlap else self.divisor):
            gap = self.noised - divisor * self.applied
            if gap @ gap <= self.rounding**2 * length:
                return float(divisor)
        return None

    @property
    def released(self) -> Array | None:
        """The gradient that is applied, on the scale of a sum, where it bears the canaries.

        What is done to it after the noising was not done to canaries that are only counted.
        """
        if self.applied is None or self.actual_divisor is not None or not self.injected:
            return self.noised
        # Other processes' canaries would add to those of this one.
        return self.applied * self.divisor if self.replicas is None else self.noised
