"""What a witness has seen, as step records for the judge."""

import itertools
import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from fdp_torch.claims.accountant import History
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.record import Draws, Moves, Sizes, StepRecord
from fdp_torch.outside.witness.causes import REPEATS, Symptoms, cause_of_long_moves
from fdp_torch.outside.witness.measuring import WitnessMeasurer
from fdp_torch.outside.witness.steps import WitnessSteps
from fdp_torch.results.coverage import IN_THE_PROMISE
from fdp_torch.results.gaps import Gap

_SEVERAL_UPDATES = "an accounted step holds several updates, so no rate is stated for each"
_PADDED = "many records that go through the model move no weight, as padding does not"


def _stated_move(history: History) -> float:
    """The mean of 1/σ over the draws."""
    total = sum(rate * steps / max(sigma, 1e-9) for sigma, rate, steps in history)
    return total / sum(rate * steps for _, rate, steps in history)


class WitnessRecords:
    """Lays the accountant's (σ, rate, steps) along the updates that were seen.

    Without ``stated`` rows, or if draws have an echo, the batches are held to Poisson sampling
    at their own mean rate.

    Attributes:
        symptoms: what the moves say of their cause.
        unmet: for each need of a check that these records do not meet, why not.
    """

    def __init__(
        self, seen: WitnessSteps, stated: History | None, measurer: WitnessMeasurer
    ) -> None:
        history = None if measurer.is_correlated else stated
        self._trained = seen.rows.trained.numpy() if history else seen.in_use()
        self._records, updates = int(self._trained.sum()), len(seen.sizes)
        self._with_replacement = measurer.draws_with_replacement
        self._is_stated = history is not None
        history = history or ((1.0, max(sum(seen.sizes), 1) / updates / self._records, updates),)
        self._seen, self._history = seen, history
        self._accounted = sum(steps for _, _, steps in history)
        expected = self._records * sum(rate * steps for _, rate, steps in history)
        draws = sum(seen.sizes)
        per_draw = _stated_move(stated or history)
        self._excess, self._error = seen.mean_move() / per_draw, max(draws, 1) ** -0.5 / per_draw
        moving = draws * (self._excess - 3 * self._error)
        is_padded = draws > expected + 6 * expected**0.5 and moving <= (expected + draws) / 2
        # More updates at a lower rate may be what was meant, as when an epoch counts as one step.
        is_one_each = draws * self._accounted >= 0.9 * expected * updates
        has_surplus = draws > expected + 6 * expected**0.5 and not is_padded
        self._has_lost_steps = updates > self._accounted and (is_one_each or has_surplus)
        self.unmet: dict[str, Gap] = {}
        if updates > self._accounted and not is_one_each:
            self.unmet = dict.fromkeys(("sizes", "draws"), Gap.not_offered(_SEVERAL_UPDATES))
        elif is_padded and not self._has_lost_steps:
            self.unmet = dict.fromkeys(("sizes", "draws"), Gap.not_offered(_PADDED))
        if not min(sigma for sigma, _, _ in history) or min(seen.sizes) == self._records:
            self.unmet["moves"] = IN_THE_PROMISE
        if not self._is_stated:
            self.unmet |= dict.fromkeys(("moves", "accounted_steps"), IN_THE_PROMISE)
        steepness = seen.steepness_ratio() if seen.mean_move() * max(draws, 1) ** 0.5 > 20 else 1.0
        noise_error = self._excess / (2 * seen.noise_entries) ** 0.5
        self.symptoms = Symptoms(
            excess=self._excess,
            excess_error=math.hypot(self._error, noise_error),
            is_dp_sgd_stated=stated is not None,
            has_merged_steps=updates < sum(steps for _, _, steps in stated or ()),
            long_to_short=steepness,
            repeats=seen.repeats / max(draws, 1),
            echo=measurer.echo,
            is_noise_correlated=seen.is_noise_correlated,
            is_noise_repeated=seen.foreseen_steps > updates / 2,
            shared_noise_step=seen.shared_noise_step,
        )

    @property
    def doubt(self) -> str | None:
        """Records that move far less than σ allows are no worst case, so their audit is weak."""
        sigma = min(sigma for sigma, _, _ in self._history)
        if self._excess + 3 * self._error > 1 / 3 or sigma == 0 or not self._is_stated:
            return None
        return (
            f"a step moves a record only {max(self._excess, 0):.0%} as far as σ = {sigma:.3g} "
            "allows; the trainer may clip whole batches in place of records, minimise another "
            "loss than cross-entropy, or add far more noise than it accounts"
        )

    def _as_accounted(self) -> Iterator[tuple[float, float]]:
        """Each update's σ and rate. One that holds several steps may reveal as much as all."""
        history, steps = self._history, self._accounted / len(self._seen.sizes)
        if steps == 1:
            return ((sigma, rate) for sigma, rate, count in history for _ in range(count))
        sigma, rate = min(entry[0] for entry in history), max(entry[1] for entry in history)
        return itertools.repeat((sigma / max(steps, 1) ** 0.5, min(1.0, rate * math.ceil(steps))))

    def __iter__(self) -> Iterator[StepRecord]:
        seen, updates = self._seen, len(self._seen.sizes)
        trained = self._trained
        # Clipping a whole batch favours the steep rows over the others, so they are the worst case.
        steep = trained & (np.arange(len(trained)) % 2 == 1)
        nothing = Coordinates([(1,)], np.zeros(0, dtype=np.int64), 0)
        cause = {"if_too_large": ("repeated_record", REPEATS)} if seen.repeats else {}
        steps = zip(seen.heard_steps(), seen.batches(), self._as_accounted(), strict=False)
        for step, ((halves, drawn), rows, (sigma, rate)) in enumerate(steps, 1):
            batch = np.flatnonzero(drawn[trained])
            if self._with_replacement:
                batch = np.searchsorted(np.flatnonzero(trained), rows[trained[rows]])
            cause_if_long = cause_of_long_moves(self.symptoms, step)
            offered: dict[str, Any] = {
                "moves": Moves(halves[steep].sum(axis=1) / 2**0.5, drawn[steep], cause_if_long),
                "draws": Draws(records=self._records, batches=(batch,), used=(batch,)),
                "sizes": Sizes(records=(len(batch),), trials=(self._records,), rate=rate, **cause),
            }
            yield StepRecord(
                step=step,
                noise_multiplier=sigma,
                max_grad_norm=1.0,
                sample_rate=rate,
                accounted_rate=rate,
                coordinates=nothing,
                names=(),
                present=np.ones(1, dtype=np.bool_),
                took_part=np.zeros(0, dtype=np.bool_),
                precision=0.0,
                # Only the total is known, not when the accountant heard of each step.
                accounted_steps=self._accounted
                if self._has_lost_steps and step == updates
                else step,
                **{name: value for name, value in offered.items() if name not in self.unmet},
            )
