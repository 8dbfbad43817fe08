"""Measuring the mechanism from the step records: its noise, its sampler, and canaries that fit."""

import dataclasses
from typing import Any

import numpy as np
from scipy.special import ndtri

from fdp_torch.accounting.measured import MeasuredRun, Measurement
from fdp_torch.accounting.participation import Participation, followed_units
from fdp_torch.accounting.samplers import FullBatches, Irregular, Poisson, Sampler, TruncatedPoisson
from fdp_torch.claims.accountant import History
from fdp_torch.claims.promise import Promise
from fdp_torch.mechanism.tensor_noise import TensorNoise
from fdp_torch.mechanism.virtual_canaries import VirtualCanaries
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.journal import Journal
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.kinds import NOT_POISSON
from fdp_torch.runtime.seeding import derive_seed
from fdp_torch.storage.stateful import Stateful

# Coordinates without a canary that are read at every step, and the most that the fit takes.
SPARE_COORDINATES, _MOST_FITTED = 12_288, 8_192
# Until then it may not have shown what a resumed run will need.
_EARLY_STEPS = 32


class RunMeasurer(Stateful):
    """Gathers what `MeasuredRun` needs, and keeps no more of it than a resumed run does.

    Attributes:
        virtual_canaries: for other mechanisms than the textbook's; None if none is expected.
        units: how many records or users there are, once a draw has shown it.
    """

    _saved = ("_noise", "_norms", "_drawn", "_expected", "_tolerance", "_steps")

    def __init__(self, promise: Promise, seed: int, coordinates: int, spare: int) -> None:
        """Of so many ``coordinates`` that can be followed, the first ``spare`` hold no canary."""
        self._promise, self._seed = promise, seed
        self._noise, self._norms = TensorNoise(), np.zeros(0)
        self._participation: Participation | None = None
        self._drawn = self._expected = self._tolerance = 0.0
        self._steps, self.units = 0, 0
        self.virtual_canaries: VirtualCanaries | None = None
        if coordinates:
            fit = min(_MOST_FITTED, max(2 * spare // 3, min(spare, 4096), coordinates // 3))
            random = np.random.default_rng(derive_seed(seed, "followers"))
            self._order = np.r_[
                random.permutation(spare), spare + random.permutation(coordinates - spare)
            ]
            self.member = random.random(coordinates - fit) < 0.5
            other = -1.0 if promise.neighbours == "replace" else 0.0
            self.virtual_canaries = VirtualCanaries(fit, np.where(self.member, 1.0, other))

    @property
    def is_correlated(self) -> bool:
        return self.virtual_canaries is not None and self.virtual_canaries.predictor.is_correlated

    def can_rest(self, journal: Journal) -> bool:
        """Whether the virtual canaries may miss a step: the run is DP-SGD, which needs none."""
        if self.virtual_canaries is None:
            return True
        promise, draws = self._promise, self._participation
        is_plain = promise.neighbours != "replace" and promise.owners is None
        is_plain &= not (journal.departures or self.is_correlated)
        return is_plain and draws is not None and draws.looks_like_coins

    def observe(self, record: StepRecord, *, trust_sizes: bool) -> StepRecord:
        """Returns the record with what the checks should know of the mechanism."""
        self._steps += 1
        if record.sizes is not None and trust_sizes:
            self._drawn += sum(record.sizes.records)
            self._expected += sum(record.sizes.trials) * record.sizes.rate
        pattern = self._follow_draws(record)
        if record.is_spot_check or (noise := record.noise) is None:
            return record
        coordinates, changes = record.coordinates, dict[str, Any]()
        squares = coordinates.total_by_tensor(noise * noise)
        self._noise.observe(squares / record.scale**2, 1.0 * coordinates.counts * record.present)
        self._tolerance = max(self._tolerance, record.noise_tolerance)
        self._norms = np.zeros(0) if record.tensor_norms is None else record.tensor_norms
        if self._noise.is_uneven and record.tensor_norms is not None:
            changes["levelling"] = self._noise.levelling(record.tensor_norms)[: len(squares)]
        if self.virtual_canaries is not None:
            at = np.r_[coordinates.spare_at, coordinates.canary_at][self._order]
            tensor = np.searchsorted(coordinates.edges, at, side="right") - 1
            values = noise[at] / record.max_grad_norm
            values *= changes["levelling"][tensor] if changes else 1
            live, count = record.present[tensor], len(self.member)
            fresh = self.virtual_canaries.observe(
                values,
                pattern * live[-count:],
                record.accounted_rate,
                live=max(float(live[:-count].mean()), 1e-9),
                may_be_cyclic=self._participation is not None and self._participation.may_be_cyclic,
            )
            changes |= {"fresh_noise": (at, fresh)} if self.is_correlated else {}
        return dataclasses.replace(record, **changes) if changes else record

    def _follow_draws(self, record: StepRecord) -> Array | float:
        """How many records each virtual canary's unit has in this step."""
        draws = record.draws
        if draws is None or not draws.used:
            # A full batch needs no indices.
            return float(record.accounted_rate >= 1 and self._promise.owners is None)
        participation = self._participation or self._start(draws.records, by_user=draws.by_user)
        batch = np.concatenate(
            [*draws.used, *([] if draws.elsewhere is None else [draws.elsewhere])]
        )
        units, times = participation.observe(batch, record.noise_multiplier)
        if self.virtual_canaries is None or record.is_spot_check or not len(units):
            return 0.0
        places = np.searchsorted(units, self._followed).clip(max=len(units) - 1)
        return np.where(units[places] == self._followed, times[places], 0.0)

    def _start(self, records: int, *, by_user: bool) -> Participation:
        self._participation = Participation(records, None if by_user else self._promise.owners)
        self._layout, sizes = [records, by_user], self._participation.group_sizes
        self.units = len(sizes)
        if self.virtual_canaries is not None:
            self._followed: Indices = followed_units(sizes, len(self.member), self._seed)
        return self._participation

    def sampler(self, journal: Journal) -> Sampler:
        is_refuted = any(map(journal.has_fired, NOT_POISSON))
        if self._knows_draws and self._participation is not None:
            return self._participation.sampler(is_poisson_refuted=is_refuted)
        owners = self._promise.owners
        group = 1 if owners is None else int(np.bincount(owners).max())
        draws = self._participation.draws if self._participation else 0
        kind = Irregular if is_refuted else Poisson
        return kind(draws=draws, group=group)

    @property
    def _knows_draws(self) -> bool:
        return self._participation is not None and self._participation.steps >= 0.9 * self._steps

    def measurement(self, history: History, journal: Journal, level: float) -> Measurement | None:
        """None if the noise is correlated, and when the records took part is not known."""
        sampler = self.sampler(journal)
        scale, noise_slack = self._noise_scale(journal, level / 2)
        factor, rate_slack = self._rate_factor(sampler, journal, level / 2)
        history = tuple((s * scale, min(1.0, q * factor), steps) for s, q, steps in history)
        run, steps = MeasuredRun(history=history, sampler=sampler), sum(row[2] for row in history)
        is_partial = not isinstance(sampler, Poisson | FullBatches)
        if is_partial and self._knows_draws and self._participation and self._steps >= steps:
            worst = self._participation.worst_mu()
            run = dataclasses.replace(run, worst_mu=worst and worst / max(scale, 1e-9))
            is_partial = worst is None or self._participation.steps < steps
        if self.is_correlated and self.virtual_canaries is not None:
            is_known = self._knows_draws or all(rate >= 1 for _, rate, _ in history)
            if (
                not is_known
                or (exposure := self.virtual_canaries.correlated_noise(level / 2)) is None
            ):
                return None
            run, noise_slack = dataclasses.replace(run, correlated_noise=exposure), exposure.slack
            is_partial |= self.virtual_canaries.steps < steps
        return Measurement(
            run=run, noise_slack=noise_slack, rate_slack=rate_slack, is_partial=is_partial
        )

    def _noise_scale(self, journal: Journal, level: float) -> tuple[float, float]:
        """The noise over the stated one, and its slack. Both are 1 where it bears that out."""
        if self._noise.is_empty:
            return 1.0, 1.0
        norms = self._norms if len(self._norms) else None
        scale = self._noise.scale(norms)
        slack = self._noise.scale(norms, level) / scale if scale else 1.0
        is_as_stated = abs(scale - 1) <= self._tolerance + 1.5 * (slack - 1)
        return (
            (1.0, 1.0) if is_as_stated and not journal.has_found("noise_scale") else (scale, slack)
        )

    def _rate_factor(self, sampler: Sampler, journal: Journal, level: float) -> tuple[float, float]:
        """The same for the sampling rate."""
        if not (self._drawn and self._expected):
            return 1.0, 1.0
        factor, error = self._drawn / self._expected, (sampler.group / self._drawn) ** 0.5
        # What truncation has cut off was drawn all the same.
        is_as_stated = abs(factor - 1) < 6 * error or (
            factor < 1 and isinstance(sampler, TruncatedPoisson)
        )
        if is_as_stated and not journal.has_fired("sampling_rate"):
            return 1.0, 1.0
        return factor, 1 - float(ndtri(level)) * error

    def virtual_scores(self, *, informed: bool, has_bins: bool) -> tuple[Array, Array] | None:
        """The two sides' scores; None if the virtual canaries did not learn when to take part."""
        if self.virtual_canaries is None or not self.virtual_canaries.has_taken_part:
            return None
        if informed:
            scores, member = self.virtual_canaries.informed_scores(), self.member
        else:
            # Canaries of one unit share its draws, so only one of each is independent.
            own = slice(None if has_bins else self.units or None)
            scores, member = (
                self.virtual_canaries.blind_scores(has_bins=has_bins)[own],
                self.member[own],
            )
        return scores[member], scores[~member]

    def state(self, journal: Journal) -> dict[str, Any]:
        """Draws and noise are kept only of a run that departs from the textbook, or still may."""
        sampler = self.sampler(journal)
        is_textbook = sampler.is_textbook and not self.is_correlated
        is_textbook &= self._promise.neighbours != "replace"
        is_needed = self.virtual_canaries is not None and (
            self._steps < _EARLY_STEPS or not is_textbook
        )
        state = self.saved_state() | dict.fromkeys(("layout", "draws", "followers"))
        if self._participation is not None:
            can_forget = is_textbook and self._participation.has_binomial_turns
            draws = self._participation.saved_state(by_record=is_needed or not can_forget)
            state |= {"layout": self._layout, "draws": draws}
        if is_needed and self.virtual_canaries is not None:
            state["followers"] = self.virtual_canaries.saved_state()
        return state

    def restore(self, state: dict[str, Any]) -> None:
        super().restore(state)
        layout = state["layout"]
        if state["draws"] is not None:
            self._start(layout[0], by_user=layout[1]).restore(state["draws"])
        if state["followers"] is not None and self.virtual_canaries is not None:
            self.virtual_canaries.restore(state["followers"])
