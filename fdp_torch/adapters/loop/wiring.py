"""Mistakes in how a loop is wired to its monitor. They are said to be so, and are no finding."""

import numpy as np

from fdp_torch.errors import InputError
from fdp_torch.monitor.record import CLIPPING_TOLERANCE, StepRecord
from fdp_torch.storage.stateful import Stateful

# Standard errors. A loop that is wired correctly is never this far off.
_MISFIT = 7.0
_SCALES = (
    "so the two calls are on different scales. Give add_canaries and observe each, as divided_by, "
    "what its gradient has been divided by"
)


class Wiring(Stateful):
    """The canaries, or else the sum, must come back at their own size, whatever the noise is."""

    _saved = ("_canaries", "_returned", "_variance", "_overlap", "_weight")

    def __init__(self) -> None:
        self._canaries, self._returned, self._variance = 0, 0.0, 0.0
        self._overlap = 0.0
        self._weight = 0.0

    def require_sound(
        self, record: StepRecord, *, batch: float | None, divided_by: float, scale_stated: bool
    ) -> None:
        """Raise an error that names the mistake.

        Args:
            batch: the expected batch size.
            divided_by: as ``observe`` was told.
            scale_stated: whether ``add_canaries`` was told of a divisor.
        """
        real, noised = record.from_records, record.noised
        if real is None or noised is None or record.noise is None:
            return
        # Noise that is shared within a tensor, or off centre, is a fault of the loop.
        given, back = (_centred(values, record) for values in (real, noised))
        if record.injected:
            self._require_canaries(record, given, back)
        else:
            _require_sum(record, given, back, divided_by)
            if divided_by != 1 and not scale_stated:
                self._require_no_mean(record, real, noised, divided_by)
        if record.step > 1:
            return
        if not record.noise.any() and _looks_noised(record, real):
            raise InputError(
                "nothing was added between add_canaries and observe, and the sum looks noised "
                "already, or else neither clipped nor noised. add_canaries needs the clipped sum "
                "before its noise; for an engine that clips and noises in one stage, use "
                "fdp.audit_trainer"
            )
        shortfall = record.scale / max(float(record.noise.std()), 1e-300)
        sizes = [size for size in (batch, record.rows) if size and size >= 4]
        like_a_mean = 0 < np.linalg.norm(real) <= _longest(record)
        if not scale_stated and like_a_mean and any(abs(shortfall / n - 1) < 0.1 for n in sizes):
            raise InputError(
                f"the sum is as short as a mean, and its noise is 1/{shortfall:.0f} of σC. If it "
                "is already divided by the batch size, give that to add_canaries as divided_by; "
                "if it is not, say so with divided_by=1"
            )

    def _require_no_mean(
        self, record: StepRecord, real: np.ndarray, noised: np.ndarray, divisor: float
    ) -> None:
        """A mean that was given as the sum comes back ``divisor`` times as large.

        The noise hides that in any one step, so the fit is over all steps.
        """
        if not 0 < np.linalg.norm(real) <= _longest(record):
            return
        variance = max(float(np.mean((noised - real) ** 2)), 1e-300)
        self._overlap += float(noised @ real) / variance
        self._weight += float(real @ real) / variance
        slope = self._overlap / self._weight
        error = self._weight**-0.5
        if abs(slope - 1) > _MISFIT * error and abs(slope - divisor) < 3 * error:
            raise InputError(f"the clipped sum came back at {slope:.3g} times its size, {_SCALES}")

    def _require_canaries(self, record: StepRecord, real: np.ndarray, noised: np.ndarray) -> None:
        at, limit = record.coordinates.canary_at[record.took_part], record.max_grad_norm
        elsewhere = np.ones(len(real), dtype=np.bool_)
        elsewhere[at] = False
        given, back = real[elsewhere], noised[elsewhere]
        slope = back @ given / (given @ given) if given.any() else 0.0
        rest = noised - slope * real
        self._canaries += len(at)
        self._returned += float(rest[at].sum()) / limit
        # The slope's own error moves all canaries together.
        spread = len(at) + (real[at].sum() ** 2 / (given @ given) if given.any() else 0.0)
        self._variance += float(spread * np.mean(rest[elsewhere] ** 2)) / limit**2
        if not self._canaries:
            return
        share, error = self._returned / self._canaries, self._variance**0.5 / self._canaries
        if 2 / 3 < share < 3 / 2 or abs(share - 1) <= _MISFIT * error:
            return
        if abs(share) <= 4 * error:
            raise InputError(
                "the released gradient lacks the canaries. Add your noise to what add_canaries "
                "returns: JAX arrays and read-only ones cannot be changed in place"
            )
        raise InputError(f"the canaries came back at {share:.3g} times their size, {_SCALES}")


def _centred(values: np.ndarray, record: StepRecord) -> np.ndarray:
    """Each tensor less the mean of its entries that hold no canary in this step."""
    coordinates, free = record.coordinates, np.ones(len(values))
    free[coordinates.canary_at[record.took_part]] = 0
    means = coordinates.total_by_tensor(values * free) / coordinates.total_by_tensor(free).clip(1)
    return values - np.repeat(means, coordinates.counts)


def _require_sum(record: StepRecord, given: np.ndarray, back: np.ndarray, divisor: float) -> None:
    """With no canary to follow, the sum itself must come back at its own size."""
    if not given.any():
        return
    slope = back @ given / (given @ given)
    noise = np.sqrt(np.mean((back - slope * given) ** 2))
    error = noise / np.linalg.norm(given)
    if 2 / 3 < slope < 3 / 2 or abs(slope - 1) <= _MISFIT * error:
        return
    # A wrong divisor scales the noise as it does the sum, or is the one that was stated.
    if any(abs(slope - size) < 4 * error + 0.1 * size for size in (noise / record.scale, divisor)):
        raise InputError(f"the clipped sum came back at {slope:.3g} times its size, {_SCALES}")


def _longest(record: StepRecord) -> float:
    return (1 + CLIPPING_TOLERANCE) * record.max_grad_norm


def _looks_noised(record: StepRecord, real: np.ndarray) -> bool:
    if record.rows is not None and np.linalg.norm(real) > record.rows * _longest(record):
        return True
    # A clipped sum is never white at just the scale of the noise.
    typical = np.median(np.abs(real)) / 0.6745
    return bool(0.93 < typical / record.scale < 1.5 and 0.9 < real.std() / typical < 1.15)
