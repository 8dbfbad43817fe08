"""Trials drawn from stored scores."""

import copy
import hashlib
from typing import Any

import torch
from torch import Tensor

from fdp_torch.claims import Claim
from fdp_torch.errors import InputError
from fdp_torch.runtime.seeding import seeded_generator
from fdp_torch.sequential.classifiers import sort_rows
from fdp_torch.sequential.scores import as_scores
from fdp_torch.studies.sampling import Pairs, Simulated, Stream

# Trials of this many times the stored scores get no warning.
_MOST_REUSE = 1.1


class Resample(Simulated):
    """Each trial draws from the two sides: a permutation of its own, or with replacement.

    That measures how much audits of these scores vary. It is no new evidence about their source.
    """

    name = "resample"

    def __init__(
        self, in_scores: Any, out_scores: Any, *, replace: bool = False, claim: Claim | None = None
    ) -> None:
        if not isinstance(replace, bool):
            raise InputError(f"mechanism.replace must be true or false, not {replace!r}")
        # Sorted, so that a study depends on the values alone.
        self._sides = [
            sort_rows(as_scores(values, name).cpu())
            for values, name in ((in_scores, "in_scores"), (out_scores, "out_scores"))
        ]
        self._replace = replace
        self._claim = claim
        self._was_asked_to_replace = replace
        self._stored = min(len(side) for side in self._sides)
        if self._stored < 2:
            raise InputError("too few scores: resampling needs at least 2 a side")

    def sample(self, shape: tuple[int, ...], generator: torch.Generator) -> Pairs:
        device = generator.device
        self._sides = [side.to(device) for side in self._sides]
        inside, outside = (
            side[torch.randint(len(side), shape, generator=generator, device=device)]
            for side in self._sides
        )
        return inside, outside

    def stream(self, trials: range, pairs: int, seed: int, device: torch.device) -> Stream:
        if self._replace:
            return super().stream(trials, pairs, seed, device)
        shuffled = torch.empty(2, len(trials), pairs, dtype=torch.float64)
        for row, trial in enumerate(trials):
            generator = seeded_generator(seed, "permutation", trial)
            for target, side in zip(shuffled, self._sides, strict=True):
                target[row] = side[torch.randperm(len(side), generator=generator)[:pairs]]
        shuffled = shuffled.to(device)

        def draw(rows: Tensor, segment: range) -> Pairs:
            inside, outside = shuffled[:, rows.to(device), segment.start : segment.stop]
            return inside, outside

        return draw

    def own_claim(self) -> Claim | None:
        return self._claim

    def most_pairs(self) -> int | None:
        return None if self._replace else self._stored

    def without_repeats(self) -> "Resample":
        changed = copy.copy(self)
        changed._replace = False
        return changed

    def warnings(self, pairs: int) -> list[str]:
        if self._was_asked_to_replace and not self._replace:
            return [
                "Each trial drew a score at most once, in spite of mechanism.replace=true. Your "
                "classifier could recognise a score that comes again, and reject a true claim."
            ]
        if pairs <= _MOST_REUSE * self._stored:
            return []
        return [
            f"Trials draw up to {pairs:,} pairs from only {self._stored:,} scores a side, so they "
            "can reject a true claim on the chance features of these scores. "
            "mechanism.replace=false uses each score once."
        ]

    def to_dict(self) -> dict[str, Any]:
        digest = hashlib.sha256(torch.cat(self._sides).cpu().numpy().tobytes()).hexdigest()
        return {
            "name": self.name,
            "replace": self._replace,
            "in_scores": len(self._sides[0]),
            "out_scores": len(self._sides[1]),
            "digest": digest[:12],
        }
