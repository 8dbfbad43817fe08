"""The checks that the accountant has recorded every update, and that its ε can be right.

Its count of steps and its history go in. Out comes an ``accounting`` or ``stated_epsilon`` finding.
"""

import math
from collections.abc import Iterator

from fdp_torch.claims import AccountantClaim
from fdp_torch.claims.accountant import steps_in_words
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Statement, Untested
from fdp_torch.results.gaps import Gap
from fdp_torch.runtime.rounding import round_down, round_nearest

# One step at which the accountant is asked, so that a wrong one is named long before the report.
_FIRST_QUESTION = 10
# Beyond this ε nothing is promised, and some accountants need gigabytes to say so.
_MOST_EPSILON = 60.0
# An accountant may round its ε down by this share, or by this much as in two printed decimals.
_ROUNDING = 0.01


class AccountedSteps(Check):
    """Compares the steps that the accountant has recorded with the updates that were made."""

    name = "accounted_steps"
    covers = ("accounting",)
    needs = ("accounted_steps",)
    least_steps = 2

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert record.accounted_steps is not None
        if record.accounted_steps < record.step:
            yield Finding(
                "accounting",
                record.step,
                f"the accountant has recorded {record.accounted_steps} of {record.step} updates, "
                "so its ε is too low; its step hook may have been replaced, or its state not "
                "restored",
            )


class StatedEpsilon(Check):
    """Compares the accountant's ε with a lower bound on the true ε of the steps it has recorded.

    It asks for each report, and once early in the run if the answer comes quickly.
    """

    name = "stated_epsilon"
    covers = ("stated_epsilon",)
    needs = ("accountant",)

    def __init__(self, run: Run) -> None:
        self._delta = run.delta
        self._asked_at = 0

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert abilities.accountant is not None
        if record.step == _FIRST_QUESTION and not abilities.accountant.is_slow:
            yield from self.conclude(record.step, abilities)

    def conclude(self, step: int, abilities: Abilities) -> Iterator[Statement]:
        if abilities.accountant is None or step == self._asked_at:
            return
        self._asked_at = step
        history = abilities.accountant.history()
        if not history or not 0 < self._delta < 1:
            yield Untested(self.name, Gap.undecided("it takes an accounted step and a δ above 0"))
            return
        true = AccountantClaim(history).epsilon_bounds(self._delta)
        if true.upper > _MOST_EPSILON:
            yield Untested(self.name, Gap.undecided(f"the true ε is above {_MOST_EPSILON:g}"))
            return
        stated = abilities.accountant.epsilon(history, self._delta)
        if stated < true.lower - _ROUNDING * max(true.lower, 1) or math.isnan(stated):
            steps = steps_in_words(sum(count for _, _, count in history))
            yield Finding(
                "stated_epsilon",
                step,
                f"the accountant states ε = {round_nearest(stated)} at δ = {self._delta:g} for "
                f"{steps} whose true ε is at least {round_down(true.lower)}",
            )
