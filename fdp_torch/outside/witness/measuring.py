"""Measuring a trainer's mechanism from what a witness has seen of its steps."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import solve_triangular
from scipy.special import ndtri

from fdp_torch.accounting.correlated import MOST_BINS, CorrelatedNoise
from fdp_torch.accounting.measured import MeasuredRun, Measurement
from fdp_torch.accounting.participation import Participation
from fdp_torch.accounting.samplers import Poisson, Sampler, TruncatedPoisson, WithReplacement
from fdp_torch.claims.accountant import History
from fdp_torch.outside.witness.steps import WitnessSteps

Array = NDArray[np.float64]

_LAGS = 96
# Adam leaves a faint echo of a draw. One with this share of the draw's own square is by design.
_LEAST_ECHO = 0.04
# The shares of the records that are tried as a group which moves further than the rest.
_GROUPS = (0.01, 0.05, 0.2)
_PHASES = 4


def _response(gram: Array, products: Array) -> tuple[Array, Array]:
    """The least-squares moves by steps since a draw, cut where they end, and each lag's gain."""
    factor = np.linalg.cholesky(gram + 1e-6 * (1 + gram[0, 0]) * np.eye(len(gram)))
    gains = solve_triangular(factor, products, lower=True)
    kept = int(np.cumsum(gains**2 - 2.5).argmax()) + 1
    response = solve_triangular(factor[:kept, :kept].T, gains[:kept])
    return np.pad(response, (0, len(gram) - kept)), gains**2


class WitnessMeasurer:
    """Follows each record's moves back to its draws.

    Once the noise is whitened, a draw under correlated noise goes on moving its row in later
    steps. That response is fitted on half the records, and tried on the other half.

    Attributes:
        is_correlated: whether draws have such an echo.
        echo: how far a draw moves its row in other steps, as a share of its largest move.
    """

    def __init__(self, seen: WitnessSteps, owners: NDArray[np.int64] | None) -> None:
        in_use, given = seen.in_use(), seen.rows.trained.numpy()
        self._seen, self._trained = seen, np.flatnonzero(in_use)
        owners = None if owners is None else owners[in_use[given]]
        self._participation = Participation(len(self._trained), owners)
        rows, lags = np.arange(seen.rows.pilots.stop), min(len(seen.sizes), _LAGS)
        # A canary that is left out is scored as if it were drawn when some other, a member, is.
        members = np.resize(np.flatnonzero(given[seen.rows.canaries]), len(rows))
        self._pattern_of = np.where(given[: len(rows)], rows, members)
        self._fold, self._lags = rows // 2 % 2, lags
        grams, products = np.zeros((2, lags, lags)), np.zeros((2, lags))
        folds = [self._trained[self._fold[self._trained] == fold] for fold in (0, 1)]
        for halves, past in self._with_past():
            self._participation.observe(np.flatnonzero(past[0, self._trained]), 1.0)
            for fold, own in enumerate(folds):
                grams[fold] += past[:, own] @ past[:, own].T
                products[fold] += past[:, own] @ halves[own].sum(axis=1) / 2**0.5
        self.draws_with_replacement = False
        if seen.repeats:
            with_repeats = Participation(len(self._trained), owners)
            for batch in seen.batches():
                with_repeats.observe(np.searchsorted(self._trained, batch[in_use[batch]]), 1.0)
            # Other repeats may be padding, copies that are averaged, or several batches in one.
            if isinstance(with_repeats.sampler(is_poisson_refuted=False), WithReplacement):
                self._participation, self.draws_with_replacement = with_repeats, True
        response, gains = _response(grams.sum(axis=0), products.sum(axis=0))
        is_sure = gains[1:].sum() > lags + 8 * (2 * lags) ** 0.5
        self.is_correlated = bool(
            is_sure and response[1:] @ response[1:] > _LEAST_ECHO * response[0] ** 2
        )
        self.echo = 0.0
        if self.is_correlated and response.max() > 0:
            self.echo = float(response.sum() / response.max() - 1)
        self._responses = np.zeros((2, lags))
        self._responses[:, 0] = max(seen.mean_move(seen.rows.pilots), 0.05)
        if self.is_correlated:
            self._responses = np.stack([_response(grams[k], products[k])[0] for k in (1, 0)])
        self._score_patterns()

    def _with_past(self) -> Iterator[tuple[Array, NDArray[np.float32]]]:
        """Each step's half moves [rows, 2], and the draws [lags, rows] that lead up to it."""
        past = np.zeros((self._lags, len(self._fold)), dtype=np.float32)
        for halves, drawn in self._seen.heard_steps():
            past[1:], past[0] = past[:-1].copy(), drawn[self._pattern_of]
            yield halves[: len(self._fold)], past

    def _score_patterns(self) -> None:
        """Each row's halves against the response to its pattern, and that response's square."""
        self._scores, self._energy = np.zeros((len(self._fold), 2)), np.zeros(len(self._fold))
        self._times, self._gram = np.zeros(len(self._fold)), np.zeros((0, 0))
        bins: list[int] = []
        for step, (halves, past) in enumerate(self._with_past()):
            signal = np.choose(self._fold, self._responses @ past)
            if len(new := np.flatnonzero(past[0] > self._times)) and step < MOST_BINS:
                bins, self._gram = [*bins, int(new[0])], np.pad(self._gram, (0, 1))
            self._scores += signal[:, None] * halves
            self._energy += signal**2
            self._times += past[0]
            self._gram += np.outer(signal[bins], signal[bins])

    def informed_scores(self) -> Array:
        """The canaries' log-likelihood ratios, for an attacker who knows when each is drawn."""
        return (self._scores.sum(axis=1) / 2**0.5 - self._energy / 2)[self._seen.rows.canaries]

    def measurement(self, level: float, *, is_poisson_refuted: bool) -> Measurement:
        sampler = self._participation.sampler(is_poisson_refuted=is_poisson_refuted)
        steps, rate = len(self._seen.sizes), max(sampler.rate or 0.0, 1e-9)
        # The two errors share the level, and seldom both reach their limits.
        margin = -float(ndtri(level))
        rate_slack = 1 + margin / 2 * ((1 - rate) / max(sampler.draws, 1)) ** 0.5
        if isinstance(sampler, TruncatedPoisson):
            rate = max(rate, float(np.median(self._seen.sizes)) / sampler.records)
        if self.is_correlated:
            run = MeasuredRun(history=((1.0, rate, steps),), sampler=sampler)
            exposure = self._exposure(margin, sampler)
            return Measurement(
                run=replace(run, correlated_noise=exposure),
                noise_slack=exposure.slack,
                rate_slack=rate_slack,
            )
        move, error, is_mixed = self._worst_move(margin)
        slack = move / max(move - margin * error, 1e-3 * move)
        if is_mixed:
            # The passes do not show who counts, so only the moves' total is known.
            sampler = Poisson(rate=min(1.0, rate * max(self._seen.mean_move(), 1e-9) / move))
            run = MeasuredRun(history=((1 / move, sampler.rate or 1.0, steps),), sampler=sampler)
            return Measurement(run=run, noise_slack=slack, rate_slack=rate_slack, is_partial=True)
        if self.draws_with_replacement:
            # A record that is in a batch twice moves twice as far.
            move *= sum(self._seen.sizes) / self._participation.draws
        worst = (self._participation.worst_mu() or 0.0) * move
        history = (
            self._phases(move, rate) if isinstance(sampler, Poisson) else ((1 / move, rate, steps),)
        )
        # A user's records move rows of their own, so they add up in squares.
        reach = sampler.group**-0.5 if sampler.is_whole_groups else 1.0
        run = MeasuredRun(history=history, sampler=sampler, worst_mu=worst, sensitivity=reach)
        return Measurement(run=run, noise_slack=slack, rate_slack=rate_slack)

    def _exposure(self, margin: float, sampler: Sampler) -> CorrelatedNoise:
        own = self._trained[self._energy[self._trained] > 0]
        energy = self._energy[own]
        gain = max(float(self._scores[own].sum()) / 2**0.5 / energy.sum(), 1e-9)
        # The two halves of a row have the same signal, so their difference is pure noise.
        used = self._energy > 0
        spread = float(np.mean(np.diff(self._scores[used])[:, 0] ** 2 / 2 / self._energy[used]))
        spread = 1.0 if self._seen.has_mixed_columns else max(spread, 1e-12)
        error = (spread / (gain**2 * energy.sum()) + 1 / (2 * used.sum())) ** 0.5
        square, group = gain**2 / spread, sampler.group**0.5 if sampler.is_whole_groups else 1.0
        return CorrelatedNoise(
            worst_mu=group * float(np.quantile(energy, 0.9) * square) ** 0.5,
            single_mu=float(np.quantile(energy / self._times[own], 0.9) * square) ** 0.5,
            slack=1 / max(1 - margin * error, 1e-3),
            gram=self._gram * square,
        )

    def _worst_move(self, margin: float) -> tuple[float, float, bool]:
        """The mean move of a draw, its error, and whether the draws move by different lengths.

        If a group of records moves further, it is that group's move. One half of each row picks
        the group, and the other measures it.
        """
        seen = self._seen
        sums, draws = seen.drawn_halves[self._trained], seen.draws[self._trained]
        move, count = max(seen.mean_move(), 1e-9), max(draws.sum(), 1)
        variance = 2 * seen.half_products / count - move**2
        is_mixed = variance > (0.4 * move) ** 2 + 5 * 2 * (1 + move) / count**0.5
        best = move, (1 / count + move**2 / (2 * seen.noise_entries)) ** 0.5
        order = np.argsort(-sums[:, 0] / np.sqrt(draws.clip(1)))
        # Several draws in one update would look like a heavier record.
        for share in () if seen.repeats or seen.has_mixed_columns else _GROUPS:
            group = order[: max(1, round(share * len(order)))]
            times = max(draws[group].sum(), 1)
            own, error = 2**0.5 * sums[group, 1].sum() / times, (2 / times) ** 0.5
            if own - (margin + 2) * error > 1.1 * best[0]:
                best = own, error
        return *best, bool(is_mixed)

    def _phases(self, move: float, rate: float) -> History:
        """One row, or one for each part of the run if σ or the rate changes in it."""
        seen = self._seen
        parts = np.array_split(np.arange(len(seen.sizes)), min(_PHASES, len(seen.sizes)))
        draws = np.array([sum(seen.sizes[step] for step in part) for part in parts]).clip(1)
        moves = np.array([sum(seen.step_moves[step] for step in part) for part in parts]) / draws
        expected = rate * len(self._trained) * np.array(list(map(len, parts)))
        mean = seen.mean_move()
        misfit = max(
            (np.abs(moves - mean) * draws**0.5).max(),
            (np.abs(draws - expected) / expected**0.5).max(),
        )
        if misfit < 6 or moves.min() <= 0:
            return ((1 / move, rate, len(seen.sizes)),)
        phases = zip(moves * move / mean, rate * draws / expected, parts, strict=True)
        return tuple((float(1 / m), min(1.0, float(q)), len(part)) for m, q, part in phases)
