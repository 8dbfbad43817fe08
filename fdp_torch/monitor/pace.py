"""How closely each step is read. After 40 clean steps, most get only a spot check."""

import numpy as np

from fdp_torch.monitor.coordinates import PERIOD
from fdp_torch.monitor.record import OPENING, StepRecord, is_thorough
from fdp_torch.monitor.wealth import Array
from fdp_torch.storage.stateful import Stateful

# In nats: sound noise is this surprising with a chance below 2·exp(-surprise).
_ODD, _ALARMING = 11.0, 45.0
_MOST_BARE = 8


def _surprise(sums: Array, slack: float) -> tuple[Array, Array]:
    """For each tensor, that of noise which is too small, off centre or aligned; and too large.

    ``sums`` [..., 5, tensors] are the count, Σn², Σn, Σnc and Σc² of noise n and clipped sum c.
    """
    count, squares, total, product, clipped = sums.swapaxes(0, -2)
    # A generator gives an exact 0 now and then, which must not be infinitely surprising.
    variance = squares / count + 1e-12
    scale = count * (variance - 1 - np.log(variance)) * (np.abs(variance - 1) > 2 * slack)
    direction = np.fmax(total**2, product**2 * count / clipped) / squares
    return np.fmax(direction, scale * (variance < 1)) / 2, scale / 2


class Pace(Stateful):
    """Decides from earlier steps alone, so that every test keeps its level.

    A spot check holds the canaries and the first entries of each tensor. If it looks odd, alone or
    added to the last ones, the next steps are read in full.
    """

    _saved = ("_full_until", "_recent", "_is_alarmed")

    def __init__(self) -> None:
        self._full_until, self._is_alarmed = 0, False
        self._recent = np.zeros((5, 0))

    def allows_spot_check(self, step: int, setup: int) -> bool:
        # A thorough step is compared with the one before it.
        is_due = is_thorough(step, setup) or is_thorough(step + 1, setup)
        is_early = step < setup + OPENING or step <= self._full_until
        return not (is_due or is_early or self._is_alarmed)

    def read_on_in_full(self, step: int) -> None:
        self._full_until = step + PERIOD

    def is_alarming(self, spot_check: StepRecord) -> bool:
        """Whether chance cannot explain it. All checks then judge it, and no spot check follows."""
        noise, clipped = spot_check.noise, spot_check.clipped
        if noise is None or clipped is None:
            self.read_on_in_full(spot_check.step)
            return False
        noise, coordinates = noise / spot_check.scale, spot_check.coordinates
        terms = np.array([noise * noise, noise, noise * clipped, clipped * clipped])
        sums = (
            np.vstack([coordinates.counts, coordinates.total_by_tensor(terms)]) * spot_check.present
        )
        is_stale = spot_check.step % PERIOD == 1 or self._recent.shape != sums.shape
        self._recent = sums if is_stale else self._recent + sums
        harmful, too_large = _surprise(np.array([sums, self._recent]), spot_check.noise_tolerance)
        bare = sums[0].sum() - np.count_nonzero(noise)
        is_changed = spot_check.applied is not None and spot_check.actual_divisor is None
        if is_changed or bare > 1 or (np.fmax(harmful, too_large) > _ODD).any():
            self.read_on_in_full(spot_check.step)
            self._recent = self._recent[:, :0]
            # Lower precision rounds some noise away.
            is_bare = bare > _MOST_BARE and spot_check.precision < 1e-6
            self._is_alarmed = bool(is_bare or (harmful[0] > _ALARMING).any())
        return self._is_alarmed
