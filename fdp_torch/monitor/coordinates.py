"""The bounded sample of coordinates at which the monitor reads a model, however large it is."""

import itertools
import math
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from numpy.typing import NDArray

from fdp_torch.runtime.seeding import derive_seed

Indices = NDArray[np.int64]

SIGN_WIDTH = 256
# A model up to the first size is read whole. Of a larger one, about the second is sampled.
_WHOLE_MODEL, _SAMPLED, _LEAST_EACH = 2**17, 2**15, 256
# Entries are taken in runs of this length, which share a cache line.
_RUN = 8
# The sample moves on after so many steps, so that in time it visits the whole model. It is prime,
# so that what is done once a period does not keep missing a fault that comes round as well.
PERIOD = 17
# A spot check takes the first entries of each tensor: at most so many each, about so many in all.
_HEAD, _ALL_HEADS = 128, 4096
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


def sign_positions(shape: Sequence[int]) -> Indices:
    """Flat positions [5, SIGN_WIDTH] whose noise is compared; -1 where there are too few.

    They are a tensor's first entries, which one random stream for all tensors would repeat; and
    the two halves of pairs in adjacent rows and columns, which a broadcast would repeat.
    """
    table, size = np.full((5, SIGN_WIDTH), -1), math.prod(shape)
    table[0, : min(size, SIGN_WIDTH)] = np.arange(min(size, SIGN_WIDTH))
    rows = shape[0] if len(shape) > 1 and size else 1
    across = size // rows
    pair = np.arange(min(rows // 2 * across, SIGN_WIDTH))
    upper, left = pair + pair // max(across, 1) * across, 2 * np.arange(min(size // 2, SIGN_WIDTH))
    table[1:3, : len(upper)] = upper, upper + across
    table[3:5, : len(left)] = left, left + 1
    return table


def _quota(sizes: Sequence[int]) -> int:
    """How many random entries a tensor may give. What small tensors leave goes to the others."""
    if sum(sizes) <= _WHOLE_MODEL:
        return _WHOLE_MODEL
    left, share = _SAMPLED, 0
    for taken, size in enumerate(sorted(sizes)):
        if size > (share := left // (len(sizes) - taken)):
            break
        left -= size
    return max(_LEAST_EACH, share // _RUN * _RUN)


class Coordinates:
    """Which entries of each tensor are read, and where they stand in the joined sample.

    A small tensor is read whole. A large one gives its canaries, the entries whose signs are
    compared, and a random choice of the rest. No entry is read twice. For a spot check, each tensor
    gives only its canaries and its first entries.

    Attributes:
        counts: the entries [tensors] that each tensor gives.
        edges: where each tensor begins in the sample, and the sample's length.
        canary_at: the canaries' places in the sample.
        canary_tensor: the tensor that each lies in.
        spare_at: the places of the ``spare`` entries, which are read at every step too.
        sign_at: the places [5, tensors, SIGN_WIDTH] of `sign_positions`, or -1.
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
        self._seed, self._quota = seed, 0 if is_spot_check else _quota(self.sizes)
        starts = np.r_[0, np.cumsum(self.sizes)]
        self.canary_tensor = np.searchsorted(starts, canaries, side="right") - 1
        self._fixed: list[Indices | None] = []
        edges, canary_at, spare_at, sign_at = [0], [], [], []
        head = min(_HEAD, max(16, _ALL_HEADS // len(shapes)))
        spare = canaries[:0] if spare is None else spare
        for tensor, (shape, size) in enumerate(zip(self.shapes, self.sizes, strict=True)):
            own = canaries[self.canary_tensor == tensor] - starts[tensor]
            signs = sign_positions(shape)
            if is_spot_check:
                signs[1:] = signs[0, head:] = -1
            more = spare[(spare >= starts[tensor]) & (spare < starts[tensor + 1])] - starts[tensor]
            fixed = np.union1d(np.r_[own, more], signs[signs >= 0])
            whole = size <= len(fixed) + (2 * head if is_spot_check else self._quota)
            self._fixed.append(None if whole else fixed)
            order = np.arange(size) if whole else fixed
            canary_at.append(edges[-1] + np.searchsorted(order, own))
            spare_at.append(edges[-1] + np.searchsorted(order, more))
            sign_at.append(np.where(signs >= 0, edges[-1] + np.searchsorted(order, signs), -1))
            edges.append(edges[-1] + (size if whole else len(fixed) + self._quota))
        self.edges, self.counts = np.array(edges), np.diff(edges)
        self.canary_at, self.sign_at = np.concatenate(canary_at), np.stack(sign_at, axis=1)
        self.spare_at, heads = np.concatenate(spare_at), self.sign_at[0].T
        self.heads_at = heads[heads >= 0]
        self.parts = [slice(*ends) for ends in itertools.pairwise(edges)]
        self.is_whole = all(fixed is None for fixed in self._fixed)
        self._starts = self.edges[:-1][self.counts > 0]
        self._drawn: tuple[int, list[Indices | None]] = (0 if is_spot_check else -1, self._fixed)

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
        return 0 if self.is_whole or self.is_spot_check else (step - 1) // PERIOD

    def entries(self, step: int) -> list[Indices | None]:
        """Each tensor's flat indices at this step; None for a tensor that is read whole."""
        number = self.draw_number(step)
        if self._drawn[0] != number:
            random = np.random.default_rng(derive_seed(self._seed, "coordinates", number))
            pairs = zip(self._fixed, self.sizes, strict=True)
            self._drawn = number, [f if f is None else self._fill(f, n, random) for f, n in pairs]
        return self._drawn[1]

    def _fill(self, fixed: Indices, size: int, random: np.random.Generator) -> Indices:
        # One run from each of equal stretches: distinct, spread out and sorted at no cost.
        runs = self._quota // _RUN
        ends = np.arange(runs + 1) * (size - len(fixed)) // runs
        free = (random.integers(ends[:-1], ends[1:] - _RUN + 1)[:, None] + np.arange(_RUN)).ravel()
        return np.r_[fixed, free + np.searchsorted(fixed - np.arange(len(fixed)), free, "right")]

    def total_by_tensor(self, values: NDArray[np.generic]) -> NDArray[np.float64]:
        """The sums [..., tensors] of sampled ``values`` [..., entries]."""
        totals = np.add.reduceat(values, self._starts, axis=-1, dtype=np.float64)
        if len(self._starts) == len(self.counts):
            return totals
        with_empty = np.zeros((*values.shape[:-1], len(self.counts)))
        with_empty[..., self.counts > 0] = totals
        return with_empty
