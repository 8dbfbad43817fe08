"""The monitor that ``fdp.attach`` returns: it puts the adapter's parts together, and reports.

An Opacus optimizer, its loader and the options go in. From then on every step is judged as it is
made, and `Monitor.report` gives the verdict.
"""

import dataclasses
from collections.abc import Callable, Iterable
from typing import TYPE_CHECKING, Any

from numpy.typing import ArrayLike
from torch.utils.data import DataLoader
from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.adapters.base import WatchedRun
from fdp_torch.adapters.guard import Guard
from fdp_torch.adapters.opacus.accountant import AccountantReader
from fdp_torch.adapters.opacus.batches import Batches
from fdp_torch.adapters.opacus.exchange import Exchange
from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.probes import Probes
from fdp_torch.adapters.opacus.recorder import Recorder
from fdp_torch.adapters.opacus.schedule import Schedule
from fdp_torch.adapters.opacus.stage_hooks import StageHooks
from fdp_torch.adapters.opacus.tracker import StepTracker
from fdp_torch.adapters.opacus.unmet_needs import blind_spots
from fdp_torch.adapters.peers import Peers
from fdp_torch.claims.forms import is_accountant, is_opacus_accountant
from fdp_torch.claims.promise import Promise
from fdp_torch.errors import InputError, require_count
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.instrument.probing.probe import Probe
from fdp_torch.instrument.sampler_tap import SamplerTap, checked_indices
from fdp_torch.monitor.options import Options
from fdp_torch.monitor.run_audit import RunAudit
from fdp_torch.results.evidence import Evidence
from fdp_torch.results.findings import Finding
from fdp_torch.results.releases import after_stated_steps
from fdp_torch.results.run_report import RunReport
from fdp_torch.sequential.notes import Note

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

# Where an optimizer keeps the monitor that `attach` has given it.
MONITOR_ATTRIBUTE = "_fdp_monitor"
_EARLIER_STEPS = Note(
    "Steps from before the monitor was attached, as in a run that is resumed. Only an accountant "
    "states those."
)
# The first parameter of each model that has had a monitor in this process.
_monitored = WeakIdKeyDictionary()


def attached_monitor(optimizer: "DPOptimizer") -> "Monitor | None":
    """The monitor that `attach` has given this optimizer, until it is detached."""
    return vars(optimizer).get(MONITOR_ATTRIBUTE)


class Monitor(WatchedRun):
    """Audits an Opacus loop as it runs. Made by `attach`."""

    def __init__(
        self,
        optimizer: "DPOptimizer",
        loader: DataLoader,
        accountant: object,
        probe: Callable[[Any], object] | Probe | None,
        options: Options,
        *,
        finder: ModelFinder | None = None,
        tap: SamplerTap | None = None,
    ) -> None:
        """Hook into the optimizer and the loader. `attach` describes the first arguments.

        Args:
            finder: for a monitor that begins within a step, what has already found the model.
            tap: for the same, what has already recorded the sampler's draws.
        """
        if callable(probe):
            probe = Probe(probe)
        elif not isinstance(probe, Probe | None):
            raise InputError("probe must be a function that takes a batch and calls backward()")
        self._gradients = Gradients(optimizer)
        self._batches = Batches(loader)
        self._peers = Peers(optimizer)
        options = dataclasses.replace(
            options,
            seed=self._peers.first_seed(require_count("seed", options.seed, 0)),
            stream_to=options.stream_to if self._peers.rank == 0 else None,
        )
        # Of another library's accountant, only the ε is used, and that as the promise.
        is_foreign = is_accountant(accountant) and not is_opacus_accountant(accountant)
        reads_accountant = accountant is not None and not is_foreign
        audit = RunAudit(
            [parameter.shape for parameter in self._gradients.parameters],
            options,
            self._peers.count,
            has_accountant=reads_accountant,
            records=self._batches.records,
            device=self._gradients.device,
        )
        super().__init__(audit)
        self._accountant = AccountantReader(accountant, audit.journal) if reads_accountant else None
        # What a saved state must share with this monitor, and the adapter's part of that state.
        self._set_up = {"processes": self._peers.count, "accountant": accountant is not None}
        self._saved_parts = {} if self._accountant is None else {"ledger": self._accountant}
        # One that begins within a step is fdp-watch's, whose ledger knows of the earlier steps.
        self._is_whole_run = finder is None
        self._finder = finder or ModelFinder(optimizer.params)
        self._guard = Guard(audit.journal)
        self._exchange = Exchange(self._peers, audit.journal, is_sharded=self._gradients.is_sharded)
        self._probes = Probes(self._gradients, loader, probe, self._finder, self._accountant)
        self._recorder = Recorder(
            self._gradients, self._batches, self._probes.data, self._finder, self._peers, audit
        )
        self._schedule = self._make_schedule(direct_checks=options.direct_checks)

        if finder is None:
            self._finder.listen()
        self._batches.listen(tap)
        self._hooks: StageHooks | None = StageHooks(
            optimizer, self._gradients.clip_stage, self._schedule
        )
        self._was_monitored_before = self._gradients.parameters[0] in _monitored
        _monitored[self._gradients.parameters[0]] = True

    def _make_schedule(self, *, direct_checks: bool) -> Schedule:
        batches = self._batches
        has_accountant = self._accountant is not None

        def rate_of(physical_batches: int) -> float:
            # Where the rate is a guess, canaries must join no more often than is accounted.
            return batches.rate(1 if has_accountant else physical_batches)

        return Schedule(
            gradients=self._gradients,
            finder=self._finder,
            tracker=StepTracker(self._gradients, self._finder, self._peers, self._audit, rate_of),
            batches=batches,
            probes=self._probes,
            recorder=self._recorder,
            exchange=self._exchange,
            accountant=self._accountant,
            audit=self._audit,
            guard=self._guard,
            direct_checks=direct_checks,
        )

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The violations so far, earliest first; of several processes, those that all know of."""
        agreed = self._exchange.agreed
        return super().findings if agreed is None else agreed

    def note_batch(self, indices: ArrayLike) -> None:
        """Name the records of a batch that your loop drew by index, and not from the loader."""
        if self._hooks is not None:
            checked = checked_indices(indices, self._batches.records)
            self._batches.note_named(checked, self.steps + 1)

    def detach(self) -> None:
        """Leave the optimizer and the loader as they were. The report stays available."""
        if self._hooks is None:
            return
        if attached_monitor(self._gradients.optimizer) is self:
            delattr(self._gradients.optimizer, MONITOR_ATTRIBUTE)
        self._schedule.settle()
        self._hooks.remove()
        self._hooks = None
        self._batches.close()
        self._finder.stop()
        self._peers.leave()
        self._exchange.agreed = None

    def report(self) -> RunReport:
        """Audit the scores so far and gather all findings.

        A report at a new step is a new look and takes a smaller share of the significance than
        the one before, so ask once, at the end. During the run, read `violated`.
        """
        promise, evidence = self.evidence()
        if self._accountant is None:
            evidence = dataclasses.replace(evidence, unseen=(*evidence.unseen, _EARLIER_STEPS))
        elif self._is_whole_run:
            evidence = after_stated_steps(evidence, self._accountant.earlier())
        return self._audit.report(promise, evidence)

    def evidence(self, *, look: bool = True) -> tuple[Promise, Evidence]:
        """What `report` decides on, as plain data that holds no model.

        Args:
            look: whether the canaries' scores are tested, which spends significance.
        """
        self._schedule.settle()
        unseen = self._recorder.unseen
        # Why single checks lacked what they need.
        unmet = unseen.gaps(self._batches.gaps(), self._probes.gap_of_kept_norm())
        unmet |= self._probes.gaps()
        # Why whole steps went unwatched.
        gaps = self._guard.gaps
        if unseen.lost_steps is not None:
            gaps.append(unseen.lost_steps)
        # What this set-up has that no check is made for.
        spots = blind_spots(self._gradients, self._finder.model)
        return self._audit.evidence(self._probes.abilities(), unmet, spots, gaps, look=look)

    def state_dict(self) -> dict[str, Any]:
        """Canaries, scores, evidence and spent budget. It loads with ``weights_only=True``."""
        self._schedule.settle()
        return self._audit.state_dict(self._set_up, self._saved_parts)

    def load_state_dict(self, state: dict[str, Any], *, new_accountant: bool | None = None) -> None:
        """Go on from a saved state. This monitor must have the settings of the saved one.

        Args:
            new_accountant: whether the accountant starts afresh on purpose, as in a federated
                round. By default it does if it is empty and these very parameters have had a
                monitor before. Otherwise an accountant that has lost its steps is a finding.
        """
        self._schedule.settle()
        self._audit.load_state_dict(state, self._set_up, self._saved_parts)
        self._exchange.agreed = None
        if self._accountant is None:
            return
        if new_accountant is None:
            new_accountant = self._was_monitored_before and not self._accountant.total
        if new_accountant and self.steps:
            self._accountant.start_new_round()

    def _tap_running(self, iterator: object) -> None:
        """For frameworks that begin their pass over the loader before any callback runs."""
        self._batches.tap_running(iterator)

    def _begin_after_gap(self, reason: str, findings: Iterable[Finding]) -> None:
        """For a run that resumes without its audit's state, of which only ``findings`` are left."""
        self._audit.gap = reason
        for finding in findings:
            self._audit.journal.enter(finding)
