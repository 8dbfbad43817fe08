"""Canaries that take part exactly when a real record, or a real user, does."""

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp
from scipy.stats import chi2

from fdp_torch.accounting.correlated import MOST_BINS, CorrelatedNoise
from fdp_torch.mechanism.predictor import NoisePredictor
from fdp_torch.storage.stateful import Stateful

Array = NDArray[np.float64]

# The worst of many fits is too large by its own error, so a share of them is passed over.
_WORST = 0.98


class VirtualCanaries(Stateful):
    """Each has a coordinate's noise and the pattern of one unit, and is never injected.

    Its ``sign`` is 1 for a member, and 0 or -1 for the other world.

    Attributes:
        steps: how many it has seen.
    """

    _saved = (
        "predictor",
        "steps",
        "_noise",
        "_energy",
        "_times",
        "_blind",
        "_bins",
        "_gram",
        "_by_bin",
    )

    def __init__(self, fit: int, sign: Array) -> None:
        count = len(sign)
        self._fit, self._count, self._sign = fit, count, sign
        self.predictor, self.steps = NoisePredictor(fit, fit + 2 * count), 0
        # Each canary's pᵀΣ⁻¹n, pᵀΣ⁻¹p and pᵀp.
        self._noise, self._energy, self._times = np.zeros((3, count))
        self._blind = np.zeros(len(sign))
        # One canary from each bin, and their products with each other and with all the noise.
        self._bins: list[int] = []
        self._gram, self._by_bin = np.zeros((0, 0)), np.zeros((0, len(sign)))

    def observe(
        self, noise: Array, pattern: Array, rate: float, *, live: float, may_be_cyclic: bool
    ) -> Array:
        """Take the noise [fit + count] in units of C, and how many records each canary brings.

        ``live`` is the share of the fitted coordinates that train. Returns the noise's fresh part.
        """
        fresh, variance = self.predictor.whiten(np.concatenate([noise, pattern]))
        # The floor keeps the scores finite where the noise is known in advance.
        deviation = max((variance / live) ** 0.5, 1e-6)
        fresh_noise, signal = fresh[self._fit :].reshape(2, self._count) / deviation
        self._note_bins(pattern, may_be_cyclic=may_be_cyclic)
        self._noise += signal * fresh_noise
        self._energy += signal**2
        self._times += pattern**2
        seen = fresh_noise + self._sign * signal
        self._blind += self._by_coins(seen, 1 / deviation, rate)
        if self._sign.min() < 0:
            self._blind -= self._by_coins(-seen, 1 / deviation, rate)
        self._gram += np.outer(signal[self._bins], signal[self._bins])
        self._by_bin += np.outer(signal[self._bins], fresh_noise)
        self.steps += 1
        return np.asarray(fresh[: self._fit + self._count], dtype=np.float64)

    @staticmethod
    def _by_coins(seen: Array, shift: float, rate: float) -> Array:
        """A step's log-likelihood ratio, if the canary joined it by a coin."""
        rate = min(max(rate, 1e-9), 1 - 1e-9)
        return np.logaddexp(shift * seen - shift**2 / 2 + np.log(rate), np.log1p(-rate))

    def _note_bins(self, pattern: Array, *, may_be_cyclic: bool) -> None:
        if not may_be_cyclic:
            self._bins, self._gram, self._by_bin = [], self._gram[:0, :0], self._by_bin[:0]
        elif (
            len(new := np.flatnonzero((pattern > 0) & (self._times == 0)))
            and self.steps < MOST_BINS
        ):
            self._bins = [*self._bins, int(new[0])]
            self._gram, self._by_bin = (
                np.pad(self._gram, (0, 1)),
                np.pad(self._by_bin, [(0, 1), (0, 0)]),
            )

    @property
    def has_taken_part(self) -> bool:
        return bool(self._times.any())

    def informed_scores(self) -> Array:
        """The log-likelihood ratios of an attacker who knows when each canary would take part."""
        middle = (self._sign.max() + self._sign.min()) / 2
        noise, energy, of_bins = self._noise, self._energy, np.diag(self._gram)
        if of_bins.max(initial=0) > energy.mean():
            # Every canary can then be given the pattern of the most exposed bin.
            noise, energy = self._by_bin[of_bins.argmax()], of_bins.max()
        return noise + (self._sign - middle) * energy

    def blind_scores(self, *, has_bins: bool) -> Array:
        """Those of one who does not, mixed over the bins or over each step's coin."""
        if not (has_bins and self._bins):
            return self._blind.copy()
        half = np.diag(self._gram)[:, None] / 2
        own = np.random.default_rng(0).integers(len(half), size=self._count)
        seen = self._by_bin + self._sign * self._gram[:, own]
        ratio = logsumexp(seen - half, axis=0)
        return ratio - logsumexp(-seen - half, axis=0) if self._sign.min() < 0 else ratio

    def exposure(self, level: float) -> CorrelatedNoise | None:
        """None if no canary has taken part. The slack is too small with a chance of ``level``."""
        if not (took_part := self._times > 0).any():
            return None
        energy, count = self._energy[took_part], int(took_part.sum())
        # The fit has not seen these coordinates, so their scores show its true error.
        spread = max(float(np.mean(self._noise[took_part] ** 2 / energy)), 1e-12)
        return CorrelatedNoise(
            worst_mu=float(np.quantile(energy, _WORST) / spread) ** 0.5,
            single_mu=float(np.quantile(energy / self._times[took_part], _WORST) / spread) ** 0.5,
            slack=float(count / chi2.ppf(level, count)) ** 0.5 * (1 + self._fit**-0.5),
            gram=self._gram / spread if self._bins else None,
        )
