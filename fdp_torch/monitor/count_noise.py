"""Charging the noisy count of adaptive clipping together with the gradient.

The count of unclipped records and the gradient come from the same batch. So they are one Gaussian
step, whose σ⁻² is the sum of theirs (Andrew et al., arXiv 1905.03871, Theorem 1). Step records go
in, and out comes the count's term of that sum.

Opacus releases (count + noise) / n for a batch of n. If the share p of the others is unclipped, a
further record moves the count by p or 1 - p in effect. The theorem's sensitivity of ½ is thus the
least that it can be, and 1 is the most. A run is charged for ½, and `results.arithmetic` says what
the rest may cost.
"""

import math
from collections.abc import Iterator

import numpy as np
from scipy.special import chdtri

from fdp_torch.accounting.measured import Measurement
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.evidence import Suspect
from fdp_torch.results.findings import Finding
from fdp_torch.storage.stateful import Stateful

_SENSITIVITY = 0.5
# Keeps a count with no noise at all from dividing by 0.
_LEAST_NOISE = 1e-9
# On so many values, half of the noise is refuted 99 times in 100 at a level of 1e-4.
_ENOUGH_VALUES = 50
_REMEDY = (
    "Give the count noise of unclipped_num_std, and account for the σ whose σ⁻² is the gradient's "
    "plus (2·unclipped_num_std)⁻², as Opacus 1.6 does."
)


class CountNoise(Stateful):
    """Adds up what each step states of its count's noise, and the noise that was seen."""

    _saved = ("_stated", "_seen")

    def __init__(self) -> None:
        # Each is a sum and its number of terms: of the count's μ² in units of the accounted σ⁻²,
        # and of its squared noise in units of the stated variance.
        self._stated = np.zeros(2)
        self._seen = np.zeros(2)

    def observe(self, record: StepRecord) -> None:
        """Take a step whose gradient's noise is measured too, whether or not it has a count."""
        count = record.count
        if count is None:
            self._stated += (0, 1)
            return
        std = max(count.std, _LEAST_NOISE)
        self._stated += ((record.noise_multiplier * _SENSITIVITY / std) ** 2, 1)
        if count.noise is not None and math.isfinite(count.noise):
            self._seen += ((count.noise / std) ** 2, 1)

    @property
    def is_released(self) -> bool:
        return bool(self._stated[0])

    @property
    def is_measured(self) -> bool:
        """Whether enough of its noise was seen to have refuted the stated scale."""
        return bool(self._seen[1] >= _ENOUGH_VALUES)

    def mu_squared(self, level: float) -> tuple[float, float]:
        """A step's mean μ² from the count, in units of the accounted σ⁻², and the least it can be.

        The stated noise stands unless what was seen refutes it, which is wrong at ``level``.
        """
        stated = float(self._stated[0] / self._stated[1])
        squares, values = self._seen.tolist()
        if not values:
            return stated, stated
        squares = max(squares, _LEAST_NOISE**2)
        least_variance = squares / chdtri(values, level / 2)
        most_variance = squares / chdtri(values, 1 - level / 2)
        if least_variance <= 1 <= most_variance:
            return stated, stated
        return stated * values / squares, float(stated / most_variance)


def uncharged_count(measured: Measurement, accounted: float, step: int) -> Iterator[Suspect]:
    """The cause to name for a broken promise, if the count lowers σ below the ``accounted`` one."""
    if not measured.parts:
        return
    gradient, count = measured.parts
    joint, _, _ = measured.run.history[-1]
    if joint < accounted <= gradient.noise_multiplier * measured.noise_slack:
        message = (
            f"the run is accounted at σ = {accounted:.3g}, but adaptive clipping also releases a "
            f"noisy count of the same batch (σ = {count.noise_multiplier:.3g}), and with the "
            f"gradient that makes σ = {joint:.3g}"
        )
        yield Suspect(Finding("accounting", step, message, remedy=_REMEDY))
