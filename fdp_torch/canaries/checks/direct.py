"""The direct checks that need no framework, as one part of the monitor."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fdp_torch.canaries.checks.applied import AppliedCheck
from fdp_torch.canaries.checks.noise import NoiseChecks, noise_moments
from fdp_torch.canaries.checks.reuse import ReuseChecks, noise_signs, sign_positions
from fdp_torch.canaries.checks.sampling import SamplingChecks
from fdp_torch.canaries.evidence import Array
from fdp_torch.canaries.findings import Journal
from fdp_torch.canaries.state import Stateful


class NoiseSample(NamedTuple):
    """What is kept of a step's noise."""

    moments: Array
    signs: Array


class DirectChecks(Stateful):
    _saved = ("noise", "reuse", "sampling", "applied")

    def __init__(
        self,
        shapes: Sequence[torch.Size],
        device: torch.device,
        processes: int,
        budget: dict[str, float],
        journal: Journal,
    ) -> None:
        self._sizes = [shape.numel() for shape in shapes]
        self._positions = sign_positions(shapes, device)
        self.noise = NoiseChecks(len(shapes), budget, journal)
        self.reuse = ReuseChecks(len(shapes), budget, journal)
        self.sampling = SamplingChecks(processes, budget, journal)
        self.applied = AppliedCheck(journal)

    def sample_noise(self, noise: Tensor, clipped: Tensor, raw: Tensor) -> NoiseSample | None:
        """Reduce flat vectors; None if the noise is not finite."""
        moments = noise_moments(noise, clipped, raw, self._sizes)
        if not np.isfinite(moments[:, 0]).all():
            return None
        return NoiseSample(moments, noise_signs(noise, self._positions))

    def test_noise(
        self, sample: NoiseSample, counts: Array, scale: float, names: Sequence[str]
    ) -> None:
        # Reuse first: it is the cause when it also disturbs the mean or the scale.
        self.reuse.observe(sample.signs, names)
        self.noise.observe(sample.moments, counts, scale, names)
