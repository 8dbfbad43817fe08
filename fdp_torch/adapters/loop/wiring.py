"""Mistakes in how a hand-written loop is wired to its monitor. They are errors, and no findings.

Each step's record goes in. If the two calls of the step were given gradients on different scales,
or in the wrong order, an `InputError` says how to mend that.
tests/adapters/loop/test_loop_wiring.py tests each rule here from both sides.
"""

import numpy as np
from scipy.special import ndtr, stdtrit

from fdp_torch.errors import InputError
from fdp_torch.monitor.record import CLIPPING_TOLERANCE, StepRecord
from fdp_torch.monitor.wealth import Array
from fdp_torch.storage.stateful import Stateful

# In standard errors. A loop that is wired correctly is this far off 3 times in 10¹² steps.
_MISFIT = 7.0
# In standard errors: a value this close to what some mistake would give is put down to it. A fit
# over all steps is tested again and again, so it must be closer.
_FIT = 4.0
_FIT_OVER_STEPS = 3.0
# A wrong divisor is a batch size or a number of processes, so 2 at least. What comes back within
# this factor of its size is left to the checks.
_SAME_SCALE = 1.5
# The noise's scale is taken to be a given number if it is within this part of it. A sample of
# 1,000 entries gives it to 2%.
_SAME_SIZE = 0.1
# Noise that is too small by a batch size below this may as well be a fault of the loop.
_LEAST_BATCH = 4
# On this many entries, correct noise seems less than a third of its size once in 10¹⁰ runs.
_LEAST_ENTRIES = 32
# The median of |N(0, 1)|.
_NORMAL_MEDIAN = 0.6745
# A noised sum's typical entry, in units of σC: 1 up to sampling error, and more with the signal.
_NOISED_SCALE = (0.93, 1.5)
# Its standard deviation over that typical entry: 1 for Gaussian noise, and far more for gradients.
_NOISED_SHAPE = (0.9, 1.15)
# Keeps a divisor above 0.
_TINY = 1e-300

_SCALES = (
    "so the two calls are on different scales. Give add_canaries and observe each, as divided_by, "
    "what its gradient has been divided by"
)


class Wiring(Stateful):
    """The canaries, or else the sum, must come back at their own size, whatever the noise is."""

    _saved = ("_canaries", "_returned", "_variance", "_overlap", "_weight")

    def __init__(self) -> None:
        # The canaries added so far, what came back of them in units of C, and its variance.
        self._canaries = 0
        self._returned = 0.0
        self._variance = 0.0
        # The two sums of a weighted fit of the noised sums to the clipped ones.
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
        # The clipped sum without any canaries.
        real = record.from_records
        if real is None or record.noised is None or record.noise is None:
            return
        # Noise that is shared within a tensor, or off centre, is a fault of the loop.
        given = _centred(real, record)
        back = _centred(record.noised, record)
        may_be_a_mean = not scale_stated and 0 < np.linalg.norm(real) <= _longest_row(record)
        if record.injected:
            self._require_canaries(record, given, back)
        else:
            _require_sum(record, given, back, divided_by)
            if may_be_a_mean and divided_by != 1:
                self._require_no_mean(real, record.noised, divided_by)
        if record.step > 1 or len(real) < _LEAST_ENTRIES:
            return
        if not record.noise.any() and _looks_noised(record, real):
            raise InputError(
                "nothing was added between add_canaries and observe, and the sum looks noised "
                "already, or else neither clipped nor noised. add_canaries needs the clipped sum "
                "before its noise; for an engine that clips and noises in one stage, use "
                "fdp.audit_trainer"
            )
        if may_be_a_mean:
            shortfall = record.scale / max(float(record.noise.std()), _TINY)
            _require_undivided_noise(shortfall, [batch, record.rows])

    def _require_no_mean(self, real: Array, noised: Array, divisor: float) -> None:
        """A mean that was given as the sum comes back ``divisor`` times as large.

        The noise hides that in any one step, so the fit is over all steps.
        """
        variance = max(float(np.mean((noised - real) ** 2)), _TINY)
        self._overlap += float(noised @ real) / variance
        self._weight += float(real @ real) / variance
        slope = self._overlap / self._weight
        error = self._weight**-0.5
        if abs(slope - 1) > _MISFIT * error and abs(slope - divisor) < _FIT_OVER_STEPS * error:
            raise InputError(f"the clipped sum came back at {slope:.3g} times its size, {_SCALES}")

    def _require_canaries(self, record: StepRecord, real: Array, noised: Array) -> None:
        at = record.coordinates.canary_at[record.took_part]
        elsewhere = np.ones(len(real), dtype=np.bool_)
        elsewhere[at] = False
        given = real[elsewhere]
        slope = 0.0
        spread = float(len(at))
        if given.any():
            slope = float(noised[elsewhere] @ given / (given @ given))
            # The slope's own error moves all canaries together.
            spread += real[at].sum() ** 2 / (given @ given)
        rest = noised - slope * real
        self._canaries += len(at)
        self._returned += float(rest[at].sum()) / record.max_grad_norm
        self._variance += float(spread * np.mean(rest[elsewhere] ** 2)) / record.max_grad_norm**2
        if not self._canaries:
            return
        share = self._returned / self._canaries
        error = self._variance**0.5 / self._canaries
        if _is_its_own_size(share, error):
            return
        if abs(share) <= _FIT * error:
            raise InputError(
                "the released gradient lacks the canaries. Add your noise to what add_canaries "
                "returns: JAX arrays and read-only ones cannot be changed in place"
            )
        raise InputError(f"the canaries came back at {share:.3g} times their size, {_SCALES}")


def _is_its_own_size(factor: float, error: float) -> bool:
    return 1 / _SAME_SCALE < factor < _SAME_SCALE or abs(factor - 1) <= _MISFIT * error


def _centred(values: Array, record: StepRecord) -> Array:
    """Each tensor less the mean of its entries that hold no canary in this step."""
    coordinates = record.coordinates
    free = np.ones(len(values))
    free[coordinates.canary_at[record.took_part]] = 0
    means = coordinates.total_by_tensor(values * free) / coordinates.total_by_tensor(free).clip(1)
    return values - np.repeat(means, coordinates.counts)


def _require_sum(record: StepRecord, given: Array, back: Array, divisor: float) -> None:
    """With no canary to follow, the sum itself must come back at its own size."""
    # Each tensor's mean and the slope are fitted.
    freedom = len(given) - len(record.names) - 1
    if freedom < 1 or not given.any():
        return
    slope = float(back @ given / (given @ given))
    noise = np.sqrt(np.mean((back - slope * given) ** 2))
    error = noise / np.linalg.norm(given)
    if _is_its_own_size(slope, error):
        return
    # Few entries give the error itself only roughly, so Student's t takes the normal's place.
    widening = -stdtrit(freedom, ndtr(-_MISFIT)) / _MISFIT * np.sqrt(len(given) / freedom)
    if _is_its_own_size(slope, widening * error):
        return
    # A wrong divisor scales the noise as it does the sum, or is the one that was stated.
    for factor in noise / record.scale, divisor:
        if abs(slope - factor) < _FIT * error + _SAME_SIZE * factor:
            raise InputError(f"the clipped sum came back at {slope:.3g} times its size, {_SCALES}")


def _require_undivided_noise(shortfall: float, batch_sizes: list[float | None]) -> None:
    """``shortfall`` is the factor by which the noise is below σC."""
    for size in batch_sizes:
        if size and size >= _LEAST_BATCH and abs(shortfall / size - 1) < _SAME_SIZE:
            raise InputError(
                f"the sum is as short as a mean, and its noise is 1/{shortfall:.0f} of σC. If it "
                "is already divided by the batch size, give that to add_canaries as divided_by; "
                "if it is not, say so with divided_by=1"
            )


def _longest_row(record: StepRecord) -> float:
    """The longest that one clipped gradient may be, with rounding."""
    return (1 + CLIPPING_TOLERANCE) * record.max_grad_norm


def _looks_noised(record: StepRecord, real: Array) -> bool:
    """Whether the sum is too long to be a clipped one, or has the scale and shape of the noise."""
    if record.rows is not None and np.linalg.norm(real) > record.rows * _longest_row(record):
        return True
    # A clipped sum is never white at just the scale of the noise.
    typical = np.median(np.abs(real)) / _NORMAL_MEDIAN
    has_its_scale = _NOISED_SCALE[0] < typical / record.scale < _NOISED_SCALE[1]
    return bool(has_its_scale and _NOISED_SHAPE[0] < real.std() / typical < _NOISED_SHAPE[1])
