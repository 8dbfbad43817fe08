"""Charging the noisy count of adaptive clipping together with the gradient.

The count of unclipped records and the gradient come from the same batch. So they are one Gaussian
step, whose σ⁻² is the sum of theirs (Andrew et al., arXiv 1905.03871, Theorem 1). Step records go
in, and out comes the count's term of that sum.

Opacus releases (count + noise) / n for a batch of n. If the share p of the others is unclipped, a
further record moves the count by p or 1 - p in effect. The theorem's sensitivity of ½ is thus the
least that it can be, and 1 is the most. A run is charged for ½, and `beyond_the_theorem` says what
the rest may cost.
"""

import math
from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from scipy.special import chdtri

from fdp_torch.accounting.ledger import Release
from fdp_torch.accounting.measured import Measurement
from fdp_torch.claims import Claim
from fdp_torch.claims.promise import Neighbours
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.arithmetic import Standing, standing_of
from fdp_torch.results.evidence import Suspect
from fdp_torch.results.findings import Finding, Remark, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.storage.stateful import Stateful

_SENSITIVITY = 0.5
_MOST_SENSITIVITY = 1.0
# Keeps a count with no noise at all from dividing by 0.
_LEAST_NOISE = 1e-9
# On so many values, half of the noise is refuted 99 times in 100 at a level of 1e-4.
_ENOUGH_VALUES = 50
# The factors by which the sensitivity of 1 may raise a step's μ. The first is within what
# accountants differ by. Beyond the second a pass would mislead. Both are held from both sides by
# test_a_count_that_is_too_exact_for_the_worst_case_is_no_pass.
_NEGLIGIBLE_RISE = 1.005
_TOLERABLE_RISE = 1.1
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


def beyond_the_theorem(
    measured: Measurement, claim: Claim | None, neighbours: Neighbours, delta: float
) -> Iterator[Remark | Untested]:
    """What to say unless the ``claim`` is known to hold at the count's largest sensitivity too."""
    if not measured.parts:
        return
    gradient, count = (max(part.noise_multiplier, _LEAST_NOISE) ** -2 for part in measured.parts)
    at_most = count * (_MOST_SENSITIVITY / _SENSITIVITY) ** 2
    rise = math.sqrt((gradient + at_most) / (gradient + count))
    if rise <= _NEGLIGIBLE_RISE:
        return
    worst = Release(measured=replace(measured, run=measured.run.with_sensitivity(rise)))
    if claim is not None and standing_of(claim, neighbours, [worst], delta) is Standing.KEPT:
        return
    text = (
        "adaptive clipping is accounted as if half of each batch were clipped; where nearly all or "
        "none of it is, a record moves the noisy count twice as far, as if σ were "
        f"{1 - 1 / rise:.1%} smaller"
    )
    if rise <= _TOLERABLE_RISE:
        yield Remark("adaptive_count", f"{text[0].upper()}{text[1:]}.", warning=True)
    else:
        remedy = "give the count more noise, by unclipped_num_std or by larger batches"
        yield Untested("promise", Gap.failed(f"{text}; {remedy}", Code.UNSETTLED))
