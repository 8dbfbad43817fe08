"""The audit of a watched run: its canaries and their scores, its judge, and its saved state."""

import copy
import functools
import math
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fdp_torch.canaries.mu_over_steps import central_mu_lower, is_measured_at
from fdp_torch.canaries.scoring import Scoreboard, StepScores
from fdp_torch.claims.promise import promised_delta
from fdp_torch.errors import InputError, require_format, require_same
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.budget import split_budget
from fdp_torch.monitor.checks.base import Run
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.journal import Journal
from fdp_torch.monitor.judge import Judge
from fdp_torch.monitor.measuring import SPARE_COORDINATES, RunMeasurer
from fdp_torch.monitor.migration import (
    STATE_VERSION,
    current_settings,
    current_state,
    naming_damage,
)
from fdp_torch.monitor.one_step import OneStepAudit
from fdp_torch.monitor.options import Options
from fdp_torch.monitor.pace import Pace
from fdp_torch.monitor.promise_audit import NOT_SCORED, Look, PromiseAudit
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.step_scores import Outlets, scores_of
from fdp_torch.monitor.whole_run import WholeRunAudit
from fdp_torch.results.claims import large_delta
from fdp_torch.results.coverage import IN_THE_PROMISE
from fdp_torch.results.decide import decide
from fdp_torch.results.evidence import Evidence, Fact, MonitorLog
from fdp_torch.results.findings import RANK_OF_ONE_STEP, Departure, Remark, Tested, Untested
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.kinds import NEVER_SEEN
from fdp_torch.results.run_report import RunReport
from fdp_torch.results.views import View
from fdp_torch.sequential.critical import simulated_on, stored_quantiles, with_quantiles
from fdp_torch.sequential.notes import Note
from fdp_torch.storage.stateful import Stateful

_NO_SCORES = Gap.undecided("no step could be scored")
_ON_THE_SUM = ("noise_depends_on_data", "applied_gradient")
_SUM_NOT_FOLLOWED = Remark(
    "sum_not_followed",
    "A passive monitor's scores test the noise alone, and no direct check has tested what becomes "
    "of the clipped sum. With passive=False, the scores test that too.",
)
_DIVERGED = Remark(
    "diverged",
    "the gradient became NaN or infinite, and has stayed so. The training has diverged, and those "
    "steps were not scored.",
    warning=True,
)
# A loop that keeps changing what it trains is not probed anew for ever.
_MOST_SETUPS = 16


class RunAudit(Stateful):
    """Owns the canaries, the judge and the error budget. It knows no DP library.

    An adapter calls `begin_step`, adds the canaries that it names to the clipped sum, and
    hands what it then sees to `examine`.

    Attributes:
        setup: the step since which the same tensors train, with the model in the same modes.
        is_noise_seeded: whether the adapter has seen noise come from a generator with a fixed seed.
        gap: why the audit knows nothing of the run's earlier steps; None if it has seen them all.
    """

    _saved = (
        "journal",
        "canaries",
        "_scoreboard",
        "_whole_run",
        "_one_step",
        "_timeline",
        "_pace",
        "setup",
        "is_noise_seeded",
        "gap",
        "_quantiles",
    )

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
        """What an attached accountant states is promised too, and that rests on the textbook.

        APT's critical values are simulated on the model's ``device``, if that is a GPU.
        """
        self._begun_anew = functools.partial(
            RunAudit, shapes, processes=processes, has_accountant=has_accountant, records=records
        )
        promise = options.claim
        if promise.owners is not None and records != len(promise.owners):
            raise InputError(
                f"owners has {len(promise.owners):,} ids, but the data set {records:,} records"
            )
        self._units = records if promise.owners is None else int(promise.owners.max()) + 1
        sizes = [int(np.prod(shape)) for shape in shapes]
        self._options, self.canaries = options.with_canaries(sizes)
        options = self._options
        self._shapes, self._processes = [list(shape) for shape in shapes], processes
        settings, count = options.audit_settings(), options.canaries or 0
        self.journal = Journal()
        self.is_noise_seeded = False
        self.gap: str | None = None
        self._quantiles = stored_quantiles(simulated_on(settings["method"], torch.device(device)))
        self._budget = split_budget(
            settings["significance"], one_step=options.one_step, direct_checks=options.direct_checks
        )
        self._scoreboard = Scoreboard(options.score, count)
        self.journal.holds_departures = promise.claim is not None and not has_accountant
        self._has_virtual_canaries = (
            self.journal.holds_departures or promise.neighbours == "replace"
        )
        self._has_virtual_canaries |= promise.owners is not None
        self._one_step = OneStepAudit(self._budget["one_step"]) if options.one_step else None
        self._timeline: list[dict[str, float]] = []
        self.outlets = Outlets(options, self.journal)
        self._setups: set[Any] = set()
        self.setup, self._pace = 1, Pace()
        self._lay_out(self._shapes)
        self._assemble()

    def _lay_out(self, shapes: Sequence[Sequence[int]]) -> None:
        seed, most = self._options.seed, SPARE_COORDINATES * self._has_virtual_canaries
        spare = self.canaries.spare_coordinates(most, seed)
        canaries = self.canaries.coordinates.numpy()
        self.coordinates = Coordinates(shapes, canaries, seed, spare)
        self._spot_check = Coordinates(shapes, canaries, seed, is_spot_check=True)

    def _assemble(self) -> None:
        """Make the parts that follow from the options and the budget."""
        options = self._options
        run = Run(
            tensors=len(self._shapes),
            processes=self._processes,
            budget=self._budget,
            delta=options.delta,
            seed=options.seed,
        )
        self.judge = Judge(run, self.journal, enabled=options.direct_checks)
        spare = len(self.coordinates.spare_at)
        followed = (spare + len(self.coordinates.canary_at)) * self._has_virtual_canaries
        self._measurer = RunMeasurer(options.claim, options.seed, followed, spare)
        settings, journal = options.audit_settings(), self.journal
        settings["method"] = with_quantiles(settings["method"], self._quantiles)
        self._whole_run = WholeRunAudit(settings, self._budget, options.look_every, journal)
        level = self._budget.get("promise")
        self._promise = PromiseAudit(
            options.claim, options.delta, level, self._measurer, self._whole_run, journal
        )

    def add_tensors(self, shapes: Sequence[Sequence[int]]) -> None:
        """Check further tensors too, after the others. They get no canaries."""
        self._lay_out([*self.coordinates.shapes, *shapes])

    @property
    def status(self) -> str:
        """A few words for a progress bar."""
        if findings := self.journal.findings:
            return f"VIOLATION at step {findings[0].step}"
        if self._whole_run.history and not self._scoreboard.steps:
            return "inconclusive: no step scored"
        looks = len(self._whole_run.looks)
        return f"no violation found, {looks} look{'s' * (looks != 1)}"

    def begin_step(
        self, rate: float, present: NDArray[np.bool_], modes: tuple[bool, ...] = ()
    ) -> NDArray[np.bool_]:
        """Which canaries take part in the next step, in which the ``present`` tensors train."""
        self.journal.step += 1
        setup = present.tobytes(), modes
        if setup not in self._setups and len(self._setups) < _MOST_SETUPS:
            self.setup = self.journal.step if self._setups else self.setup
            self._setups.add(setup)
        return self.canaries.sample(rate) & present[self.coordinates.canary_tensor]

    def least_coordinates(self) -> Coordinates:
        """The fewest entries at which the step that has begun may be read."""
        saves_work = 2 * self._spot_check.edges[-1] < self.coordinates.edges[-1]
        is_allowed = saves_work and self._pace.allows_spot_check(self.journal.step, self.setup)
        is_plain = is_allowed and self._measurer.can_rest(self.journal)
        return self._spot_check if is_plain else self.coordinates

    def examine(self, record: StepRecord, abilities: Abilities, *, may_probe: bool = True) -> None:
        """Run every test on the step that `begin_step` has begun."""
        if not record.skipped_noising:
            record = self._measurer.observe(record, trust_sizes=self._options.direct_checks)
        is_alarming = record.is_spot_check and self._pace.is_alarming(record)
        probing = None if may_probe else False
        self.judge.examine(record, abilities, probing=probing, is_alarming=is_alarming)
        if not record.is_spot_check and self.judge.wants_more:
            self._pace.read_on_in_full(record.step)
        if record.skipped_noising:
            return
        self._whole_run.record(record.noise_multiplier, record.accounted_rate)
        if record.noise_multiplier == 0:
            self.journal.enter(
                Remark("no_noise", "the noise multiplier is 0, which promises nothing.")
            )
        if (scores := scores_of(record, self.canaries.member)) is not None:
            self.journal.warnings.pop(_DIVERGED.kind, None)
            self._test_scores(scores, record)
        elif record.noised is not None:
            message = "the gradient is NaN or infinite; such steps are not scored."
            self.journal.enter(Remark("not_finite", message))
            if not record.scaler_skipped:
                self.journal.enter(_DIVERGED)

    def _test_scores(self, scores: StepScores, record: StepRecord) -> None:
        step, sigma = record.step, record.noise_multiplier
        one_step = None if self._measurer.is_correlated or sigma <= 0 else self._one_step
        if one_step is not None:
            # A frozen tensor gets neither canaries nor noise, so it gives no pairs.
            live = record.present[record.coordinates.canary_tensor]
            sides = scores.residual.numpy()[live], record.took_part[live]
            one_step.collect(*sides, sigma, self.canaries.generator)
            if not record.is_spot_check:
                self._bet_on_steps()
        self._scoreboard.add(scores, noise_multiplier=sigma, rate=record.sample_rate)
        # Thinned as the run grows, to some 64 entries for each doubling of its length.
        if step % (1 << max(0, step.bit_length() - 7)) == 0:
            entry = {"step": float(step)}
            if (noise := record.noise) is not None and self._options.direct_checks:
                read = record.coordinates.counts @ record.present
                entry["noise_ratio"] = float(np.sqrt(noise @ noise / read) / record.scale)
            if one_step is not None:
                entry["one_step_log_wealth"] = one_step.evidence.log_wealth
            if is_measured_at(step) and self._scoreboard.scores().isfinite().all():
                entry["mu_lower"] = central_mu_lower(*self._sides(), self._options.seed)
            self._timeline.append(entry)
        # From the second step on, the noise shows whether it is correlated.
        if step > 1:
            self._promise.weigh_departures()
        if self._whole_run.is_due():
            self._promise.online_look(self._sides())
        self.outlets.take(scores)

    def _bet_on_steps(self) -> None:
        if self._one_step is not None and (sigma := self._one_step.bet()) is not None:
            message = (
                f"a single step reveals more than σ = {sigma:.3g} allows "
                f"(rejected after {self._one_step.pairs:,} pairs)"
            )
            self.journal.enter(
                Departure("one_step", self.journal.step, message, rank=RANK_OF_ONE_STEP)
            )

    def _sides(self) -> tuple[Tensor, Tensor]:
        scores, member = self._scoreboard.scores(), self.canaries.member
        return scores[member], scores[~member]

    def report(
        self,
        abilities: Abilities,
        unmet: Mapping[str, Gap],
        blind_spots: Sequence[Note] = (),
        gaps: Sequence[Gap] = (),
    ) -> RunReport:
        """Take a report's look at the scores so far, and have all the evidence decided on.

        Args:
            unmet: for each need of a check that this set-up does not meet, the way to meet it.
            blind_spots: sentences on what this set-up hides beyond that.
            gaps: why the adapter could not watch the whole run.
        """
        journal, options = self.journal, self._options
        if not journal.step and not gaps:
            raise InputError("the monitor has seen no step yet; train first, then ask for a report")
        self.judge.conclude(abilities)
        self._bet_on_steps()
        self._promise.weigh_departures()
        look = self._promise.report_look(self._sides() if self._scoreboard.steps else None)
        delta = promised_delta(look.claim, options.delta) if look.claim else options.delta
        if remark := large_delta(delta, self._units):
            journal.enter(remark)

        coverage = [*self.judge.coverage(unmet), *self._coverage_by_scores(look)]
        statements: list[Fact] = [*journal.statements(), *coverage, *gaps]
        if self.gap is not None:
            statements.append(Gap.failed(self.gap, Code.STEPS_NOT_SEEN))
        if not self._scoreboard.steps:
            statements.append(NOT_SCORED)
        if options.passive and not self._follows_the_sum(coverage):
            statements.insert(0, _SUM_NOT_FOLLOWED)
        score = "followers" if look.has_virtual_canaries else options.score
        evidence = Evidence(
            releases=look.releases,
            statements=tuple(statements),
            views=(View.of_monitor(score, look.result),) if look.result else (),
            accounted=tuple(self._whole_run.history),
            unseen=(*blind_spots, *NEVER_SEEN),
            steps=journal.step,
            delta=options.delta,
            significance=options.significance,
            seeded_noise=self.is_noise_seeded,
            log=MonitorLog(
                settings=options.to_dict() | {"score": score},
                budget=dict(self._budget),
                looks=tuple(self._whole_run.looks),
                timeline=tuple(self._timeline),
                one_step_pairs=self._one_step.pairs if self._one_step else None,
            ),
        )
        report = decide(look.promise, evidence)
        # So that the monitor's own `findings`, and its saved state, agree with the report.
        for finding in report.findings:
            journal.enter(finding)
        return report

    def _coverage_by_scores(self, look: Look) -> Iterator[Tested | Untested]:
        """The kinds of fault that the canaries and the measurement test, and no direct check."""
        if look.gap is not None:
            yield Untested("promise", look.gap)
        yield Tested("whole_run") if look.result else Untested("whole_run", look.gap or _NO_SCORES)
        if self._one_step is None:
            yield Untested("one_step", Gap.undecided("the one-step audit is off"))
        else:
            yield Tested("one_step") if self._one_step.pairs else Untested("one_step", _NO_SCORES)
        if self._measurer.is_correlated:
            for kind in "noise_scale", "one_step", "repeated_noise":
                yield Untested(kind, IN_THE_PROMISE)

    def _follows_the_sum(self, coverage: Sequence[Tested | Untested]) -> bool:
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
            "settings": self._identity(self._options, set_up),
            "state": self._state(adapter),
        }

    def load_state_dict(
        self, saved: dict[str, Any], set_up: Mapping[str, Any], adapter: Mapping[str, Stateful]
    ) -> None:
        """Go on from a saved state. One that is refused leaves this audit as it was."""
        require_format("the monitor's state", saved, STATE_VERSION, ("settings", "state"))
        with naming_damage():
            settings = current_settings(saved)
            options = self._options.resumed(settings)
            identity = self._identity(options, set_up)
            if missing := identity.keys() - settings.keys():
                raise KeyError(min(missing))
        require_same("the saved monitor", settings, identity)
        with naming_damage():
            trial = self._begun_anew(options)
            state = current_state(saved, trial._state(adapter))
            trial._take(options, state, {name: copy.copy(part) for name, part in adapter.items()})
        self._take(options, state, adapter)

    def _state(self, adapter: Mapping[str, Stateful]) -> dict[str, Any]:
        parts = {
            "budget": dict(self._budget),
            "adapter": {name: part.saved_state() for name, part in adapter.items()},
            "measurer": self._measurer.state(self.journal),
        }
        return self.saved_state() | self.judge.saved_state() | parts

    def _take(
        self, options: Options, state: dict[str, Any], adapter: Mapping[str, Stateful]
    ) -> None:
        if not math.isclose(sum(state["budget"].values()), options.significance):
            raise InputError("its error budget lacks a share")
        self._options = options
        self._budget = dict(state["budget"])
        self._quantiles = state["quantiles"]
        self.canaries.restore(state["canaries"])
        self.canaries.injected = not options.passive
        self._lay_out(self.coordinates.shapes)
        self._assemble()
        self.restore(state)
        self._measurer.restore(state["measurer"])
        self.judge.restore(state)
        for name, part in adapter.items():
            part.restore(state["adapter"][name])

    def _identity(self, options: Options, set_up: Mapping[str, Any]) -> dict[str, Any]:
        return options.to_dict() | {"shapes": self._shapes, **set_up}
