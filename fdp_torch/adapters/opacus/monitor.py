"""The monitor for Opacus."""

import dataclasses
from collections.abc import Callable, Iterable
from typing import Any

from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.adapters.base import WatchedRun
from fdp_torch.adapters.guard import Guard
from fdp_torch.adapters.opacus.accountant import AccountantReader
from fdp_torch.adapters.opacus.batches import Batches
from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.probes import Probes
from fdp_torch.adapters.opacus.recorder import Recorder
from fdp_torch.adapters.opacus.stages import StageFollower
from fdp_torch.adapters.opacus.step_timing import StepTiming
from fdp_torch.adapters.opacus.unmet_needs import UnmetNeeds
from fdp_torch.adapters.peers import Peers
from fdp_torch.claims.forms import is_accountant, is_opacus_accountant
from fdp_torch.errors import InputError, require_count
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.instrument.probing.probe import Probe
from fdp_torch.instrument.sampler_tap import SamplerTap, checked_indices
from fdp_torch.monitor.options import Options
from fdp_torch.monitor.run_audit import RunAudit
from fdp_torch.results.findings import Finding
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.run_report import RunReport

# The first parameter of each model that has had a monitor in this process.
_monitored = WeakIdKeyDictionary()


def attached_monitor(optimizer: Any) -> "Monitor | None":
    """The monitor that `attach` has given this optimizer, until it is detached."""
    return vars(optimizer).get("_fdp_monitor")


class Monitor(WatchedRun):
    """Audits an Opacus loop as it runs. Made by `attach`."""

    def __init__(
        self,
        optimizer: Any,
        loader: Any,
        accountant: Any,
        probe: Callable[[Any], Any] | Probe | None,
        options: Options,
        *,
        finder: ModelFinder | None = None,
        tap: SamplerTap | None = None,
    ) -> None:
        """One that begins within a step takes a ``finder`` and a ``tap`` that listened before."""
        if callable(probe):
            probe = Probe(probe)
        elif not isinstance(probe, Probe | None):
            raise InputError("probe must be a function that takes a batch and calls backward()")
        gradients, peers = Gradients(optimizer), Peers(optimizer)
        options = dataclasses.replace(
            options,
            seed=peers.first_seed(require_count("seed", options.seed, 0)),
            stream_to=None if peers.rank else options.stream_to,
        )
        is_known = accountant is not None and (
            is_opacus_accountant(accountant) or not is_accountant(accountant)
        )
        audit = RunAudit(
            [p.shape for p in gradients.parameters],
            options,
            peers.count,
            has_accountant=is_known,
            records=len(loader.dataset),
            device=gradients.parameters[0].device,
        )
        super().__init__(audit)
        self._set_up = {"processes": peers.count, "accountant": accountant is not None}
        ledger = AccountantReader(accountant, audit.journal) if is_known else None
        self._saved_parts = {} if ledger is None else {"ledger": ledger}
        guard, batches = Guard(audit.journal), Batches(loader)
        if finder is None:
            (finder := ModelFinder(optimizer.params)).listen()
        self._unmet = UnmetNeeds(gradients, has_probe=bool(probe), has_accountant=bool(ledger))
        probes = Probes(gradients, loader, probe, finder, ledger, self._unmet)
        self._timing = StepTiming(
            gradients=gradients,
            follower=StageFollower(gradients, finder, peers, audit, guard),
            finder=finder,
            batches=batches,
            probes=probes,
            recorder=Recorder(gradients, batches, probes.data, finder, peers, audit, self._unmet),
            accountant=ledger,
            peers=peers,
            audit=audit,
            guard=guard,
            probing=options.direct_checks,
        )
        self._timing.follower.follow(self._timing)
        batches.listen(tap)
        self._is_second_round = gradients.parameters[0] in _monitored
        _monitored[gradients.parameters[0]] = True

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The violations so far, earliest first; of several processes, those that all know of."""
        agreed = self._timing.agreed
        return super().findings if agreed is None else agreed

    def note_batch(self, indices: Any) -> None:
        """Name the records of a batch that your loop drew by index, and not from the loader."""
        batches = self._timing.batches
        if self._timing.follower.is_following:
            batches.tell(checked_indices(indices, batches.records), self.steps + 1)

    def _hear_running(self, iterator: Any) -> None:
        """For frameworks that begin their pass over the loader before any callback runs."""
        self._timing.batches.hear_running(iterator)

    def _begin_after_gap(self, doubt: str, findings: Iterable[Finding]) -> None:
        """For a run that resumes without its audit's state, of which only ``findings`` are left."""
        self._audit.gap = doubt
        for finding in findings:
            self._audit.journal.enter(finding)

    def detach(self) -> None:
        """Leave the optimizer and the loader as they were. The report stays available."""
        timing = self._timing
        if timing.follower.is_following:
            if attached_monitor(optimizer := timing.gradients.optimizer) is self:
                del optimizer._fdp_monitor
            timing.settle()
            timing.follower.stop()
            timing.batches.close()
            timing.finder.stop()
            timing.peers.leave()
            timing.agreed = None

    def report(self) -> RunReport:
        """Audit the scores so far and gather all findings.

        A report at a new step is a new look and takes a smaller share of the significance than
        the one before, so ask once, at the end. During the run, read `violated`.
        """
        timing, unmet = self._timing, self._unmet
        timing.settle()
        abilities = timing.probes.abilities()
        gaps = timing.guard.gaps
        if unmet.lost_steps:
            gaps.append(Gap.failed(unmet.lost_steps, Code.STEPS_NOT_SEEN))
        unseen = unmet.blind_spots(timing.finder.model)
        return self._audit.report(abilities, unmet.reasons, unseen, gaps)

    def state_dict(self) -> dict[str, Any]:
        """Canaries, scores, evidence and spent budget. It loads with ``weights_only=True``."""
        self._timing.settle()
        return self._audit.state_dict(self._set_up, self._saved_parts)

    def load_state_dict(self, state: dict[str, Any], *, new_accountant: bool | None = None) -> None:
        """Go on from a saved state. This monitor must have the settings of the saved one.

        Args:
            new_accountant: whether the accountant starts afresh on purpose, as in a federated
                round. By default it does if it is empty and these very parameters have had a
                monitor before. Otherwise an accountant that has lost its steps is a finding.
        """
        self._timing.settle()
        self._audit.load_state_dict(state, self._set_up, self._saved_parts)
        ledger = self._timing.accountant
        self._timing.agreed = None
        if ledger is None:
            return
        if new_accountant is None:
            new_accountant = self._is_second_round and not ledger.total
        if new_accountant and self.steps:
            ledger.start_new_round()
