"""Work on batches whose first dimension is the row, in the way that suits the device."""

from collections.abc import Callable
from functools import lru_cache

import numpy as np
import torch
from torch import Tensor

# Beyond this many values, temporaries leave the cache and come as fresh pages, at thrice the cost.
_CPU_PIECE = 2**16
_KEPT_WHOLE = 100


def in_pieces(work: Callable[..., Tensor], values: Tensor, *per_row: Tensor) -> Tensor:
    """``work(values, *per_row)``, which treats each row on its own; on the CPU a few at a time."""
    size = max(1, _CPU_PIECE * len(values) // max(1, values.numel()))
    if not values.is_cpu or size >= len(values):
        return work(values, *per_row)
    result = None
    for start in range(0, len(values), size):
        piece = work(*(tensor[start : start + size] for tensor in (values, *per_row)))
        if result is None:
            result = piece.new_empty(len(values), *piece.shape[1:])
        result[start : start + size] = piece
    assert result is not None
    return result


def sort_rows(values: Tensor) -> Tensor:
    """Sort along the last dimension. On the CPU, NumPy's SIMD sort is many times faster."""
    if values.is_cpu:
        return torch.from_numpy(np.sort(values.numpy(), axis=-1))
    return values.sort(dim=-1).values


class SortedScores:
    """Both sides of growing rows in order, [rows, side, n]. The CPU sorts only what is new."""

    def __init__(self) -> None:
        self._ordered: Tensor | None = None

    def fresh(self, in_scores: Tensor, out_scores: Tensor) -> Tensor:
        """In order, what scores [rows, n] hold beyond those that were added before."""
        known = 0 if self._ordered is None else self._ordered.shape[2]
        fresh = torch.stack([in_scores[:, known:], out_scores[:, known:]], dim=1)
        if not fresh.is_cpu:
            return sort_rows(fresh)
        fresh.numpy().sort()
        return fresh

    def add(self, fresh: Tensor) -> Tensor:
        """All scores in order, with the `fresh` ones."""
        if self._ordered is None:
            self._ordered = fresh
        elif fresh.is_cpu:
            self._ordered = torch.cat([self._ordered, fresh], dim=2)
            # The stable sort finds the two sorted runs, and merges them in one pass.
            self._ordered.numpy().sort(kind="stable")
        else:
            self._ordered = sort_rows(torch.cat([self._ordered, fresh], dim=2))
        return self._ordered

    def keep(self, rows: Tensor) -> None:
        if self._ordered is not None and len(rows) < len(self._ordered):
            self._ordered = self._ordered[rows]


def summary(ordered: Tensor) -> tuple[Tensor, Tensor]:
    """Some 3√n of sorted scores [..., n], and for how many [that many] each of them stands.

    Each stands for a run of its neighbours, about as long as the standard error of its rank. So
    the tails are kept whole.
    """
    middles, sizes = _runs(ordered.shape[-1], ordered.device)
    return ordered.index_select(-1, middles), sizes


@lru_cache(maxsize=256)
@torch.inference_mode(False)
def _runs(count: int, device: torch.device) -> tuple[Tensor, Tensor]:
    angles = np.linspace(0, np.pi, int(3 * count**0.5))
    ends = np.unique(np.rint(count * (1 - np.cos(angles)) / 2)).astype(np.int64)
    ends = ends if count > _KEPT_WHOLE else np.arange(count + 1)
    middles = (ends[:-1] + ends[1:]) // 2
    sizes = np.diff(ends).astype(np.float64)
    return torch.from_numpy(middles).to(device), torch.from_numpy(sizes).to(device)
