"""Which entries of a model's tensors the monitor reads. Their number does not grow with the model.

The tensors' shapes and the canaries' positions go in. Out come the flat indices that an adapter
gathers from each tensor at a given step, and where the entries of interest stand once the gathered
values are joined into one vector, *the sample*. A *place* is an index into that vector.
"""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdp_torch.runtime.seeding import derive_seed

Indices = NDArray[np.int64]

# The sample moves on after so many steps, so that in time it visits the whole model. It is prime,
# so that what is done once a period does not keep missing a fault that comes round as well.
PERIOD = 17
# So many signs are compared at a time. If all agree, that is 16 standard deviations from chance,
# which proves shared noise in a single step.
SIGN_WIDTH = 256

# A model of up to this many parameters is read whole.
_WHOLE_MODEL = 2**17
# Of a larger one about this many are sampled. They give the noise's scale to 1/√(2n) = 0.4% a step.
_SAMPLED = 2**15
# However many tensors share them, each gives enough for its own scale to 4.4% a step.
_LEAST_EACH = 256
# Entries are taken in runs of this length, which share a cache line.
_RUN = 8

# A spot check takes the first entries of each tensor: about so many in all, within these limits.
_SPOT_CHECK_ENTRIES = 4096
_SPOT_CHECK_LEAST_EACH = 16
_SPOT_CHECK_MOST_EACH = 128

# Noise of random signs agrees in so many pairs once in 65,536 times, and Gaussian noise never.
_AXIS_PAIRS = 16


class AxisPairs(NamedTuple):
    """Groups of pairs of entries. Each group's pairs are neighbours along one tensor's dimension.

    Attributes:
        places: where the two entries of each pair stand in the sample [2, groups, pairs].
        tensors: each group's tensor [groups].
        dimensions: each group's dimension [groups].
    """

    places: Indices
    tensors: Indices
    dimensions: Indices


class _TensorLayout(NamedTuple):
    """What one tensor gives to the sample. Its places count from the tensor's own first one.

    Attributes:
        fixed: the flat indices that are read at every step; None if the tensor is read whole.
        entries: how many entries it gives, random ones included.
    """

    fixed: Indices | None
    entries: int
    canary_at: Indices
    spare_at: Indices
    sign_at: Indices


def _sign_positions(shape: Sequence[int]) -> Indices:
    """The flat indices [5, SIGN_WIDTH] whose noise is compared, padded with -1.

    Row 0 has a tensor's first entries, which one random stream for all tensors would repeat. Rows 1
    and 2 pair entries of adjacent rows, and 3 and 4 those of adjacent columns, which a broadcast
    would repeat. No entry is in two pairs of one kind, so the pairs are independent.
    """
    size = math.prod(shape)
    rows = shape[0] if len(shape) > 1 and size else 1
    row_length = size // rows

    first = np.arange(min(size, SIGN_WIDTH))
    pair_numbers = np.arange(min(rows // 2 * row_length, SIGN_WIDTH))
    in_even_row = pair_numbers + pair_numbers // max(row_length, 1) * row_length
    in_even_column = 2 * np.arange(min(size // 2, SIGN_WIDTH))

    table = np.full((5, SIGN_WIDTH), -1)
    lines = (first, in_even_row, in_even_row + row_length, in_even_column, in_even_column + 1)
    for number, line in enumerate(lines):
        table[number, : len(line)] = line
    return table


def _random_entries_each(sizes: Sequence[int]) -> int:
    """How many random entries a tensor may give. What small tensors leave goes to the others."""
    if sum(sizes) <= _WHOLE_MODEL:
        return _WHOLE_MODEL
    left = _SAMPLED
    share = 0
    for taken, size in enumerate(sorted(sizes)):
        share = left // (len(sizes) - taken)
        if size > share:
            break
        left -= size
    return max(_LEAST_EACH, share // _RUN * _RUN)


def _within(indices: Indices, start: int, stop: int) -> Indices:
    """Those of the model's flat ``indices`` that lie in one tensor, as that tensor's own."""
    return indices[(indices >= start) & (indices < stop)] - start


class Coordinates:
    """Which entries of each tensor are read, and where they stand in the sample.

    A small tensor is read whole. A large one gives its canaries, the entries whose signs are
    compared, and a random choice of the rest. No entry is read twice.

    Args:
        shapes: those of the optimizer's tensors.
        canaries: their flat indices into all tensors, joined.
        seed: for the random choice.
        spare: further such indices, which are read at every step too.
        is_spot_check: whether each tensor gives only its canaries and its first entries.

    Attributes:
        counts: the entries [tensors] that each tensor gives.
        edges: where each tensor begins in the sample, and the sample's length.
        parts: each tensor's slice of the sample.
        is_whole: whether every entry of the model is read.
        canary_at: the canaries' places.
        canary_tensor: the tensor that each canary lies in.
        spare_at: the places of the ``spare`` entries.
        sign_at: the places [5, tensors, SIGN_WIDTH] of `_sign_positions`, padded with -1.
        heads_at: the places of each tensor's first entry, then of each one's second, and so on.
    """

    def __init__(
        self,
        shapes: Sequence[Sequence[int]],
        canaries: Indices,
        seed: int,
        spare: Indices | None = None,
        *,
        is_spot_check: bool = False,
    ) -> None:
        self.is_spot_check = is_spot_check
        self.shapes = [tuple(shape) for shape in shapes]
        self.sizes = [math.prod(shape) for shape in shapes]
        self._seed = seed
        self._random_each = 0 if is_spot_check else _random_entries_each(self.sizes)
        if spare is None:
            spare = canaries[:0]

        starts = np.cumsum([0, *self.sizes])
        self.canary_tensor = np.searchsorted(starts, canaries, side="right") - 1
        layouts = [
            self._lay_out(shape, _within(canaries, start, stop), _within(spare, start, stop))
            for shape, (start, stop) in zip(self.shapes, itertools.pairwise(starts), strict=True)
        ]
        self._fixed = [layout.fixed for layout in layouts]
        self.is_whole = all(fixed is None for fixed in self._fixed)
        self.counts = np.array([layout.entries for layout in layouts])
        self.edges = np.cumsum([0, *self.counts])
        self.parts = [slice(start, stop) for start, stop in itertools.pairwise(self.edges.tolist())]

        placed = list(zip(self.edges[:-1], layouts, strict=True))
        self.canary_at = np.concatenate([edge + layout.canary_at for edge, layout in placed])
        self.spare_at = np.concatenate([edge + layout.spare_at for edge, layout in placed])
        signs = [np.where(each.sign_at >= 0, edge + each.sign_at, -1) for edge, each in placed]
        self.sign_at = np.stack(signs, axis=1)
        heads = self.sign_at[0].T
        self.heads_at = heads[heads >= 0]

        self._starts_of_filled = self.edges[:-1][self.counts > 0]
        self._entries = self._fixed
        self._entries_draw = 0 if is_spot_check else -1

    def _lay_out(self, shape: Sequence[int], canaries: Indices, spare: Indices) -> _TensorLayout:
        size = math.prod(shape)
        signs = _sign_positions(shape)
        # A tensor that has only so many entries more is cheaper to read whole.
        most_extra = self._random_each
        if self.is_spot_check:
            share = _SPOT_CHECK_ENTRIES // len(self.shapes)
            first_entries = min(max(share, _SPOT_CHECK_LEAST_EACH), _SPOT_CHECK_MOST_EACH)
            signs[1:] = -1
            signs[0, first_entries:] = -1
            most_extra = 2 * first_entries

        fixed = np.unique(np.concatenate([canaries, spare, signs[signs >= 0]]))
        if size <= len(fixed) + most_extra:
            return _TensorLayout(None, size, canaries, spare, signs)
        return _TensorLayout(
            fixed=fixed,
            entries=len(fixed) + self._random_each,
            canary_at=np.searchsorted(fixed, canaries),
            spare_at=np.searchsorted(fixed, spare),
            sign_at=np.where(signs >= 0, np.searchsorted(fixed, signs), -1),
        )

    @cached_property
    def axis_pairs(self) -> AxisPairs:
        """A group for each dimension along which enough neighbours are read at every step."""
        places = []
        tensors = []
        dimensions = []
        for tensor, shape in enumerate(self.shapes):
            for dimension in range(len(shape)):
                pairs = self._neighbours_along(tensor, dimension)[:, :_AXIS_PAIRS]
                if pairs.shape[1] == _AXIS_PAIRS:
                    places.append(pairs)
                    tensors.append(tensor)
                    dimensions.append(dimension)
        stacked = np.array(places, dtype=np.int64).reshape(-1, 2, _AXIS_PAIRS)
        return AxisPairs(stacked.swapaxes(0, 1).copy(), np.array(tensors), np.array(dimensions))

    def _neighbours_along(self, tensor: int, dimension: int) -> Indices:
        """The places [2, pairs] of entries that differ by one step along this dimension."""
        shape = self.shapes[tensor]
        adjacent_rows = self.sign_at[1:3, tensor]
        if dimension == 0 and len(shape) > 1 and adjacent_rows[0, 0] >= 0:
            return adjacent_rows[:, adjacent_rows[0] >= 0]
        heads = self.sign_at[0, tensor]
        heads = heads[heads >= 0]
        stride = math.prod(shape[dimension + 1 :])
        first = np.arange(len(heads) - stride)
        first = first[first // stride % shape[dimension] < shape[dimension] - 1]
        return np.array([heads[first], heads[first + stride]])

    def draw_number(self, step: int) -> int:
        """Steps with the same number are read at the same entries."""
        if self.is_whole or self.is_spot_check:
            return 0
        return (step - 1) // PERIOD

    def entries(self, step: int) -> list[Indices | None]:
        """Each tensor's flat indices at this step; None for a tensor that is read whole."""
        number = self.draw_number(step)
        if number != self._entries_draw:
            random = np.random.default_rng(derive_seed(self._seed, "coordinates", number))
            self._entries = [
                None if fixed is None else self._with_random_entries(fixed, size, random)
                for fixed, size in zip(self._fixed, self.sizes, strict=True)
            ]
            self._entries_draw = number
        return self._entries

    def _with_random_entries(
        self, fixed: Indices, size: int, random: np.random.Generator
    ) -> Indices:
        # One run from each of equal stretches is distinct, spread out and sorted at no cost.
        runs = self._random_each // _RUN
        stretch_ends = np.arange(runs + 1) * (size - len(fixed)) // runs
        run_starts = random.integers(stretch_ends[:-1], stretch_ends[1:] - _RUN + 1)
        among_free = (run_starts[:, None] + np.arange(_RUN)).ravel()
        # Those count only the entries that are not fixed, so each moves past the fixed ones before.
        free_before_fixed = fixed - np.arange(len(fixed))
        skipped = np.searchsorted(free_before_fixed, among_free, side="right")
        return np.concatenate([fixed, among_free + skipped])

    def total_by_tensor(self, values: NDArray[np.generic]) -> NDArray[np.float64]:
        """The sums [..., tensors] of sampled ``values`` [..., entries]."""
        totals = np.add.reduceat(values, self._starts_of_filled, axis=-1, dtype=np.float64)
        if len(self._starts_of_filled) == len(self.counts):
            return totals
        with_empty = np.zeros((*values.shape[:-1], len(self.counts)))
        with_empty[..., self.counts > 0] = totals
        return with_empty
