"""Running the direct checks: a step's record goes in, and what the checks have found comes out.

The records may come from any adapter, or from the witness. No check knows what another has found,
and an error in one of them becomes a gap in the report, and never an error in the training.

A *direct* check looks for one fault in the noise, the clipping, the sampling or the update itself,
and not in the canaries' scores. *Abilities* are what an adapter can do for it, such as running the
user's model. A *spot check* is a step of which only a few entries were read. The *witness* is the
stand-in model of `audit_trainer`.
"""

import dataclasses
from collections import Counter
from collections.abc import Callable, Collection, Iterator, Mapping
from typing import Any

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks import CHECKS
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Remark, Statement, Tested, Untested, summarise
from fdp_torch.results.gaps import Gap, GapError

_OFF = Gap.not_offered("direct checks are off")
_UNSEEN = Gap.not_offered("no step showed what this check needs")
_NO_SHARE = Gap.not_offered(
    "the run began under an earlier release, whose error budget has no share for it"
)
_ABILITIES = frozenset(field.name for field in dataclasses.fields(Abilities))
# A check of something rare takes so many steps whenever they come, and later ones when it is due.
_FIRST_STEPS = 3


class DirectChecks:
    """Holds every check that has its share of the budget, and gives each the steps that it needs.

    Attributes:
        failures: for each check that has raised, the reason.
    """

    def __init__(self, run: Run, *, enabled: bool = True) -> None:
        self._enabled = enabled
        self._relevant = [each for each in CHECKS if run.processes > 1 or not each.needs_processes]
        self._checks: dict[str, Check] = {
            check.name: check(run)
            for check in self._relevant
            if enabled and all(kind in run.budget for kind in check.spends)
        }
        self._steps_seen: Counter[str] = Counter()
        self.failures: dict[str, str] = {}

    def examine(
        self,
        record: StepRecord,
        abilities: Abilities,
        *,
        probing: bool | None = None,
        is_alarming: bool = False,
    ) -> list[Statement]:
        """Run each check whose needs this step meets, and return what they say.

        Args:
            probing: True for only the checks that run the user's code, False for only the others.
            is_alarming: whether a spot check goes to all checks, and not only to those made for it.
        """
        is_brief = record.is_spot_check and not is_alarming
        statements: list[Statement] = []
        with np.errstate(all="ignore"):
            for name, check in self._checks.items():
                if probing is not None and check.probes != probing:
                    continue
                if is_brief and not check.takes_spot_checks:
                    continue
                if _has_needs_met(check, record, abilities):
                    statements += self._ask(check, record.step, check.examine, record, abilities)
                    self._steps_seen[name] += 1
        return statements

    def conclude(self, step: int, abilities: Abilities) -> list[Statement]:
        """What the checks have to add before a report."""
        statements: list[Statement] = []
        with np.errstate(all="ignore"):
            for check in self._checks.values():
                statements += self._ask(check, step, check.conclude, step, abilities)
        return statements

    @property
    def wants_full_reads(self) -> bool:
        """Whether some check needs the next steps to be read in full."""
        return any(check.wants_full_reads for check in self._checks.values())

    def has_had(self, need: str) -> bool:
        """Whether any step has met this need of a check, also one before a resume."""
        checks = self._checks.values()
        return any(need in check.needs and self._steps_seen[check.name] for check in checks)

    def has_just_begun(self, name: str) -> bool:
        """Whether the check of this name runs, and has seen few steps, counting before a resume."""
        return name in self._checks and self._steps_seen[name] < _FIRST_STEPS

    def _ask(
        self, check: Check, step: int, method: Callable[..., Iterator[Statement]], *arguments: Any
    ) -> list[Statement]:
        """What the check's ``method`` says, also if it then raises."""
        statements: list[Statement] = []
        try:
            for statement in method(*arguments):
                if isinstance(statement, Finding):
                    statement = dataclasses.replace(statement, rank=CHECKS.index(type(check)))
                statements.append(statement)
        except Exception as error:
            # Checks run the user's code on made-up input. The training must not pay for it.
            statements += self._after_error(check, step, error)
        return statements

    def _after_error(self, check: Check, step: int, error: Exception) -> Iterator[Statement]:
        if isinstance(error, GapError) and not error.gap.blocks_pass:
            for kind in check.covers:
                yield Untested(kind, error.gap)
            return
        cause = summarise(error)
        self.failures.setdefault(check.name, f"its check failed at step {step} ({cause})")
        if not check.covers:
            message = f"the check {check.name} could not run ({cause})."
            yield Remark(check.name, message, warning=True)

    def coverage(
        self, unmet: Mapping[str, Gap], left_open: Collection[str]
    ) -> Iterator[Tested | Untested]:
        """For each kind of fault that some check covers, whether one of them has tested it.

        Args:
            unmet: for each need of a check that the set-up does not meet, why not.
            left_open: the kinds of which a check has said that it could not judge them.
        """
        outcomes: dict[str, list[Gap | None]] = {}
        for check in self._relevant:
            gap = self._gap_of(check, unmet)
            gaps_by_kind = dict.fromkeys(check.covers, gap)
            if gap is None:
                lacking = self._checks[check.name].lacking_data()
                gaps_by_kind |= {each.kind: each.gap for each in lacking}
            for kind, of_this_check in gaps_by_kind.items():
                outcomes.setdefault(kind, []).append(of_this_check)
        for kind, of_each_check in outcomes.items():
            gaps = [gap for gap in of_each_check if gap is not None]
            if None in of_each_check and kind not in left_open:
                yield Tested(kind)
            if gaps:
                # The first check's reason is the plainest, unless a later one has failed.
                yield Untested(kind, gaps[0])
                yield from (Untested(kind, gap) for gap in gaps[1:] if gap.blocks_pass)

    def _gap_of(self, check: type[Check], unmet: Mapping[str, Gap]) -> Gap | None:
        """Why this check vouches for nothing; None if it has seen enough."""
        if not self._enabled:
            return _OFF
        if check.name in self.failures:
            return Gap.failed(self.failures[check.name])
        if missing := [unmet[need] for need in check.needs if need in unmet]:
            return missing[0]
        if check.name not in self._checks:
            return _NO_SHARE
        steps_seen = self._steps_seen[check.name]
        if steps_seen >= check.least_steps:
            return None
        if not steps_seen:
            return _UNSEEN
        return Gap.not_offered(f"the check needs at least {check.least_steps} steps")

    def saved_state(self) -> dict[str, Any]:
        checks = {name: check.saved_state() for name, check in self._checks.items()}
        return {
            "checks": {name: state for name, state in checks.items() if state},
            "steps_seen": dict(self._steps_seen),
            "failures": dict(self.failures),
        }

    def restore(self, state: dict[str, Any]) -> None:
        self._steps_seen = Counter(state["steps_seen"])
        self.failures = dict(state["failures"])
        for name, check in self._checks.items():
            if check.saved_state():
                check.restore(state["checks"][name])


def _has_needs_met(check: Check, record: StepRecord, abilities: Abilities) -> bool:
    for need in check.needs:
        offered = getattr(abilities if need in _ABILITIES else record, need)
        if offered is None or offered is False:
            return False
    return True
