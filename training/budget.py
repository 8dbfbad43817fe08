"""The ε that a run's plan spends step by step, and the step at which it breaks its claim."""

import bisect
import functools
import math

from fdp_torch.accounting.ledger import Release
from fdp_torch.accounting.measured import MeasuredRun, Measurement
from fdp_torch.claims import Claim
from fdp_torch.claims.promise import promised_delta
from fdp_torch.errors import InputError
from fdp_torch.results.arithmetic import Standing, standing_of
from fdp_torch.results.claims import promises_nothing


class Budget:
    """A plan of ``steps`` steps of DP-SGD with Poisson batches.

    Attributes:
        delta: the δ of every ε here: the claim's own, if it has one.
    """

    def __init__(
        self, *, sigma: float, rate: float, steps: int, claim: Claim | None, delta: float
    ) -> None:
        self.claim = claim
        self.delta = (claim and promised_delta(claim, delta)) or delta
        self._sigma = sigma
        self._rate = rate
        self._steps = steps
        self._accounted = functools.cache(self._account)

    def _run(self, steps: int) -> MeasuredRun:
        return MeasuredRun(history=((self._sigma, self._rate, steps),))

    def _account(self, steps: int) -> float:
        try:
            return self._run(steps).epsilon(self.delta, "add_remove").upper
        except InputError:
            # The accountant has no bound for this run, and the report will say why.
            return math.inf

    def spent(self, step: int) -> float:
        """The ε after ``step`` steps, to within about 1%, and exact at the last step.

        An accountant takes longer than many a step, so it is asked only at the powers of two.
        Between them, ε grows as a power of the steps.
        """
        if step == 0:
            return 0.0
        before = 1 << (step.bit_length() - 1)
        after = min(2 * before, self._steps)
        if step in (before, after):
            return self._accounted(step)
        low = self._accounted(before)
        high = self._accounted(after)
        if low == 0 or math.isinf(high):
            return high
        return low * (high / low) ** (math.log(step / before) / math.log(after / before))

    @functools.cached_property
    def overspent_at(self) -> int | None:
        """The first step after which the monitor's arithmetic rejects the claim; None if none."""
        if not self._breaks_claim(self._steps):
            return None
        return bisect.bisect_left(range(self._steps), True, lo=1, key=self._breaks_claim)

    def _breaks_claim(self, steps: int) -> bool:
        if self.claim is None or promises_nothing(self.claim, self.delta):
            return False
        releases = [Release(measured=Measurement(run=self._run(steps)))]
        try:
            return standing_of(self.claim, "add_remove", releases, self.delta) is Standing.BROKEN
        except InputError:
            return False
