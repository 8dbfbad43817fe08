"""The judge: step records go in, from any adapter or a witness, and findings come out."""

import dataclasses
from collections import Counter
from collections.abc import Callable, Iterator, Mapping
from typing import Any

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks import CHECKS
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.journal import Journal
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Remark, Statement, Tested, Untested, summarise
from fdp_torch.results.gaps import Gap, GapError

_OFF = Gap.not_offered("direct checks are off")
_UNSEEN = Gap.not_offered("no step showed what this check needs")
_NO_SHARE = Gap.not_offered(
    "the run began under an earlier release, whose error budget has no share for it"
)

_ABILITIES = frozenset(field.name for field in dataclasses.fields(Abilities))


class Judge:
    """Holds every check that is ``enabled`` and paid for, and gives each the steps that it needs.

    Attributes:
        failures: for each check that has raised, the reason.
    """

    def __init__(self, run: Run, journal: Journal, *, enabled: bool = True) -> None:
        self._journal, self._enabled = journal, enabled
        self._relevant = [c for c in CHECKS if run.processes > 1 or not c.needs_processes]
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
    ) -> None:
        """Run the checks; with ``probing``, only those that run the user's code, or the others.

        A spot check goes only to those that take one, unless it ``is_alarming``.
        """
        is_brief = record.is_spot_check and not is_alarming
        with np.errstate(all="ignore"):
            for name, check in self._checks.items():
                if probing not in (None, check.probes) or (
                    is_brief and not check.takes_spot_checks
                ):
                    continue
                for need in check.needs:
                    offered = getattr(abilities if need in _ABILITIES else record, need)
                    if offered is None or offered is False:
                        break
                else:
                    self._hear(check, check.examine, record, abilities)
                    self._steps_seen[name] += 1

    @property
    def wants_more(self) -> bool:
        """Whether some check needs the next steps to be read in full."""
        return any(check.wants_more for check in self._checks.values())

    def conclude(self, abilities: Abilities) -> None:
        with np.errstate(all="ignore"):
            for check in self._checks.values():
                self._hear(check, check.conclude, self._journal.step, abilities)

    def _hear(self, check: Check, ask: Callable[..., Iterator[Statement]], *arguments: Any) -> None:
        try:
            for statement in ask(*arguments):
                if isinstance(statement, Finding):
                    statement = dataclasses.replace(statement, rank=CHECKS.index(type(check)))
                self._journal.enter(statement)
        except Exception as error:
            if isinstance(error, GapError) and not error.gap.blocks_pass:
                for kind in check.covers:
                    self._journal.enter(Untested(kind, error.gap))
                return
            # Checks run the user's code on made-up input. The training must not pay for it.
            reason = f"its check failed at step {self._journal.step} ({summarise(error)})"
            self.failures.setdefault(check.name, reason)
            if not check.covers:
                message = f"the check {check.name} could not run ({summarise(error)})."
                self._journal.enter(Remark(check.name, message, warning=True))

    def coverage(self, unmet: Mapping[str, Gap]) -> Iterator[Tested | Untested]:
        """For each kind of fault that some check covers, whether one of them has had its look.

        Args:
            unmet: for each need of a check that the set-up does not meet, why not.
        """
        outcomes: dict[str, list[Gap | None]] = {}
        for check in self._relevant:
            for kind in check.covers:
                outcomes.setdefault(kind, []).append(self._gap_of(check, unmet))
        for kind, of_each_check in outcomes.items():
            gaps = [gap for gap in of_each_check if gap is not None]
            if None in of_each_check and kind not in self._journal.untested:
                yield Tested(kind)
            if gaps:
                # The first check's reason is the plainest, unless a later one has failed.
                yield Untested(kind, gaps[0])
                yield from (Untested(kind, gap) for gap in gaps[1:] if gap.blocks_pass)

    def _gap_of(self, check: type[Check], unmet: Mapping[str, Gap]) -> Gap | None:
        """Why this check vouches for nothing; None if it has had its look."""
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
        self._steps_seen, self.failures = Counter(state["steps_seen"]), dict(state["failures"])
        for name, check in self._checks.items():
            if check.saved_state():
                check.restore(state["checks"][name])
