"""The records that one round of probing draws on, and the clipped sum of a single one."""

import contextlib
import functools
from collections.abc import Sequence
from typing import Any

import numpy as np
from numpy.linalg import norm

from fdp_torch.monitor.abilities import RecordClipper, Records
from fdp_torch.monitor.neighbours.variants import SCALED_UP, Candidate, Survey, changed
from fdp_torch.monitor.wealth import Array

# Sums of other batch shapes may differ by this share of their length through rounding alone.
ROUNDING = 0.01
# In half precision, rounding flips ReLUs, and a record's gradient may differ by this share.
COARSE_ROUNDING = 0.1
_SCALED_UP = 4
# A tiny gradient escapes the clipping, and shows how it was scaled.
_QUIET = 1e-3


class Trials:
    """Each record is fetched once, so that a data set's own augmentation stays fixed.

    Attributes:
        has_offset: whether every batch's sum holds something that is no record's doing, such as
            the gradient of a GAN's generated rows.
    """

    def __init__(
        self, clipper: RecordClipper, data: Records, survey: Survey, random: np.random.Generator
    ) -> None:
        self.clipper, self.survey = clipper, survey
        self._data, self.random = data, random
        self._fetched = {candidate.index: candidate.record for candidate in survey.extremes}
        self._copies, self.has_offset = 1, False
        self._offsets: dict[tuple[float, bool], Array] = {}

    @property
    def rounding(self) -> float:
        return COARSE_ROUNDING / 2 if self.clipper.is_coarse else ROUNDING

    @property
    def large_gain(self) -> float:
        """Where an input must stay in its range, this gain gives the gradient of a larger one."""
        is_needed = self.clipper.is_on_accelerator and self.clipper.can_scale_gradient
        return SCALED_UP if is_needed else 1.0

    def records(self, indices: Sequence[int]) -> list[Any]:
        if missing := sorted(set(indices) - self._fetched.keys()):
            seed = int(self.random.integers(2**31))
            self._fetched.update(zip(missing, self._data.fetch(missing, seed), strict=True))
        return [self._fetched[index] for index in indices]

    def ordinary(self, count: int) -> list[int]:
        pool = self.survey.ordinary
        return self.random.choice(pool, count, replace=count > len(pool)).tolist()

    def any_record(self) -> Candidate:
        (index,) = self.ordinary(1)
        return Candidate(index, self.records([index])[0])

    def total(self, records: Sequence[Any], gain: float = 1.0, *, exact: bool = False) -> Array:
        """How far these records move the clipped sum of an empty batch."""
        total = self.clipper.clipped_sum(records, gain=gain, exact=exact)
        if not self.has_offset:
            return total
        if (gain, exact) not in self._offsets:
            self._offsets[gain, exact] = self._offset(self.survey.bland[0], gain, exact)
        return total - self._offsets[gain, exact]

    def _offset(self, index: int, gain: float = 1.0, exact: bool = False) -> Array:
        """The sum of an empty batch, which few models take, from those of two other sizes."""
        few, more = (2, 4) if self.clipper.batch_size >= 4 else (self._copies, self._copies + 1)
        smaller, larger = (
            self.clipper.clipped_sum(self.records([index]) * copies, gain=gain, exact=exact)
            for copies in (few, more)
        )
        return (more * smaller - few * larger) / (more - few)

    def forget_offsets(self) -> None:
        """They hold for one step's weights."""
        self._offsets.clear()

    def discovers_offset(self) -> bool:
        """Look for an offset that is the same whatever the records, and say if one is new."""
        if self.has_offset:
            return False
        with contextlib.suppress(Exception):
            first, second = (self._offset(self.survey.bland[end]) for end in (0, -1))
            gap = norm(first - second)
            is_common = norm(first) > 0.05 and gap < 2 * self.rounding * norm(first)
            self.has_offset = bool(is_common) and not self.copies_differ(1.0)
        return self.has_offset

    def copies_differ(self, gain: float, *records: Any) -> bool:
        """Whether copies of a bland record, or of one of ``records``, add unequal amounts to a sum.

        They do where each row has random numbers of its own, such as a GAN's latent vectors. An
        offset is extrapolated from copies, so it is then wrong.
        """
        sizes = (2, 3, 4) if self.clipper.batch_size >= 4 else (1, 2, 3)
        if sizes[-1] > self.clipper.batch_size:
            return False
        for record in (*self.records(self.survey.bland[:1]), *records):
            small, middle, large = (
                self.clipper.clipped_sum([record] * copies, gain=gain) for copies in sizes
            )
            if norm((large - middle) - (middle - small)) > self.rounding * norm(middle):
                return True
        return False

    def alone(self, record: Any, gain: float = 1.0, *, exact: bool = False) -> Array:
        """How far one record moves the clipped sum of an empty batch."""
        # A bare squeeze() breaks on one record, and a scaled loss overflows. Copies add up.
        options = [n for n in (1, 2, self.clipper.batch_size) if n >= self._copies]
        for copies in options[:-1]:
            with contextlib.suppress(ValueError, RuntimeError, IndexError, AssertionError):
                if np.isfinite(total := self.total([record] * copies, gain, exact=exact)).all():
                    self._copies = copies
                    return total / copies
        return self.total([record] * options[-1], gain, exact=exact) / options[-1]

    def quiet_gain(self) -> float:
        """A gain at which an ordinary record is not clipped, and yet does not underflow."""
        record = self.any_record().record
        for gain in _QUIET, _QUIET**2, _QUIET**3:
            if 0 < (length := float(norm(self.alone(record, gain)))) < 0.5:
                return gain * 0.05 / length if self.clipper.is_coarse else gain
        # Gradients are normalised, so that no scale can show.
        return _QUIET

    def scaled_up(self) -> list[Candidate]:
        """Several, because one that the model gets right has next to no gradient."""
        plain = [self.any_record() for _ in range(_SCALED_UP)]
        return [each for each in self.changed(*plain) if each.factor > 1]

    @functools.cached_property
    def faint(self) -> dict[int, Any]:
        """A few bland records, scaled down, by index; none where others can be scaled up.

        Beside these a record within its range stands out as a huge one does beside real ones.
        """
        if not self.clipper.is_on_accelerator:
            return {}
        indices = self.survey.bland[:_SCALED_UP]
        plain = map(Candidate, indices, self.records(indices))
        return {each.index: each.record for each in self.changed(*plain) if each.factor < 1}

    def changed(self, *plain: Candidate) -> list[Candidate]:
        return list(changed(plain, self.survey.ranges, is_strict=self.clipper.is_on_accelerator))
