"""The audit of a watched run, as adapters use it. It knows no DP library.

For each step an adapter calls `begin_step`, reads the gradient at the coordinates that it is given,
and hands a `StepRecord` to `examine`. `evidence` gathers it all, for `report` to decide on.
"""

import copy
import functools
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray

from fdp_torch.claims.promise import Promise
from fdp_torch.errors import InputError
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.budget import split_budget
from fdp_torch.monitor.canary_tests import CanaryTests
from fdp_torch.monitor.checks.base import Run
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.direct_checks import DirectChecks
from fdp_torch.monitor.journal import Journal
from fdp_torch.monitor.measuring import SPARE_COORDINATES, RunMeasurer
from fdp_torch.monitor.migration import (
    STATE_VERSION,
    current_state,
    naming_damage,
    resumed_options,
)
from fdp_torch.monitor.options import Options
from fdp_torch.monitor.reading import Reading
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.step_scores import Outlets, note_unscored, scores_of
from fdp_torch.results.decide import decide
from fdp_torch.results.evidence import Evidence, Fact
from fdp_torch.results.findings import Remark, Tested, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import NEVER_SEEN
from fdp_torch.results.run_report import RunReport
from fdp_torch.sequential.critical import simulated_on, stored_quantiles, with_quantiles
from fdp_torch.sequential.notes import Note
from fdp_torch.storage.stateful import Stateful

# The kinds of fault whose checks follow the clipped sum through the noising and the update.
_ON_THE_SUM = ("noise_depends_on_data", "applied_gradient")
_SUM_NOT_FOLLOWED = Remark(
    "sum_not_followed",
    "A passive monitor's scores test the noise alone, and no direct check has tested what becomes "
    "of the clipped sum. With passive=False, the scores test that too.",
)
_NO_NOISE = Remark("no_noise", "the noise multiplier is 0, which promises nothing.")


class RunAudit(Stateful):
    """Passes each step to the measurer, the direct checks and the canaries' tests.

    Attributes:
        journal: all that they have said, and the number of the step.
        canaries: where they are, and which of them may take part.
        checks: the direct checks.
        outlets: the user's ``on_step`` and ``stream_to``.
        is_noise_seeded: whether the adapter has seen noise come from a generator with a fixed seed.
        gap: why the audit knows nothing of the run's earlier steps; None if it has seen them all.
    """

    _saved = ("journal", "canaries", "is_noise_seeded", "gap", "_budget", "_quantiles")

    def __init__(
        self,
        shapes: Sequence[Sequence[int]],
        options: Options,
        processes: int = 1,
        *,
        has_accountant: bool = False,
        records: int = 0,
        device: torch.device | str = "cpu",
    ) -> None:
        """Begin before the first step.

        Args:
            shapes: those of the trained tensors.
            processes: how many train together.
            has_accountant: whether one is attached. What it states rests on textbook DP-SGD.
            records: the size of the data set; 0 if it is not known.
            device: the model's. APT's critical values are simulated there, if it is a GPU.
        """
        self._begun_anew = functools.partial(
            RunAudit, shapes, processes=processes, has_accountant=has_accountant, records=records
        )
        self._shapes = [list(shape) for shape in shapes]
        self._processes = processes
        self._units = options.units_among(records)
        options, self.canaries = options.with_canaries([math.prod(shape) for shape in shapes])
        self._options = options
        self.journal = Journal()
        self.outlets = Outlets(options, self.journal)
        self.is_noise_seeded = False
        self.gap: str | None = None

        promise = options.claim
        self.journal.holds_departures = promise.claim is not None and not has_accountant
        is_for_one_added_record = promise.neighbours != "replace" and promise.owners is None
        may_depart = self.journal.holds_departures or not is_for_one_added_record
        self._has_virtual_canaries = may_depart and bool(options.canaries)
        spare = SPARE_COORDINATES if self._has_virtual_canaries else 0
        self._reading = Reading(self._shapes, self.canaries, options.seed, spare)

        settings = options.audit_settings()
        self._quantiles = stored_quantiles(simulated_on(settings["method"], torch.device(device)))
        self._budget = split_budget(
            settings["significance"],
            one_step=options.one_step,
            direct_checks=options.direct_checks,
            has_canaries=bool(options.canaries),
        )
        self._make_tests()

    def _make_tests(self) -> None:
        """Make the parts that follow from the options and the budget, which a resume may change."""
        options = self._options
        run = Run(
            tensors=len(self._shapes),
            processes=self._processes,
            budget=self._budget,
            delta=options.delta,
            seed=options.seed,
        )
        self.checks = DirectChecks(run, enabled=options.direct_checks)
        spare = len(self.coordinates.spare_at)
        virtual = spare + len(self.coordinates.canary_at) if self._has_virtual_canaries else 0
        self._measurer = RunMeasurer(options.claim, options.seed, virtual, spare)
        method = with_quantiles(options.audit_settings()["method"], self._quantiles)
        self._canary_tests = CanaryTests(
            options, method, self._budget, self.canaries, self._measurer, self.journal
        )

    @property
    def coordinates(self) -> Coordinates:
        """The entries of a full read."""
        return self._reading.full

    @property
    def setup(self) -> int:
        """The step since which the same tensors train, with the model in the same modes."""
        return self._reading.setup

    @property
    def status(self) -> str:
        """A few words for a progress bar."""
        if findings := self.journal.findings:
            return f"VIOLATION at step {findings[0].step}"
        return self._canary_tests.status

    def add_tensors(self, shapes: Sequence[Sequence[int]]) -> None:
        """Check further tensors too, after the others. They get no canaries."""
        self._reading.lay_out([*self.coordinates.shapes, *shapes], self._options.seed)

    def begin_step(
        self, rate: float, present: NDArray[np.bool_], modes: tuple[bool, ...] = ()
    ) -> NDArray[np.bool_]:
        """Which canaries take part in the next step, in which the ``present`` tensors train."""
        self.journal.step += 1
        self._reading.note_setup(self.journal.step, present, modes)
        return self.canaries.sample(rate) & present[self.coordinates.canary_tensor]

    def least_coordinates(self) -> Coordinates:
        """The fewest entries at which the step that has begun may be read."""
        spot_check = self._reading.spot_check(self.journal.step)
        if spot_check is not None and self._measurer.can_rest(self.journal):
            return spot_check
        return self.coordinates

    def examine(self, record: StepRecord, abilities: Abilities, *, may_probe: bool = True) -> None:
        """Run every test on the step that `begin_step` has begun.

        Args:
            may_probe: False where the user's code cannot be run now. `probe` makes up for it.
        """
        pace = self._reading.pace
        if not record.skipped_noising:
            record = self._measurer.observe(record, trust_sizes=self._options.direct_checks)
        is_alarming = record.is_spot_check and pace.is_alarming(record)
        probing = None if may_probe else False
        statements = self.checks.examine(
            record, self._in_use(abilities), probing=probing, is_alarming=is_alarming
        )
        self.journal.enter(*statements)
        if not record.is_spot_check and self.checks.wants_full_reads:
            pace.read_on_in_full(record.step)
        if record.skipped_noising:
            return
        if record.noise_multiplier == 0:
            self.journal.enter(_NO_NOISE)
        scores = scores_of(record, self.canaries.member)
        note_unscored(record, self.journal, is_scored=scores is not None)
        self._canary_tests.observe(record, scores)
        if scores is not None:
            self.outlets.take(scores)

    def probe(self, record: StepRecord, abilities: Abilities) -> None:
        """Run only the checks that call the user's code, on a step that was examined without."""
        self.journal.enter(*self.checks.examine(record, abilities, probing=True))

    def _in_use(self, abilities: Abilities) -> Abilities:
        return abilities if self._options.asks_accountant else replace(abilities, accountant=None)

    def evidence(
        self,
        abilities: Abilities,
        unmet: Mapping[str, Gap],
        blind_spots: Sequence[Note] = (),
        gaps: Sequence[Gap] = (),
        *,
        look: bool = True,
    ) -> tuple[Promise, Evidence]:
        """Take a report's look at the scores so far, and gather all that `decide` needs.

        Args:
            unmet: for each need of a check that this set-up does not meet, the way to meet it.
            blind_spots: sentences on what this set-up hides beyond that.
            gaps: why the adapter could not watch the whole run.
            look: False to leave the canaries' scores untested.
        """
        journal = self.journal
        if not journal.step and not gaps:
            raise InputError("the monitor has seen no step yet; train first, then ask for a report")
        journal.enter(*self.checks.conclude(journal.step, self._in_use(abilities)))
        promise, evidence = self._canary_tests.report_look(self._units, tests_canaries=look)

        coverage = list(self.checks.coverage(unmet, journal.untested))
        statements: list[Fact] = []
        if self._options.canaries and self._options.passive and not self._follows_the_sum(coverage):
            statements.append(_SUM_NOT_FOLLOWED)
        statements += [*journal.statements(), *coverage, *gaps]
        if self.gap is not None:
            statements.append(Gap.failed(self.gap, Code.STEPS_NOT_SEEN))
        return promise, replace(
            evidence.adding(*statements),
            unseen=(*blind_spots, *NEVER_SEEN),
            seeded_noise=self.is_noise_seeded,
        )

    def report(self, promise: Promise, evidence: Evidence) -> RunReport:
        """Have what `evidence` gave decided on."""
        report = decide(promise, evidence)
        # So that the monitor's own `findings`, and its saved state, agree with the report.
        self.journal.enter(*report.findings)
        return report

    def _follows_the_sum(self, coverage: Iterable[Tested | Untested]) -> bool:
        """Whether the direct checks have tested what becomes of the clipped sum."""
        return self._options.direct_checks and not any(
            isinstance(each, Untested) and each.kind in _ON_THE_SUM and each.gap.blocks_pass
            for each in coverage
        )

    def state_dict(
        self, set_up: Mapping[str, Any], adapter: Mapping[str, Stateful]
    ) -> dict[str, Any]:
        """With the ``set_up`` that a loading monitor must share, and the ``adapter``'s parts."""
        self.outlets.sync()
        return {
            "format_version": STATE_VERSION,
            "settings": self._options.to_dict() | {"shapes": self._shapes, **set_up},
            "state": self._state(adapter),
        }

    def load_state_dict(
        self, saved: dict[str, Any], set_up: Mapping[str, Any], adapter: Mapping[str, Stateful]
    ) -> None:
        """Go on from a saved state. One that is refused leaves this audit as it was."""
        options = resumed_options(saved, self._options, {"shapes": self._shapes, **set_up})
        with naming_damage():
            trial = self._begun_anew(options)
            state = current_state(saved, trial._state(adapter))
            trial._take(options, state, {name: copy.copy(part) for name, part in adapter.items()})
        self._take(options, state, adapter)

    def _state(self, adapter: Mapping[str, Stateful]) -> dict[str, Any]:
        return {
            **self.saved_state(),
            **self._reading.saved_state(),
            **self.checks.saved_state(),
            **self._canary_tests.saved_state(),
            "measurer": self._measurer.state(self.journal),
            "adapter": {name: part.saved_state() for name, part in adapter.items()},
        }

    def _take(
        self, options: Options, state: dict[str, Any], adapter: Mapping[str, Stateful]
    ) -> None:
        if not math.isclose(sum(state["budget"].values()), options.significance):
            raise InputError("its error budget lacks a share")
        self._options = options
        self.restore(state)
        self.canaries.injected = not options.passive
        self._reading.lay_out(self.coordinates.shapes, options.seed)
        self._make_tests()
        self._reading.restore(state)
        self.checks.restore(state)
        self._canary_tests.restore(state)
        self._measurer.restore(state["measurer"])
        for name, part in adapter.items():
            part.restore(state["adapter"][name])
