"""The check of sensitivity, through the user's own model and loss.

It needs a probe and the data set, and compares the clipped sums of batches with and without one
record. It yields ``sensitivity``, ``clipping`` or ``clipping_not_per_record`` with the two batches,
or a warning if records affect each other and no pair was found that lies more than C apart.

This module decides when to probe. `fdp_torch.monitor.neighbours` does the work.

The *probe* is the user's forward pass, loss and ``backward()``, run on batches of our choosing.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np

from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.checks.base import Check, Run
from fdp_torch.monitor.neighbours import causes, search
from fdp_torch.monitor.neighbours.pair import Pair
from fdp_torch.monitor.neighbours.probe_round import ProbeRound
from fdp_torch.monitor.neighbours.survey import Survey
from fdp_torch.monitor.neighbours.trials import Trials
from fdp_torch.monitor.record import StepRecord
from fdp_torch.results.findings import Finding, Statement
from fdp_torch.runtime.seeding import derive_seed

# A set-up's first steps share the work. Its steps 40, 160, 640 and so on test again, since a
# trained model may show what a fresh one hides. So the cost grows with the log of the run's length.
_FIRST_ROUNDS = 3
_FIRST_LATER_STEP = 40
_LATER_SPACING = 4


@dataclass(frozen=True)
class _KnownFault:
    """A ``finding``, with the ``pair`` behind it and the ``trials`` that hold its records."""

    finding: Finding
    pair: Pair
    trials: Trials

    def measured_again(self, step: int) -> Finding | None:
        """The finding for this ``step``; None if the pair no longer lies too far apart."""
        try:
            distance = search.distance_now(self.trials, self.pair)
        except Exception:
            return None
        if not 1 + self.pair.slack < distance < math.inf:
            return None
        # A sketch may err upward, so it can only confirm what was measured exactly.
        distance = min(distance, self.pair.distance)
        if self.pair.batch:
            return replace(self.finding, step=step, reach=distance)
        pair = replace(self.pair, distance=distance)
        return causes.too_long_alone(pair, self.trials.clipper.rows, step)


class NeighbouringBatches(Check):
    """Makes a round of probing now and then, until one has a finding."""

    name = "neighbours"
    covers = ("sensitivity", "clipping", "clipping_not_per_record")
    needs = ("record_clipper", "dataset", "has_not_diverged")
    least_steps = _FIRST_ROUNDS
    probes = True
    _saved = ("_rounds", "_setup", "_level", "_is_settled")

    def __init__(self, run: Run) -> None:
        super().__init__(run)
        self._rounds = 0
        self._setup = 1
        self._level = run.budget.get("sensitivity", 0.0)
        self._is_settled = False
        self._has_offset = False
        self._survey: Survey | None = None
        self._fault: _KnownFault | None = None

    def examine(self, record: StepRecord, abilities: Abilities) -> Iterator[Statement]:
        # The run's ε is charged only for the steps at which a fault was measured. A record with no
        # clipped sum stands for no real step.
        if self._fault is not None and record.clipped is not None:
            finding = self._fault.measured_again(record.step)
            if finding is None:
                self._fault = None
            else:
                yield finding

        if record.setup != self._setup:
            self._rounds = 0
            self._setup = record.setup
        if self._is_due(record):
            yield from self._make_round(record.step, abilities)

    def _is_due(self, record: StepRecord) -> bool:
        if self._is_settled:
            return False
        later_rounds = self._rounds - _FIRST_ROUNDS
        if later_rounds < 0:
            return True
        steps_in_setup = record.step - record.setup + 1
        return bool(steps_in_setup >= _FIRST_LATER_STEP * _LATER_SPACING**later_rounds)

    def _make_round(self, step: int, abilities: Abilities) -> list[Statement]:
        clipper = abilities.record_clipper
        data = abilities.dataset
        assert clipper is not None
        assert data is not None
        self._rounds += 1
        if self._survey is None:
            self._survey = Survey(data)
        random = np.random.default_rng(derive_seed(self._run.seed, "neighbours", self._rounds))
        trials = Trials(clipper, data, self._survey, random, has_offset=self._has_offset)
        probe_round = ProbeRound(trials, self._rounds, step, self._spend_level)
        statements = list(probe_round.statements())

        self._has_offset = trials.has_offset
        findings = [each for each in statements if isinstance(each, Finding)]
        self._is_settled = bool(findings)
        if findings and probe_round.far_pair is not None:
            self._fault = _KnownFault(findings[0], probe_round.far_pair, trials)
        return statements

    def _spend_level(self) -> float:
        """The one search that can err by chance is made once, on the whole share."""
        level = self._level
        self._level = 0.0
        return level
