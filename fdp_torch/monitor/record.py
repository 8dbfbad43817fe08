"""One logical step of a training, as plain values. It is all that the checks know of a step.

An adapter fills a `StepRecord` with what it has seen, as NumPy arrays on the host, and leaves the
rest None. The record's properties derive what several checks need, such as the noise. A *set-up* is
a stretch of steps in which the same tensors train, with the model's modules in the same modes.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from fdp_torch.monitor.broadcast import Broadcast, find_broadcast
from fdp_torch.monitor.coordinates import PERIOD, Coordinates, Indices
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Finding

# Noise is measured as the difference of two float32 sums, which are good to 6e-8 of their size. At
# this σ, a sum of 1,000 C still shows it to 6%. Below it, correct noise would seem to be missing.
LEAST_SIGMA = 1e-3
# The square of a smaller σC would come close to the least float32, 1e-38.
_LEAST_SCALE = 1e-15
# A division and a few additions in float32 leave about 1e-6. This allows a hundred times that.
_LEAST_ROUNDING = 1e-4
# Noise of the right scale within this share counts as correct. Over millions of draws even rounding
# is significant, and a σ or C that is passed on with four digits is off by up to 0.05% each. In
# half precision the scale, the draw and the sum are each rounded, so the share is three machine
# epsilons. Calibrated in test_the_noise_may_be_off_by_its_rounding_and_no_more.
_LEAST_NOISE_TOLERANCE = 2e-3
_NOISE_ROUNDINGS = 3
# A real record's clipped gradient may be longer than C by this share. Bfloat16 rounds its norm, its
# factor and the product by up to 0.4% each. Calibrated in test_clipping_in_bfloat16_is_tolerated.
CLIPPING_TOLERANCE = 0.03

# A set-up's first steps are all read in full. Most faults are there from the start.
OPENING = 40
# Its very first steps are all thorough, and in the rest of the opening one in so many is.
_FIRST_THOROUGH_STEPS = 3
_OPENING_PERIOD = 10
# What a batch leaves behind for the next is tested at the start, and then once in so many steps.
CARRY_PERIOD = 200


def is_thorough(step: int, setup: int = 1) -> bool:
    """Whether the costly checks run at ``step``, in the set-up that began at step ``setup``.

    They cannot err by chance, so how often they run bears only on how soon they see a late fault.
    """
    age = step - setup
    if age < _FIRST_THOROUGH_STEPS:
        return True
    period = _OPENING_PERIOD if age < OPENING else PERIOD
    return step % period == 0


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
        records: that number, for each process.
        trials: how many records each process could have drawn.
        rate: the accounted chance of each trial.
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
class Pieces:
    """Some entries of a batch that was clipped in several physical batches, or pieces.

    Attributes:
        total: the clipped sum [entries] that went to the noising.
        sums: what each piece brought to it [pieces, entries].
        plain: each piece's unclipped gradient [pieces, entries], or no rows if there is none.
        norms: the clipping norm of each piece [pieces], in units of C.
    """

    total: Array
    sums: Array
    plain: Array
    norms: Array


@dataclass(frozen=True)
class NoisyCount:
    """Adaptive clipping's count of unclipped records: its stated noise, and what was added."""

    std: float
    noise: float | None


@dataclass(frozen=True, kw_only=True, eq=False)
class StepRecord:
    """A field that is None was not seen. Arrays hold the entries that ``coordinates`` names.

    Attributes:
        step: its number, from 1.
        noise_multiplier: σ, as the accountant was told.
        max_grad_norm: C.
        sample_rate: the rate at which the canaries took part.
        accounted_rate: the rate that the accountant was told.
        coordinates: which entries were read.
        names: the tensors' names, for messages.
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
        pieces: those of a batch that came in several. Few steps have them.
        count: a count that was released from the same batch.
        only_some_rows_finite: whether some rows are finite and others not, in a sum that is not.
        sizes: how many records each process had.
        draws: which records this process's sampler drew.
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
    pieces: Pieces | None = None
    count: NoisyCount | None = None
    only_some_rows_finite: bool = False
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
        if other.coordinates is not self.coordinates or other.step != self.step - 1:
            return False
        return self.coordinates.draw_number(other.step) == self.coordinates.draw_number(self.step)

    @property
    def is_spot_check(self) -> bool:
        """Whether only the canaries and each tensor's first entries were read."""
        return self.coordinates.is_spot_check

    @property
    def is_thorough(self) -> bool:
        """Whether the costly checks run at this step."""
        return is_thorough(self.step, self.setup)

    @property
    def scale(self) -> float:
        """σC, the standard deviation that the noise should have."""
        return self.noise_multiplier * self.max_grad_norm

    @property
    def noise_tolerance(self) -> float:
        """The share by which correct noise may seem to be off through rounding."""
        return max(_LEAST_NOISE_TOLERANCE, _NOISE_ROUNDINGS * self.precision)

    @property
    def rounding(self) -> float:
        """The relative error that a few operations on a gradient may leave."""
        return max(_LEAST_ROUNDING, 2 * self.precision)

    @cached_property
    def _noised_square(self) -> float:
        if self.noised is None:
            return math.nan
        with np.errstate(all="ignore"):
            return float(self.noised @ self.noised)

    @property
    def is_finite(self) -> bool:
        """Whether the noised sum was seen, and holds no NaN or infinity."""
        return math.isfinite(self._noised_square)

    @property
    def has_not_diverged(self) -> bool:
        """False once the gradient is known not to be finite, as the model then is not either."""
        return self.noised is None or self.is_finite

    @property
    def is_noise_measurable(self) -> bool:
        """Whether noise of the accounted size would show through float32's rounding."""
        return self.noise_multiplier >= LEAST_SIGMA and self.scale >= _LEAST_SCALE

    @cached_property
    def noise(self) -> Array | None:
        """What the noising stage added; None if that cannot be measured in this step."""
        if self.clipped is None or self.noised is None:
            return None
        if not (self.is_finite and self.is_noise_measurable):
            return None
        noise = self.noised - self.clipped
        return noise if np.isfinite(noise).all() else None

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
        """The clipped sum of the real records alone, without injected canaries."""
        if self.clipped is None or not self.injected:
            return self.clipped
        places = self.coordinates.canary_at[self.took_part]
        rest = self.clipped[places] - self.max_grad_norm
        # An entry that held only its canary must come out as untouched, whatever its rounding.
        is_touched = np.abs(rest) > self.precision * self.max_grad_norm
        total = self.clipped.copy()
        total[places] = np.where(is_touched, rest, 0)
        return total

    @cached_property
    def sum_and_rows(self) -> tuple[float, int] | None:
        """``measured_sum``, or else the same from the sample, whose norm is no larger."""
        if self.measured_sum is not None:
            return self.measured_sum
        if self.rows is None or self.from_records is None:
            return None
        return math.sqrt(self.from_records @ self.from_records), self.rows

    @cached_property
    def actual_divisor(self) -> float | None:
        """The number that turns ``noised`` into ``applied``; None if no number does."""
        if self.applied is None or self.noised is None or not self.is_finite:
            return None
        if self._divides(self.divisor):
            return float(self.divisor)
        overlap = float(self.applied @ self.noised)
        if not overlap:
            return None
        fitted = self._noised_square / overlap
        return fitted if self._divides(fitted) else None

    def _divides(self, divisor: float) -> bool:
        """Whether ``applied`` is ``noised`` over ``divisor``, up to rounding."""
        assert self.noised is not None
        assert self.applied is not None
        rest = self.noised - divisor * self.applied
        return bool(rest @ rest <= self.rounding**2 * self._noised_square)

    @property
    def released(self) -> Array | None:
        """The gradient that is applied, on the scale of a sum, where it bears the canaries.

        What is done to it after the noising was not done to canaries that are only counted.
        """
        if self.applied is None or self.actual_divisor is not None or not self.injected:
            return self.noised
        if self.replicas is not None:
            # Other processes' canaries would add to those of this one.
            return self.noised
        return self.applied * self.divisor
