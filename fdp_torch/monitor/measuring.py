"""Measuring a watched run's mechanism: its noise, its sampler and its sampling rate.

Step records go in, and a `Measurement` comes out, from which the run's ε follows. What the loop
states is taken as exact where the steps bear it out, and is replaced by what they show where not.

A *slack* is the factor by which the truth may be more private than an estimate. *Virtual canaries*
are scored from the run's real noise and draws, and are never added to the model.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtri

from fdp_torch.accounting.measured import MeasuredRun, Measurement, Part
from fdp_torch.accounting.participation import Participation
from fdp_torch.accounting.samplers import FullBatches, Irregular, Poisson, Sampler, TruncatedPoisson
from fdp_torch.accounting.samplers.base import LEAST_SIGMA
from fdp_torch.claims.accountant import History
from fdp_torch.claims.promise import Promise
from fdp_torch.mechanism.tensor_noise import TensorNoise
from fdp_torch.mechanism.virtual_canaries import VirtualCanaries
from fdp_torch.monitor.count_noise import CountNoise
from fdp_torch.monitor.journal import Journal
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.virtual_feed import VirtualFeed
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.kinds import NOT_POISSON
from fdp_torch.storage.stateful import Stateful

# Coordinates without an injected canary that are read at every step. Two thirds of them fit the
# noise's predictor, and the others are virtual canaries.
SPARE_COORDINATES = 12_288
# Until this step a run may not have shown that it needs the virtual canaries, so they are saved.
_EARLY_STEPS = 32
# The sampler is told from the draws if they were seen in this share of the steps. A bound that
# needs every draw is marked as partial if any is missing.
_LEAST_SHARE_SEEN = 0.9
# A stated σ stands within this many times its slack, which is a few standard errors, and a stated
# rate within this many standard errors. So a correct run all but never loses them.
# test_the_epsilon_as_run_is_the_true_one holds both from both sides.
_NOISE_INTERVALS = 1.5
_RATE_ERRORS = 6
# A stated σ is confirmed only by noise that was measured to within this factor, which takes about
# a thousand values. See test_a_stated_sigma_is_confirmed_only_by_enough_noise.
_CONFIRMING_SLACK = 1.1


class _Estimate(NamedTuple):
    """A measured value over the stated one, and the factor by which the truth may be kinder.

    One that ``is_presumed`` is the stated value, which the steps neither refute nor confirm.
    """

    factor: float
    slack: float
    is_presumed: bool = False


_AS_STATED = _Estimate(factor=1.0, slack=1.0)
_PRESUMED = _Estimate(factor=1.0, slack=1.0, is_presumed=True)


class RunMeasurer(Stateful):
    """Gathers what a `Measurement` needs, and saves no more of it than a resumed run does."""

    _saved = ("_noise", "_norms", "_drawn", "_expected", "_tolerance", "_steps", "_count")

    def __init__(self, promise: Promise, seed: int, coordinates: int, spare: int) -> None:
        """Begin a run.

        Args:
            promise: says which records form a unit, and for which neighbours.
            seed: for the layout of the virtual canaries.
            coordinates: how many are read for the virtual canaries; 0 for a run without any.
            spare: how many of those, the first ones, hold no injected canary.
        """
        self._promise = promise
        self._steps = 0
        self._noise = TensorNoise()
        self._count = CountNoise()
        # Each tensor's clipping norm, where they differ, and how far rounding may change the noise.
        self._norms = np.zeros(0)
        self._tolerance = 0.0
        # The records in all batches, and how many the stated rate would give.
        self._drawn = 0.0
        self._expected = 0.0
        # These two begin with the first draw that is seen.
        self._participation: Participation | None = None
        self._layout: list[int] | None = None
        self._feed: VirtualFeed | None = None
        if coordinates:
            self._feed = VirtualFeed(coordinates, spare, promise.neighbours, seed)

    @property
    def virtual_canaries(self) -> VirtualCanaries | None:
        """They score other mechanisms than DP-SGD; None if no other is expected."""
        return None if self._feed is None else self._feed.canaries

    @property
    def is_correlated(self) -> bool:
        """Whether the noise has shown itself to be correlated over steps."""
        return self._feed is not None and self._feed.canaries.predictor.is_correlated

    def can_rest(self, journal: Journal) -> bool:
        """Whether the virtual canaries may miss a step: the run is DP-SGD, which needs none."""
        if self._feed is None:
            return True
        if self._promise.neighbours == "replace" or self._promise.owners is not None:
            return False
        if journal.departures or self.is_correlated:
            return False
        return self._participation is not None and self._participation.looks_like_coins

    def observe(self, record: StepRecord, *, trust_sizes: bool) -> StepRecord:
        """Take a step. Returns its record with what the checks should know of the mechanism.

        Args:
            record: of a full read or of a spot check.
            trust_sizes: whether the batch's size may count toward the sampling rate.
        """
        self._steps += 1
        if record.sizes is not None and trust_sizes:
            self._drawn += sum(record.sizes.records)
            self._expected += sum(record.sizes.trials) * record.sizes.rate
        pattern = self._observe_draws(record)
        if record.is_spot_check or record.noise is None:
            return record
        levelling = self._observe_noise(record, record.noise)
        if levelling is not None:
            record = replace(record, levelling=levelling)
        if self._feed is not None:
            may_be_cyclic = self._participation is not None and self._participation.may_be_cyclic
            fresh = self._feed.observe(record, pattern, levelling, may_be_cyclic=may_be_cyclic)
            if self.is_correlated:
                record = replace(record, fresh_noise=fresh)
        return record

    def _observe_draws(self, record: StepRecord) -> Array | float:
        """Returns how many records each virtual canary brings to this step."""
        draws = record.draws
        if draws is None or not draws.used:
            # A full batch needs no indices.
            return float(record.accounted_rate >= 1 and self._promise.owners is None)
        participation = self._participation or self._begin(draws.records, by_user=draws.by_user)
        batches = draws.used if draws.elsewhere is None else (*draws.used, draws.elsewhere)
        units, times = participation.observe(np.concatenate(batches), record.noise_multiplier)
        if self._feed is None or record.is_spot_check:
            return 0.0
        return self._feed.pattern(units, times)

    def _begin(self, records: int, *, by_user: bool) -> Participation:
        """Begin to follow the draws. With ``by_user``, the indices already stand for users."""
        self._participation = Participation(records, None if by_user else self._promise.owners)
        self._layout = [records, by_user]
        if self._feed is not None:
            self._feed.assign_units(self._participation.group_sizes)
        return self._participation

    def _observe_noise(self, record: StepRecord, noise: Array) -> Array | None:
        """Returns the factors that level the tensors' noises, where those differ."""
        coordinates = record.coordinates
        squares = coordinates.total_by_tensor(noise * noise)
        self._noise.observe(squares / record.scale**2, 1.0 * coordinates.counts * record.present)
        self._count.observe(record)
        self._tolerance = max(self._tolerance, record.noise_tolerance)
        self._norms = np.zeros(0) if record.tensor_norms is None else record.tensor_norms
        if self._noise.is_uneven and record.tensor_norms is not None:
            return self._noise.levelling(record.tensor_norms)[: len(squares)]
        return None

    @property
    def _known_draws(self) -> Participation | None:
        """Who took part when, if that was seen in nearly every step."""
        participation = self._participation
        if participation is None or participation.steps < _LEAST_SHARE_SEEN * self._steps:
            return None
        return participation

    def _sampler(self, journal: Journal) -> Sampler:
        is_refuted = any(map(journal.has_fired, NOT_POISSON))
        if self._known_draws is not None:
            return self._known_draws.sampler(is_poisson_refuted=is_refuted)
        owners = self._promise.owners
        group = 1 if owners is None else int(np.bincount(owners).max())
        draws = self._participation.draws if self._participation else 0
        if is_refuted:
            return Irregular(draws=draws, group=group)
        return Poisson(draws=draws, group=group, is_presumed=True)

    def measurement(self, history: History, journal: Journal, level: float) -> Measurement | None:
        """The run so far; None if its noise is correlated, and its draws are not known.

        Args:
            history: the (σ, rate, steps) that the loop has stated.
            journal: what the checks have found.
            level: the chance that a slack is too small.
        """
        sampler = self._sampler(journal)
        noise = self._noise_estimate(journal, level / 2)
        rate = self._rate_estimate(sampler, journal, level / 2)
        parts = self._parts(history, level / 2)
        history = tuple(
            (sigma * noise.factor, min(1.0, q * rate.factor), steps) for sigma, q, steps in history
        )
        run = MeasuredRun(history=history, sampler=sampler)
        measurement = Measurement(
            run=run,
            noise_slack=noise.slack,
            rate_slack=rate.slack,
            is_noise_presumed=noise.is_presumed,
            parts=parts,
        )
        if not isinstance(sampler, Poisson | FullBatches):
            # The stated rows describe those two. Any other sampler is known only by its draws.
            measurement = self._with_draws(measurement, noise.factor)
        if self.is_correlated:
            return self._with_correlated_noise(measurement, level / 2)
        return measurement

    def _with_draws(self, measurement: Measurement, noise_factor: float) -> Measurement:
        run = measurement.run
        draws = self._known_draws
        mu_as_stated = None if draws is None else draws.worst_mu()
        if draws is None or mu_as_stated is None or self._steps < run.steps:
            return replace(measurement, is_partial=True)
        run = replace(run, worst_mu=mu_as_stated / max(noise_factor, LEAST_SIGMA))
        return replace(measurement, run=run, is_partial=draws.steps < run.steps)

    def _with_correlated_noise(self, measurement: Measurement, level: float) -> Measurement | None:
        assert self._feed is not None
        run = measurement.run
        if self._known_draws is None and any(rate < 1 for _, rate, _ in run.history):
            return None
        noise = self._feed.canaries.correlated_noise(level)
        if noise is None:
            return None
        return replace(
            measurement,
            run=replace(run, correlated_noise=noise),
            noise_slack=noise.slack,
            is_noise_presumed=False,
            is_partial=measurement.is_partial or self._feed.canaries.steps < run.steps,
        )

    def _noise_estimate(self, journal: Journal, level: float) -> _Estimate:
        if self._noise.is_empty:
            return _PRESUMED
        factor, most = self._gradient_noise(level)
        is_refuted = journal.has_found("noise_scale")
        if self._count.is_released and factor:
            count, least_count = self._count.mu_squared(level / 2)
            # The two differ only once the count's stated noise is refuted.
            is_refuted |= least_count < count
            factor = (factor**-2 + count) ** -0.5
            most = (most**-2 + least_count) ** -0.5
        slack = most / factor if factor else 1.0
        is_borne_out = abs(factor - 1) <= self._tolerance + _NOISE_INTERVALS * (slack - 1)
        if is_borne_out and not is_refuted:
            return _AS_STATED if slack <= _CONFIRMING_SLACK else _PRESUMED
        return _Estimate(factor, slack)

    def _gradient_noise(self, level: float) -> tuple[float, float]:
        """Its scale over the accounted one, and the most that this can be."""
        norms = self._norms if len(self._norms) else None
        own_level = level / 2 if self._count.is_released else level
        return self._noise.scale(norms), self._noise.scale(norms, own_level)

    def _parts(self, history: History, level: float) -> tuple[Part, ...]:
        """The gradient and the count, at the σ that was accounted last."""
        if not self._count.is_released:
            return ()
        sigma, _, _ = history[-1]
        gradient, _ = self._gradient_noise(level)
        count, _ = self._count.mu_squared(level / 2)
        return (
            Part("gradient", sigma * gradient, is_measured=True),
            Part("count of unclipped records", sigma / math.sqrt(count), self._count.is_measured),
        )

    def _rate_estimate(self, sampler: Sampler, journal: Journal, level: float) -> _Estimate:
        if not (self._drawn and self._expected):
            return _AS_STATED
        factor = self._drawn / self._expected
        error = math.sqrt(sampler.group / self._drawn)
        # What truncation has cut off was drawn all the same.
        is_truncated = factor < 1 and isinstance(sampler, TruncatedPoisson)
        is_borne_out = abs(factor - 1) < _RATE_ERRORS * error or is_truncated
        if is_borne_out and not journal.has_fired("sampling_rate"):
            return _AS_STATED
        return _Estimate(factor, slack=1 - float(ndtri(level)) * error)

    def virtual_scores(self, *, informed: bool, has_bins: bool) -> tuple[Array, Array] | None:
        """The two sides' scores, as `VirtualFeed.scores` gives them; None if there are none."""
        if self._feed is None:
            return None
        return self._feed.scores(informed=informed, has_bins=has_bins)

    def state(self, journal: Journal) -> dict[str, Any]:
        """Draws and noise are kept only of a run that departs from the textbook, or still may."""
        is_textbook = self._sampler(journal).is_textbook and not self.is_correlated
        is_textbook &= self._promise.neighbours != "replace"
        state = self.saved_state() | {"layout": self._layout, "draws": None, "followers": None}
        if self._feed is not None and (self._steps < _EARLY_STEPS or not is_textbook):
            state["followers"] = self._feed.canaries.saved_state()
        if self._participation is not None:
            can_forget = is_textbook and self._participation.has_binomial_turns
            by_record = state["followers"] is not None or not can_forget
            state["draws"] = self._participation.saved_state(by_record=by_record)
        return state

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        layout = state["layout"]
        if state["draws"] is not None:
            self._begin(layout[0], by_user=layout[1]).restore(state["draws"])
        if state["followers"] is not None and self._feed is not None:
            self._feed.canaries.restore(state["followers"])
