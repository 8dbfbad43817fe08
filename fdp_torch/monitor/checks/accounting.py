"""The accountant: whether it has heard of every update, and whether its answer can be right."""

import math
from collections.abc import Iterator, Sequence

from fdp_torch.accounting.measured import accountant_claim
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Statement, Untested
from fdp_torch.results.gaps import Gap

_FIRST_QUESTION = 10
# Beyond this ε nothing is promised, and some accountants need gigabytes to say so.
_MOST_EPSILON = 60.0
_MOST_CELLS = 400_000


def optimistic_epsilon(history: Sequence[tuple[float, float, int]], delta: float) -> float:
    """A lower bound on the true ε of these (σ, rate, steps): every privacy loss is rounded down."""
    from dp_accounting.pld.privacy_loss_distribution import from_gaussian_mechanism

    # Rounding loses half a cell a step, so that this costs about 0.01 in ε where cells allow.
    widest = max(20 / sigma + 1 / sigma**2 for sigma, _, _ in history)
    cell = max(0.02 / sum(steps for _, _, steps in history), widest / _MOST_CELLS)
    total = None
    for sigma, rate, steps in history:
        loss = from_gaussian_mechanism(
            sigma,
            sampling_prob=rate,
            value_discretization_interval=cell,
            pessimistic_estimate=False,
            use_connect_dots=False,
        ).self_compose(steps)
        total = loss if total is None else total.compose(loss)
    return 0.0 if total is None else float(total.get_epsilon_for_delta(delta))


class AccountedSteps(Check):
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
    """Asks for each report, and once early in the run if the answer comes quickly."""

    name = "stated_epsilon"
    covers = ("stated_epsilon",)
    needs = ("accountant",)

    def __init__(self, run: Run) -> None:
        self._delta, self._asked_at = run.delta, 0

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        assert abilities.accountant is not None
        if record.step == _FIRST_QUESTION and not abilities.accountant.is_slow:
            yield from self.conclude(record.step, abilities)

    def conclude(self, step: int, abilities: Abilities) -> Iterator[Statement]:
        if abilities.accountant is None or step == self._asked_at:
            return
        self._asked_at, delta = step, self._delta
        history = abilities.accountant.history()
        if not history or not 0 < delta < 1:
            yield Untested(
                "stated_epsilon", Gap.undecided("it takes an accounted step and a δ above 0")
            )
            return
        upper = accountant_claim(tuple(history)).epsilon_at(delta)
        if not upper <= _MOST_EPSILON:
            yield Untested(
                "stated_epsilon", Gap.undecided(f"the true ε is above {_MOST_EPSILON:g}")
            )
            return
        stated = abilities.accountant.epsilon(history, delta)
        # The upper bound is tight and cheap, so the costly lower one is needed only below it.
        if stated >= 0.99 * upper:
            return
        lower = optimistic_epsilon(history, delta)
        if stated < lower or math.isnan(stated):
            steps = sum(entry[2] for entry in history)
            yield Finding(
                "stated_epsilon",
                step,
                f"the accountant states ε = {stated:.2f} at δ = {delta:g} for {steps:,} steps "
                f"whose true ε is at least {lower:.2f}",
            )
