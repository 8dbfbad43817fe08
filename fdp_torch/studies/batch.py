"""Trials whose scores the user has drawn already."""

import hashlib
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdp_torch.errors import InputError
from fdp_torch.runtime.seeding import seeded_generator
from fdp_torch.studies.sampling import Mechanism, Pairs, Stream


def as_tensor(values: Any, name: str) -> Tensor:
    """A tensor as it is, on its device; an array or a list as float64."""
    if isinstance(values, Tensor):
        return values.detach()
    try:
        return torch.from_numpy(np.array(values, dtype=np.float64))
    except (TypeError, ValueError, OverflowError, RuntimeError):
        raise InputError(f"{name} must be numbers, as a tensor, an array or a list") from None


class Batch(Mechanism):
    """Trial K audits row K of two tensors [audits, pairs].

    Each row is read in a random order of its own, since a sorted one would invalidate the test.
    """

    name = "batch"

    def __init__(self, in_scores: Tensor, out_scores: Tensor) -> None:
        self._sides = in_scores, out_scores
        if any(side.ndim != 2 for side in self._sides) or len(in_scores) != len(out_scores):
            raise InputError(
                "in_scores and out_scores must be [audits, pairs] with as many audits, or both "
                f"flat, not {tuple(in_scores.shape)} and {tuple(out_scores.shape)}"
            )
        if not (in_scores.numel() and out_scores.numel()):
            raise InputError("too few scores: a side of the batch is empty")
        digest = hashlib.sha256()
        for name, side in zip(("in_scores", "out_scores"), self._sides, strict=True):
            values = side.cpu().double()
            if bad := int((~values.isfinite()).sum()):
                raise InputError(f"{name} must be finite, but {bad:,} are NaN or infinite")
            digest.update(values.contiguous().numpy().data)
        self._digest = digest.hexdigest()[:12]

    @property
    def audits(self) -> int:
        return len(self._sides[0])

    def most_pairs(self) -> int:
        return min(side.shape[1] for side in self._sides)

    def stream(self, trials: range, pairs: int, seed: int, device: torch.device) -> Stream:
        generators = [seeded_generator(seed, "batch", trial) for trial in trials]

        def shuffled(side: Tensor) -> Tensor:
            orders = [torch.randperm(side.shape[1], generator=each)[:pairs] for each in generators]
            # Moved first, since not every device has float64.
            rows = side[trials.start : trials.stop].to(device).double()
            return rows.gather(1, torch.stack(orders).to(device))

        inside, outside = map(shuffled, self._sides)

        def draw(rows: Tensor, segment: range) -> Pairs:
            place = rows.to(device), slice(segment.start, segment.stop)
            return inside[place], outside[place]

        return draw

    def to_dict(self) -> dict[str, Any]:
        return {
            "name": self.name,
            "audits": self.audits,
            "pairs": self.most_pairs(),
            "digest": self._digest,
        }
