"""Canaries for mechanisms other than DP-SGD, which are worked out and never added to the model.

A virtual canary borrows the real noise of one coordinate, and takes part exactly when one real
record or user does. So it meets the run's own sampler and the run's own correlation of noise,
without a model of either.

Each step brings that noise n and each canary's participation p. Both are whitened, and their
products are summed. Out come the canaries' scores, and the μ = √(pᵀΣ⁻¹p) that the noise allows.
"""

import numpy as np
from numpy.typing import NDArray
from scipy.special import logsumexp
from scipy.stats import chi2

from fdp_torch.accounting.correlated import MOST_BINS, CorrelatedNoise
from fdp_torch.mechanism.predictor import NoisePredictor
from fdp_torch.storage.stateful import Stateful

Array = NDArray[np.float64]

# The quantile that stands for the largest μ, since the largest of many estimates is too large by
# its own error. Held from both sides by test_the_measured_mu_is_that_of_the_dense_covariance.
_WORST_QUANTILE = 0.98
# Floors that keep the scores finite where the noise is known in advance, or a rate is 0 or 1.
_LEAST_DEVIATION = 1e-6
_LEAST_CHANCE = 1e-9


def _sampled_log_ratio(values: Array, shift: float, rate: float) -> Array:
    """The log-likelihood ratio of N(shift, 1) with the chance ``rate``, against N(0, 1)."""
    rate = min(max(rate, _LEAST_CHANCE), 1 - _LEAST_CHANCE)
    return np.logaddexp(shift * values - shift**2 / 2 + np.log(rate), np.log1p(-rate))


class VirtualCanaries(Stateful):
    """Sums what each canary's score needs.

    Args:
        noise_entries: how many further coordinates are read, only to fit the noise's predictor.
        signs: each canary's gradient [canaries] in units of C. It is 1 for a member. For the
            others it is 0 if a record is removed, and -1 if it is replaced.

    Attributes:
        predictor: the filter that whitens the noise.
        steps: how many steps were observed.
    """

    _saved = (
        "predictor",
        "steps",
        ("_noise_products", "noise"),
        ("_mu_squared", "energy"),
        ("_draws_squared", "times"),
        ("_blind_scores", "blind"),
        ("_bin_canaries", "bins"),
        ("_bin_gram", "gram"),
        ("_bin_noise_products", "by_bin"),
    )

    def __init__(self, noise_entries: int, signs: Array) -> None:
        canaries = len(signs)
        self._noise_entries = noise_entries
        self._signs = signs
        self._replaces = signs.min() < 0
        self.predictor = NoisePredictor(noise_entries, noise_entries + 2 * canaries)
        self.steps = 0
        self._noise_products = np.zeros(canaries)  # pᵀΣ⁻¹n
        self._mu_squared = np.zeros(canaries)  # pᵀΣ⁻¹p
        self._draws_squared = np.zeros(canaries)  # pᵀp
        self._blind_scores = np.zeros(canaries)
        # A cyclic sampler has bins of records that share a pattern. One canary stands for each.
        self._bin_canaries: list[int] = []
        self._bin_gram = np.zeros((0, 0))  # pᵀΣ⁻¹q [bins, bins]
        self._bin_noise_products = np.zeros((0, canaries))  # pᵀΣ⁻¹n [bins, canaries]

    def observe(
        self, noise: Array, pattern: Array, rate: float, *, live: float, may_be_cyclic: bool
    ) -> Array:
        """Take one step, and return its noise less what earlier steps predict.

        Args:
            noise: in units of C, on the predictor's coordinates and then on the canaries'.
            pattern: how many records each canary's unit has in this step [canaries].
            rate: the sampling rate that a blind attacker assumes.
            live: the share of the predictor's coordinates that train, and so have noise.
            may_be_cyclic: whether records have so far come back only after whole cycles.
        """
        innovation, variance = self.predictor.whiten(np.concatenate([noise, pattern]))
        deviation = max((variance / live) ** 0.5, _LEAST_DEVIATION)
        white_noise, signal = innovation[self._noise_entries :].reshape(2, -1) / deviation

        if may_be_cyclic:
            self._open_bin(pattern)
        else:
            self._forget_bins()
        bin_signal = signal[self._bin_canaries]
        self._bin_gram += np.outer(bin_signal, bin_signal)
        self._bin_noise_products += np.outer(bin_signal, white_noise)

        self._noise_products += signal * white_noise
        self._mu_squared += signal**2
        self._draws_squared += pattern**2
        released = white_noise + self._signs * signal
        self._blind_scores += _sampled_log_ratio(released, 1 / deviation, rate)
        if self._replaces:
            self._blind_scores -= _sampled_log_ratio(-released, 1 / deviation, rate)
        self.steps += 1
        return np.asarray(innovation[: len(noise)], dtype=np.float64)

    def _open_bin(self, pattern: Array) -> None:
        """Canaries that take part for the first time begin a new bin."""
        newcomers = np.flatnonzero((pattern > 0) & (self._draws_squared == 0))
        if len(newcomers) and self.steps < MOST_BINS:
            self._bin_canaries.append(int(newcomers[0]))
            self._bin_gram = np.pad(self._bin_gram, (0, 1))
            self._bin_noise_products = np.pad(self._bin_noise_products, [(0, 1), (0, 0)])

    def _forget_bins(self) -> None:
        self._bin_canaries = []
        self._bin_gram = self._bin_gram[:0, :0]
        self._bin_noise_products = self._bin_noise_products[:0]

    @property
    def has_taken_part(self) -> bool:
        return bool(self._draws_squared.any())

    def informed_scores(self) -> Array:
        """The log-likelihood ratios [canaries] of an attacker who knows when each takes part."""
        noise_products = self._noise_products
        mu_squared = self._mu_squared
        bin_mu_squared = np.diag(self._bin_gram)
        if bin_mu_squared.max(initial=0) > mu_squared.mean():
            # Every canary can then be given the pattern of the bin that reveals most.
            noise_products = self._bin_noise_products[bin_mu_squared.argmax()]
            mu_squared = bin_mu_squared.max()
        midpoint = (self._signs.max() + self._signs.min()) / 2
        return noise_products + (self._signs - midpoint) * mu_squared

    def blind_scores(self, *, has_bins: bool) -> Array:
        """The log-likelihood ratios [canaries] of an attacker who does not know that.

        Args:
            has_bins: whether to average over the bins that a canary may be in. Otherwise the
                average is over a coin in each step.
        """
        if not (has_bins and self._bin_canaries):
            return self._blind_scores.copy()
        half_mu_squared = np.diag(self._bin_gram)[:, None] / 2
        own_bins = np.random.default_rng(0).integers(len(half_mu_squared), size=len(self._signs))
        products = self._bin_noise_products + self._signs * self._bin_gram[:, own_bins]
        scores = logsumexp(products - half_mu_squared, axis=0)
        if self._replaces:
            scores = scores - logsumexp(-products - half_mu_squared, axis=0)
        return scores

    def correlated_noise(self, level: float) -> CorrelatedNoise | None:
        """How well the noise hides a unit. None if no canary has taken part.

        Args:
            level: the chance that μ is too high by more than the result's slack.
        """
        took_part = self._draws_squared > 0
        if not took_part.any():
            return None
        mu_squared = self._mu_squared[took_part]
        mu_squared_of_one_draw = mu_squared / self._draws_squared[took_part]
        # With a perfect filter, pᵀΣ⁻¹n has the variance pᵀΣ⁻¹p. The filter was fitted on other
        # coordinates, so the ratio of the two shows what it has left in.
        inflation = float(np.mean(self._noise_products[took_part] ** 2 / mu_squared))
        inflation = max(inflation, _LEAST_DEVIATION**2)

        def worst(squares: Array) -> float:
            return float(np.quantile(squares, _WORST_QUANTILE) / inflation) ** 0.5

        # The inflation is χ² over its degrees of freedom, and each step's variance is estimated.
        inflation_slack = float(len(mu_squared) / chi2.ppf(level, len(mu_squared))) ** 0.5
        variance_slack = 1 + self._noise_entries**-0.5
        return CorrelatedNoise(
            worst_mu=worst(mu_squared),
            single_mu=worst(mu_squared_of_one_draw),
            slack=inflation_slack * variance_slack,
            gram=self._bin_gram / inflation if self._bin_canaries else None,
        )
