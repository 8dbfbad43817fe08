"""What one round of probing works with: its records, and the clipped sums of batches of them.

The user's probe, the data set and its survey go in. The searches ask here for records, and for how
far a batch, a single record or a pair's batches move the clipped sum.

A sum may hold an *offset*: something that is in every batch and is no record's doing, such as the
gradient of a GAN's generated rows. Once one is discovered, it is taken out. A *gain* is a factor on
every record's gradient.
"""

import contextlib
import functools
from collections.abc import Sequence

import numpy as np
from numpy.linalg import norm

from fdp_torch.monitor.abilities import Record, RecordClipper, Records
from fdp_torch.monitor.neighbours import variants
from fdp_torch.monitor.neighbours.pair import Pair
from fdp_torch.monitor.neighbours.survey import Survey
from fdp_torch.monitor.neighbours.variants import SCALED_UP, Candidate
from fdp_torch.monitor.wealth import Array

# Sums of other batch shapes may differ by this share of their length through rounding alone. In
# half precision, rounding flips ReLUs, and a record's gradient may differ by the second share.
# test_rounding_by_the_batchs_shape_is_not_taken_for_coupling calibrates both from below, and
# test_inputs_divided_by_a_statistic_of_the_batch_are_found from above.
ROUNDING = 0.01
COARSE_ROUNDING = 0.1

# This gain has any gradient of more than 0.0001 C clipped in full.
LARGE_GAIN = 1e4
# Where a gradient overflows float16, these gains are tried in its place.
FALLBACK_GAINS = (1.0, 0.01)
# These are tried in turn, until a gradient is so short that it has plainly escaped the clipping.
_SMALL_GAINS = (1e-3, 1e-6, 1e-9)
_PLAINLY_UNCLIPPED = 0.5
# In half precision it is brought back to this length, which is far from C and from underflow.
_COARSE_UNCLIPPED_LENGTH = 0.05

# An offset is 2·S(2) - S(4), of the sums of 2 and of 4 copies. Both terms may be 4 C long, so their
# rounding alone can make an offset of about this length.
_LEAST_OFFSET = 0.05
# Where a batch can hold so many copies, none is tried alone, which breaks some models.
_MOST_COPIES = 4
# So many records are scaled up or down, since one that the model gets right has little gradient.
_RECORDS_SCALED = 4
# What a model raises for a batch of a size that it cannot take.
_SHAPE_ERRORS = (ValueError, RuntimeError, IndexError, AssertionError)


class Trials:
    """Each record is fetched once, so that a data set's own augmentation stays fixed.

    Attributes:
        has_offset: whether every batch's sum is known to hold an offset.
    """

    def __init__(
        self,
        clipper: RecordClipper,
        data: Records,
        survey: Survey,
        random: np.random.Generator,
        *,
        has_offset: bool = False,
    ) -> None:
        self.clipper = clipper
        self.survey = survey
        self.random = random
        self.has_offset = has_offset
        self._data = data
        self._fetched = {candidate.index: candidate.record for candidate in survey.extremes}
        # The fewest copies of a record that the model has been seen to take.
        self._least_copies = 1
        self._offsets: dict[tuple[float, bool], Array] = {}

    @property
    def rounding(self) -> float:
        """The share of its length by which rounding may change a sum of a few records."""
        return COARSE_ROUNDING / 2 if self.clipper.is_coarse else ROUNDING

    @property
    def gain_for_large_input(self) -> float:
        """Where an input must stay in its range, this gain gives the gradient of a larger one."""
        if self.clipper.is_on_accelerator and self.clipper.can_scale_gradient:
            return SCALED_UP
        return 1.0

    def unclipped_gain(self) -> float:
        """A gain at which an ordinary record is not clipped, and yet does not underflow."""
        record = self.any_record().record
        for gain in _SMALL_GAINS:
            length = float(norm(self.alone(record, gain)))
            if 0 < length < _PLAINLY_UNCLIPPED:
                return gain * _COARSE_UNCLIPPED_LENGTH / length if self.clipper.is_coarse else gain
        # Gradients are normalised, so that no scale can show.
        return _SMALL_GAINS[0]

    def records(self, indices: Sequence[int]) -> list[Record]:
        missing = sorted(set(indices) - self._fetched.keys())
        if missing:
            seed = int(self.random.integers(2**31))
            self._fetched.update(zip(missing, self._data.fetch(missing, seed), strict=True))
        return [self._fetched[index] for index in indices]

    def ordinary(self, count: int) -> list[int]:
        """The indices of so many random records that are not extreme; distinct ones if possible."""
        pool = self.survey.ordinary
        indices: list[int] = self.random.choice(pool, count, replace=count > len(pool)).tolist()
        return indices

    def any_record(self) -> Candidate:
        (index,) = self.ordinary(1)
        (record,) = self.records([index])
        return Candidate(index, record)

    def changed(self, *plain: Candidate) -> list[Candidate]:
        """All variants of these records that are safe on the probe's device."""
        is_strict = self.clipper.is_on_accelerator
        return list(variants.changed(plain, self.survey.ranges, is_strict=is_strict))

    def scaled_up(self) -> list[Candidate]:
        """A few random records with their inputs scaled up; none where that is not possible."""
        plain = [self.any_record() for _ in range(_RECORDS_SCALED)]
        return [each for each in self.changed(*plain) if each.factor > 1]

    @functools.cached_property
    def scaled_down(self) -> dict[int, Record]:
        """A few typical records, scaled down, by index; none where others can be scaled up.

        Beside these a record within its range stands out as a huge one does beside real ones.
        """
        if not self.clipper.is_on_accelerator:
            return {}
        indices = self.survey.typical[:_RECORDS_SCALED]
        plain = map(Candidate, indices, self.records(indices))
        return {each.index: each.record for each in self.changed(*plain) if each.factor < 1}

    def sum_without(self, pair: Pair, *, seed: int = 0, exact: bool = False) -> Array:
        """The clipped sum of the pair's smaller batch, with any offset."""
        return self.clipper.clipped_sum(self._batch(pair), gain=pair.gain, seed=seed, exact=exact)

    def sum_with(self, pair: Pair, *, seed: int = 0, exact: bool = False) -> Array:
        """The clipped sum of the pair's larger batch, with any offset."""
        batch = self._batch(pair)
        batch.insert(pair.position, pair.added.record)
        return self.clipper.clipped_sum(batch, gain=pair.gain, seed=seed, exact=exact)

    def _batch(self, pair: Pair) -> list[Record]:
        if pair.is_scaled_down:
            return [self.scaled_down[index] for index in pair.batch]
        return self.records(pair.batch)

    def total(self, records: Sequence[Record], gain: float = 1.0, *, exact: bool = False) -> Array:
        """How far these records move the clipped sum of an empty batch."""
        total = self.clipper.clipped_sum(records, gain=gain, exact=exact)
        if not self.has_offset:
            return total
        if (gain, exact) not in self._offsets:
            self._offsets[gain, exact] = self._offset(self.survey.typical[0], gain, exact=exact)
        return total - self._offsets[gain, exact]

    def alone(self, record: Record, gain: float = 1.0, *, exact: bool = False) -> Array:
        """How far one record moves the clipped sum of an empty batch."""
        # A bare squeeze() breaks on one record, and a scaled loss overflows. Copies add up.
        *fewer, most = (n for n in (1, 2, self.clipper.batch_size) if n >= self._least_copies)
        for copies in fewer:
            with contextlib.suppress(*_SHAPE_ERRORS):
                total = self.total([record] * copies, gain, exact=exact)
                if np.isfinite(total).all():
                    self._least_copies = copies
                    return total / copies
        return self.total([record] * most, gain, exact=exact) / most

    def _offset(self, index: int, gain: float = 1.0, *, exact: bool = False) -> Array:
        """The sum of an empty batch, which few models take, from those of two other sizes."""
        if self.clipper.batch_size >= _MOST_COPIES:
            few = 2
            more = _MOST_COPIES
        else:
            few = self._least_copies
            more = few + 1
        record = self.records([index])
        smaller = self.clipper.clipped_sum(record * few, gain=gain, exact=exact)
        larger = self.clipper.clipped_sum(record * more, gain=gain, exact=exact)
        return (more * smaller - few * larger) / (more - few)

    def forget_offsets(self) -> None:
        """They hold for one step's weights."""
        self._offsets.clear()

    def discovers_offset(self) -> bool:
        """Look for an offset that is the same whatever the records, and say if one is new."""
        if self.has_offset:
            return False
        with contextlib.suppress(Exception):
            first = self._offset(self.survey.typical[0])
            second = self._offset(self.survey.typical[-1])
            # Each of the two may be off by the rounding.
            is_common = norm(first - second) < 2 * self.rounding * norm(first)
            if is_common and norm(first) > _LEAST_OFFSET:
                self.has_offset = not self.copies_differ(1.0)
        return self.has_offset

    def copies_differ(self, gain: float, *records: Record) -> bool:
        """Whether copies of a typical record, or of one of ``records``, add unequal amounts.

        They do where each row has random numbers of its own, such as a GAN's latent vectors. An
        offset is extrapolated from copies, so it is then wrong.
        """
        sizes = (2, 3, 4) if self.clipper.batch_size >= _MOST_COPIES else (1, 2, 3)
        if sizes[-1] > self.clipper.batch_size:
            return False
        for record in (*self.records(self.survey.typical[:1]), *records):
            small, middle, large = (
                self.clipper.clipped_sum([record] * copies, gain=gain) for copies in sizes
            )
            if norm((large - middle) - (middle - small)) > self.rounding * norm(middle):
                return True
        return False
