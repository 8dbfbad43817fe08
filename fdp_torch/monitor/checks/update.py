"""What really changed: the weights before and after a step, against the noised gradient."""

from collections.abc import Iterator

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.mixes import LEAST_ENTRIES, cosine, exact_leak, fit
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Finding, Remark, Statement

_MOST_ENTRIES = 2048


class _Slice:
    """The first sampled entries of one tensor in one step."""

    def __init__(self, record: StepRecord, place: int) -> None:
        assert record.weights is not None
        assert record.noised is not None
        assert record.clipped is not None
        whole = record.coordinates.parts[place]
        part = slice(whole.start, min(whole.stop, whole.start + _MOST_ENTRIES))
        self.before, self.after = (weights[part] for weights in record.weights)
        self.change = self.after - self.before
        self.noised, self.clipped = record.noised[part], record.clipped[part]
        self.noise = self.noised - self.clipped
        self.unclipped = [] if record.unclipped is None else [record.unclipped[part]]
        self._precision = record.precision

    def leak_in(self, change: Array, public: list[Array], unclipped: list[Array]) -> str | None:
        if len(change) < LEAST_ENTRIES:
            return None
        rounding = self._precision * np.linalg.norm(self.after) + 1e-5 * np.linalg.norm(change)
        return exact_leak(
            change,
            noised=self.noised,
            clipped=self.clipped,
            unclipped=self.unclipped + unclipped,
            public=[self.before, *public],
            rounding=float(rounding),
        )


class WeightChange(Check):
    """Weight decay, momentum, clamping and averaging use only what is public, and pass."""

    name = "update"
    covers = ("update",)
    needs = ("weights", "noise", "has_separate_noise")
    least_steps = 2

    def __init__(self, run: Run) -> None:
        self._previous: StepRecord | None = None

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        previous, self._previous = self._previous, record
        previous = previous if previous and record.follows(previous) else None
        if not record.is_thorough:
            return
        traces = []
        for place in np.flatnonzero(record.present & (record.coordinates.counts > 0)).tolist():
            now, name = _Slice(record, place), record.names[place]
            last = _Slice(previous, place) if previous else None
            if not np.isfinite(now.change).all():
                continue
            if leak := now.leak_in(now.change, [last.change] if last else [], []):
                yield Finding("update", record.step, f"the optimizer's change to {name} {leak}")
            if last is None:
                continue
            # Noise that is repeated goes with the last change, and would seem to leave no trace.
            is_repeated = cosine(now.noise, last.noise) > 0.99
            if len(now.change) >= LEAST_ENTRIES and not is_repeated:
                traces.append(_traces(now, last))
            if (drift := now.before - last.after).any():
                if leak := last.leak_in(drift, [last.after], now.unclipped):
                    message = f"{name} changes outside the optimizer, by a step that {leak}"
                    yield Finding("update", record.step, message)
                else:
                    yield Remark(
                        "outside_change",
                        f"{name} changes between updates, as by clamping or averaging. That is "
                        "safe only if the change does not look at the data.",
                    )
        if traces and _ignores_noise(np.sum(traces, axis=0)):
            yield Finding(
                "update",
                record.step,
                "the weights follow the unnoised gradient and bear no trace of the noise, as when "
                "a closure computes the gradient again",
            )


def _traces(now: _Slice, last: _Slice) -> Array:
    """The entries, and that many times each cosine that `_ignores_noise` reads."""
    # Without momentum and decay, which would drown this step's part.
    fresh = fit(now.change, [last.change, now.before])[1]
    cosines = [
        cosine(now.noised, now.noise),
        cosine(fresh, now.noise),
        cosine(fresh, last.noise),
        max(abs(cosine(fresh, gradient)) for gradient in (now.clipped, *now.unclipped)),
    ]
    return len(fresh) * np.array([1, *cosines])


def _ignores_noise(traces: Array) -> bool:
    """Whether an update of any form, such as Adam's, follows the data and not the noise."""
    entries, (noisy, with_noise, with_last_noise, with_data) = traces[0], traces[1:] / traces[0]
    chance = 3 / np.sqrt(entries)
    return bool(
        noisy > 0.5
        and max(abs(with_noise), abs(with_last_noise)) < chance
        and with_data > max(0.25, 4 * chance)
    )
