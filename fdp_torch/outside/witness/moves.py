"""From a step's change of the weights to each row's *move*.

A move is how far a row went in its record's direction, less what earlier steps predict, in
deviations of the step's noise. So the learning rate, the clipping norm, momentum and weight decay
all drop out, and under DP-SGD a move is N(1/σ, 1) if the record was drawn and N(0, 1) if not.

Each half of a row's columns gets a move of its own, a *half move*. The two have the same signal and
independent noise, so one can check what the other suggests.
"""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdp_torch.mechanism.predictor import NoisePredictor
from fdp_torch.outside.witness.rows import COLUMNS, WitnessRows

Array = NDArray[np.float64]

# Noise is repeated if earlier steps predict all but this share of its variance. Rounding to
# float32 leaves about 1e-12, and momentum of 0.999 leaves 2e-3.
_REPEATED_SHARE = 1e-6
# The least deviation, as a share of the update. It keeps moves finite where there is no noise.
_LEAST_DEVIATION = 1e-9
# The standard errors by which the idle rows' moves must differ from variance 1. If the entries of
# a row are independent, that has a chance below 2e-9.
_MIXED_ERRORS = 6.0
# If a row's mean is removed altogether, its moves are rounding errors and must stay small.
_LEAST_IDLE_VARIANCE = 0.01


def whole_moves(half_moves: Array) -> Array:
    """The moves [...] for half moves [..., 2]."""
    return half_moves.sum(axis=-1) / 2**0.5


@dataclass(frozen=True)
class ColumnMixing:
    """What is left in the idle rows if an optimizer smooths or projects the noised gradient.

    Attributes:
        deviation: that of their moves, which would otherwise be 1.
        half_covariance: that of their two half moves, which would otherwise be 0.
    """

    deviation: float
    half_covariance: float


class MoveFilter:
    """Turns each update into half moves, by a filter that is fitted on the idle rows.

    Attributes:
        repeated_steps: how many steps had noise that followed from that of earlier ones.
    """

    def __init__(self, rows: WitnessRows) -> None:
        self._rows = rows
        self._predictor = NoisePredictor(rows.idle_entries, rows.idle_entries + 2 * len(rows))
        self.repeated_steps = 0
        # For each step with fresh noise, means over the idle rows.
        self._idle_variances: list[float] = []
        self._idle_covariances: list[float] = []

    @property
    def is_noise_correlated(self) -> bool:
        """Whether earlier updates predict later noise, as momentum also makes them."""
        return self._predictor.is_correlated

    def half_moves(self, update: Array) -> Array:
        """The half moves [rows, 2] for the next step's change of the weights [rows, columns]."""
        noise = update[self._rows.idle].ravel()
        halves = update.reshape(len(update), 2, -1).sum(axis=2) / (COLUMNS / 2) ** 0.5
        innovation, variance = self._predictor.whiten(np.concatenate([noise, halves.ravel()]))
        deviation = max(variance**0.5, _LEAST_DEVIATION * np.abs(update).max())
        half_moves = innovation[len(noise) :].reshape(-1, 2) / deviation

        if variance < _REPEATED_SHARE * np.mean(noise**2):
            self.repeated_steps += 1
        elif variance > 0:
            idle = half_moves[self._rows.idle]
            self._idle_variances.append(float(np.mean(idle.sum(axis=1) ** 2)) / 2)
            self._idle_covariances.append(float(np.mean(idle.prod(axis=1))))
        return half_moves

    def column_mixing(self) -> ColumnMixing | None:
        """None if the noise in a row's entries has looked independent so far."""
        if not self._idle_variances:
            return None
        variance = float(np.mean(self._idle_variances))
        samples = len(self._idle_variances) * self._rows.idle_entries // COLUMNS
        if abs(variance - 1) < _MIXED_ERRORS * (2 / samples) ** 0.5:
            return None
        deviation = max(variance, _LEAST_IDLE_VARIANCE) ** 0.5
        return ColumnMixing(deviation, float(np.mean(self._idle_covariances)))
