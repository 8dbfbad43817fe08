"""The judge of a run: step records go in, and findings, scores and coverage come out."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from numpy.typing import NDArray
from torch import Tensor

from fdp_torch.canaries.placement import Canaries
from fdp_torch.canaries.scoring import Scoreboard, StepScores
from fdp_torch.errors import InputError, require_format, require_same
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.budget import split_budget
from fdp_torch.monitor.checks.base import Run
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.coverage import derive_coverage
from fdp_torch.monitor.findings import Finding, Journal, Remark
from fdp_torch.monitor.kinds import NEVER_SEEN
from fdp_torch.monitor.migration import from_version_1
from fdp_torch.monitor.one_step import OneStepAudit
from fdp_torch.monitor.options import Options
from fdp_torch.monitor.outcome import RunOutcome
from fdp_torch.monitor.panel import Panel
from fdp_torch.monitor.record import StepRecord
from fdp_torch.monitor.whole_run import WholeRunAudit
from fdp_torch.sequential.notes import Note
from fdp_torch.sequential.stored import least_pairs, resumed_method
from fdp_torch.storage.stateful import Stateful
from fdp_torch.storage.step_scores import StepScoreWriter

STATE_VERSION = 2
_UNSCORED = "no step could be scored"


class Judge(Stateful):
    """Owns the canaries, the checks and the error budget. It knows no DP library.

    An adapter calls :meth:`begin_step`, adds the canaries that it names to the clipped sum, and
    hands what it then sees to :meth:`examine`.
    """

    _saved = ("journal", "canaries", "_scoreboard", "_whole_run", "_one_step", "_timeline")

    def __init__(
        self, shapes: Sequence[Sequence[int]], options: Options, processes: int = 1
    ) -> None:
        sizes = [int(np.prod(shape)) for shape in shapes]
        self._options = options = options.fitted_to(sum(sizes))
        self._shapes, self._processes = [list(shape) for shape in shapes], processes
        settings, count = options.audit_settings(), options.canaries or 0
        self.journal = Journal()
        self.canaries = Canaries(sizes, count, options.seed)
        members, needed = int(self.canaries.member.sum()), least_pairs(settings["method"])
        if min(members, count - members) < needed:
            advice = "use" if count < sum(sizes) else "the model needs, in trainable coordinates,"
            raise InputError(
                f"too few canaries: the coin made {members} of {count} members, and the test "
                f"needs {needed} on each side; {advice} {3 * needed} or more"
            )
        self._budget = split_budget(
            settings["significance"], one_step=options.one_step, direct_checks=options.direct_checks
        )
        self._scoreboard = Scoreboard(options.score, count)
        self._whole_run = self._new_whole_run()
        self._one_step = OneStepAudit(self._budget["one_step"]) if options.one_step else None
        self._timeline: list[dict[str, float]] = []
        self._stream = StepScoreWriter(Path(options.stream_to)) if options.stream_to else None
        self._lay_out()

    def _new_whole_run(self) -> WholeRunAudit:
        settings, every = self._options.audit_settings(), self._options.look_every
        return WholeRunAudit(settings, self._budget, every, self.journal)

    def _lay_out(self) -> None:
        """Make what follows from the canaries and the budget."""
        options = self._options
        self.coordinates = Coordinates(
            self._shapes, self.canaries.coordinates.numpy(), options.seed
        )
        run = Run(
            tensors=len(self._shapes),
            processes=self._processes,
            budget=self._budget,
            delta=options.delta,
            seed=options.seed,
        )
        self._panel = Panel(run, enabled=options.direct_checks)

    @property
    def status(self) -> str:
        """A few words for a progress bar."""
        if findings := self.journal.findings:
            return f"VIOLATION at step {findings[0].step}"
        if self._whole_run.history and not self._scoreboard.steps:
            return "inconclusive: no step scored"
        looks = len(self._whole_run.looks)
        return f"no violation found, {looks} look{'s' * (looks != 1)}"

    def begin_step(self, rate: float, present: NDArray[np.bool_]) -> NDArray[np.bool_]:
        """Which canaries take part in the next step, in which the ``present`` tensors train."""
        self.journal.step += 1
        return self.canaries.sample(rate) & present[self.coordinates.canary_tensor]

    def examine(self, record: StepRecord, abilities: Abilities) -> None:
        """Run every test on the step that :meth:`begin_step` has begun."""
        self._panel.examine(record, abilities, self.journal)
        if record.skipped_noising:
            return
        self._whole_run.record(record.noise_multiplier, record.accounted_rate)
        if record.noise_multiplier == 0:
            self.journal.enter(
                Remark("no_noise", "the noise multiplier is 0, which promises nothing.")
            )
        if (scores := _scores(record)) is not None:
            self._test_scores(scores, record)
        elif record.noised is not None:
            message = "the gradient is NaN or infinite; such steps are not scored."
            self.journal.enter(Remark("not_finite", message))

    def _test_scores(self, scores: StepScores, record: StepRecord) -> None:
        step, sigma = record.step, record.noise_multiplier
        entry = {"step": float(step)}
        if record.noise is not None and self._options.direct_checks:
            read = self.coordinates.counts @ record.present
            entry["noise_ratio"] = float(np.sqrt(record.noise @ record.noise / read) / record.scale)
        if self._one_step is not None and sigma > 0:
            # A frozen tensor gets neither canaries nor noise, so it gives no pairs.
            live = torch.from_numpy(record.present[self.coordinates.canary_tensor])
            sides = scores.residual[live], scores.took_part[live]
            if self._one_step.observe(*sides, sigma, self.canaries.generator):
                message = (
                    f"a single step reveals more than σ = {sigma:.3g} allows "
                    f"(rejected after {self._one_step.pairs:,} pairs)"
                )
                self.journal.enter(Finding("one_step", step, message))
            entry["one_step_log_wealth"] = self._one_step.evidence.log_wealth
        # Thinned as the run grows, to some 64 entries for each doubling of its length.
        if step % (1 << max(0, step.bit_length() - 7)) == 0:
            self._timeline.append(entry)
        self._scoreboard.add(scores, noise_multiplier=sigma, rate=record.sample_rate)
        if self._whole_run.is_due():
            self._whole_run.look(*self._sides(), "online_looks")
        if self._stream is not None:
            fields = scores.released, scores.residual, scores.took_part
            self._stream.write(
                step, *map(Tensor.numpy, fields), member=self.canaries.member.numpy()
            )
        if self._options.on_step is not None:
            self._options.on_step(scores)

    def _sides(self) -> tuple[Tensor, Tensor]:
        scores, member = self._scoreboard.scores(), self.canaries.member
        return scores[member], scores[~member]

    def outcome(
        self, abilities: Abilities, gaps: Mapping[str, str], blind_spots: Sequence[str] = ()
    ) -> RunOutcome:
        """Take a report's look at the scores so far, and gather everything.

        Args:
            gaps: for each need of a check that this set-up does not meet, the way to meet it.
            blind_spots: sentences on what this set-up hides beyond that.
        """
        journal = self.journal
        if not journal.step:
            raise InputError("the monitor has seen no step yet; train first, then ask for a report")
        self._panel.conclude(abilities, journal)
        result = self._whole_run.look(*self._sides(), "reports") if self._scoreboard.steps else None
        obstacles = {
            "whole_run": [None if result else _UNSCORED],
            "one_step": [self._one_step_obstacle()],
        }
        coverage = derive_coverage(journal, obstacles | self._panel.obstacles(gaps))
        return RunOutcome(
            findings=journal.findings,
            warnings=tuple(Note(text, kind) for kind, text in journal.warnings.items()),
            notes=tuple(Note(text, kind) for kind, text in journal.notes.items()),
            coverage=coverage,
            unseen=(*blind_spots, *NEVER_SEEN),
            steps=journal.step,
            whole_run=result,
            significance=self._options.significance,
            budget=dict(self._budget),
            looks=tuple(self._whole_run.looks),
            settings=self._options.to_dict(),
            history=tuple(self._whole_run.history),
            timeline=tuple(self._timeline),
            one_step_pairs=self._one_step.pairs if self._one_step else None,
        )

    def _one_step_obstacle(self) -> str | None:
        if self._one_step is None:
            return "the one-step audit is off"
        return None if self._one_step.pairs else _UNSCORED

    def state_dict(self, set_up: Mapping[str, Any], adapter: Mapping[str, Any]) -> dict[str, Any]:
        """With the ``set_up`` that a loading monitor must share, and the ``adapter``'s state."""
        if self._stream is not None:
            self._stream.sync()
        parts = {"budget": dict(self._budget), "adapter": dict(adapter)}
        return {
            "format_version": STATE_VERSION,
            "settings": self._identity(self._options, set_up),
            "state": self.saved_state() | self._panel.saved_state() | parts,
        }

    def load_state_dict(self, saved: dict[str, Any], set_up: Mapping[str, Any]) -> dict[str, Any]:
        """Go on from a saved state, and return the adapter's part of it."""
        require_format("the monitor's state", saved, STATE_VERSION, ("settings", "state"))
        method = resumed_method(self._options.method, saved["settings"])
        options, state = replace(self._options, method=method), saved["state"]
        require_same("the saved monitor", saved["settings"], self._identity(options, set_up))
        if saved["format_version"] == 1:
            state = from_version_1(state, self._budget)
        self._options, self._budget = options, dict(state["budget"])
        self._whole_run = self._new_whole_run()
        self.restore(state)
        self._lay_out()
        self._panel.restore(state)
        return state["adapter"]

    def _identity(self, options: Options, set_up: Mapping[str, Any]) -> dict[str, Any]:
        return options.to_dict() | {"shapes": self._shapes, **set_up}


def _scores(record: StepRecord) -> StepScores | None:
    """The step at the canaries' coordinates; None if it was not seen or is not finite."""
    if record.released is None or record.clipped is None or not record.is_finite:
        return None
    at = record.coordinates.canary_at
    released = record.released[at] / record.max_grad_norm
    residual = released - record.clipped[at] / record.max_grad_norm + record.took_part
    if not np.isfinite(residual).all():
        return None
    return StepScores(record.step, *map(torch.from_numpy, (released, residual, record.took_part)))
