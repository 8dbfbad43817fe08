"""The user's own run, with a passive monitor on each training in it.

`RealRun` is the task. In each process of the program it gives every DP optimizer to a
`TrainingAudit`, and at the end it returns their reports as `Watched`.
"""

import dataclasses
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING

from fdp_torch.adapters.opacus import seeded_noise
from fdp_torch.adapters.opacus.batches import tap_on
from fdp_torch.claims.promise import Promise
from fdp_torch.instrument.loaders import Loader
from fdp_torch.instrument.sampler_tap import SamplerTap, logical_sampler, tap_of
from fdp_torch.monitor.budget import nth_share
from fdp_torch.results.run_report import RunReport
from fdp_torch.watch.discovery import Discovery, Training
from fdp_torch.watch.tasks import Host

if TYPE_CHECKING:
    from opacus.accountants import IAccountant
    from opacus.optimizers import DPOptimizer

    from fdp_torch.watch.training_audit import TrainingAudit

# The first training's share of the significance. The later ones split the rest, so any share below
# 1 keeps the level. Most programs have one training, which loses little power by this one.
FIRST_SHARE = 0.8
# A monitor keeps its model alive, so this bounds the memory. The report counts the unwatched rest.
_MOST_TRAININGS = 8


@dataclass
class Watched:
    """What one process has seen.

    Attributes:
        trainings: each in words, with its audit.
        failures: why some DP optimizer was not watched.
        unwatched: how many trainings came after the most that are watched.
        stopped_early: whether the run was stopped at the steps that the user asked for.
    """

    trainings: list[tuple[str, RunReport]] = field(default_factory=list)
    failures: list[str] = field(default_factory=list)
    unwatched: int = 0
    stopped_early: bool = False


@dataclass(frozen=True, kw_only=True)
class RealRun:
    """How the program's own run is audited.

    Attributes:
        claim: overrides the program's own promise.
        delta: that of the bounds on ε, where no promise names one.
        significance: the chance of a false alarm, over all trainings.
        steps: ends the program once a training has made so many.
        seed: for the canaries.
        fixed_seeds: seeds that its noise had in an earlier run.
    """

    purpose = "to train"

    claim: Promise | tuple[float, float] | None = None
    delta: float = 1e-5
    significance: float = 0.05
    steps: int | None = None
    seed: int = 0
    fixed_seeds: frozenset[int] = frozenset()

    def start(self, host: Host) -> "_Session":
        return _Session(self, host)


class _Session:
    def __init__(self, task: RealRun, host: Host) -> None:
        self._task = task
        self._host = host
        self._watched = Watched()
        self._audits: list[TrainingAudit] = []
        # The numbers of the trainings that are not watched, or whose audit has failed.
        self._passed_over: set[int | None] = set()
        self._stepped_accountants: list[IAccountant] = []
        self._saved_progress: list[tuple[int, int]] | None = None
        # A program may make a loader for each round, and they must not pile up.
        self._taps: weakref.WeakSet[SamplerTap] = weakref.WeakSet()
        host.patches.callback(self._remove_taps)
        host.patches.set(seeded_noise, "FIXED_SEEDS", seeded_noise.FIXED_SEEDS | task.fixed_seeds)
        self._discovery = Discovery(host.patches, self._before_step, self._note_failure)
        self._discovery.loaders.before_pass = lambda each: self._discovery.guarded(self._tap, each)
        host.patches.after_import("opacus.accountants", self._observe_accountants)

    def _remove_taps(self) -> None:
        for tap in self._taps:
            tap.remove()

    def _note_failure(self, reason: str) -> None:
        self._host.claim()
        if reason not in self._watched.failures:
            self._watched.failures.append(reason)
            self._host.say(f"{reason}.")

    def _tap(self, loader: Loader) -> None:
        """A monitor begins in the first step, by when the sampler has drawn."""
        if tap_of(logical_sampler(loader)) is None:
            self._taps.add(tap_on(loader))

    def _observe_accountants(self, accountants: ModuleType) -> None:
        def step(
            original: Callable[..., None],
            accountant: "IAccountant",
            *args: object,
            **kwargs: object,
        ) -> None:
            if not any(each is accountant for each in self._stepped_accountants[-_MOST_TRAININGS:]):
                self._stepped_accountants.append(accountant)
            return original(accountant, *args, **kwargs)

        self._host.patches.wrap_in_family(accountants.IAccountant, "step", step)

    def _before_step(self, optimizer: "DPOptimizer", training: Training) -> None:
        if training.number in self._passed_over:
            return
        # If the next lines raise or find no audit, this training stays passed over.
        self._passed_over.add(training.number)
        audit = self._audit_for(optimizer, training)
        if audit is None:
            return
        audit.follow(optimizer, training)
        self._passed_over.remove(training.number)
        if audit not in self._audits:
            self._keep(audit)
        self._save_progress()
        if self._task.steps is not None and audit.monitor.steps >= self._task.steps:
            self._watched.stopped_early = True
            self._host.stop()

    def _audit_for(self, optimizer: "DPOptimizer", training: Training) -> "TrainingAudit | None":
        """The optimizer's own audit, one that it continues, or a new one if there is room."""
        for audit in self._audits:
            if audit.optimizer is optimizer:
                return audit
        for audit in reversed(self._audits):
            if audit.goes_on_with(optimizer, training):
                return audit
        if len(self._audits) == _MOST_TRAININGS:
            self._watched.unwatched += 1
            training.finder.stop()
            return None
        # Two optimizers that take turns at one accountant would each seem to be accounted twice.
        if any(each.accountant is training.accountant for each in self._audits):
            training.accountant = None
        return self._new_audit()

    def _new_audit(self) -> "TrainingAudit":
        # Imported here, since most processes of a command never train.
        from fdp_torch.watch.training_audit import Settings, TrainingAudit

        task = self._task
        earlier = len(self._audits)
        share = (1 - FIRST_SHARE) * nth_share(earlier) if earlier else FIRST_SHARE
        return TrainingAudit(Settings(task.claim, task.delta, share * task.significance, task.seed))

    def _keep(self, audit: "TrainingAudit") -> None:
        self._audits.append(audit)
        self._host.claim()
        self._host.patches.callback(audit.detach)
        if audit.speaks:
            self._host.say(f"watching {audit.description}.")

    def _save_progress(self) -> None:
        """Against a kill: at each new finding, and whenever a training's steps have doubled."""
        audits = [audit for audit in self._audits if audit.speaks]
        monitors = [audit.monitor for audit in audits]
        # A number's bit length grows by one each time that it doubles.
        progress = [(len(each.findings), each.steps.bit_length()) for each in monitors]
        if progress != self._saved_progress:
            self._saved_progress = progress
            so_far = [(audit.description, audit.so_far()) for audit in audits]
            self._host.save(dataclasses.replace(self._watched, trainings=so_far))

    def result(self, returned: object = None) -> Watched:
        for audit in self._audits:
            if audit.speaks:
                self._discovery.guarded(self._conclude, audit)
        return self._watched

    def _conclude(self, audit: "TrainingAudit") -> None:
        report = audit.report(self._accountant_stepped_by_hand())
        self._watched.trainings.append((audit.description, report))

    def _accountant_stepped_by_hand(self) -> "IAccountant | None":
        """Only with one training and one accountant is it sure that they belong together."""
        if len(self._audits) != 1 or len(self._stepped_accountants) != 1:
            return None
        return self._stepped_accountants[0] if self._audits[0].accountant is None else None
