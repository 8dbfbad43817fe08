"""The user's own run, with a passive monitor on each training in it."""

import dataclasses
import weakref
from dataclasses import dataclass, field
from typing import Any

import torch

from fdp_torch.adapters.opacus import seeded_noise
from fdp_torch.adapters.opacus.batches import tap_on
from fdp_torch.instrument.sampler_tap import SamplerTap, logical_sampler, tap_of
from fdp_torch.monitor.budget import nth_share
from fdp_torch.results.run_report import RunReport
from fdp_torch.watch.discovery import Discovery, Training
from fdp_torch.watch.tasks import Host

# The first training's share of the significance. The later ones split the rest.
FIRST_SHARE = 0.8
# A monitor keeps its model alive.
_MOST_TRAININGS = 8


@dataclass
class Watched:
    """What one process has seen.

    Attributes:
        trainings: each in words, with its audit.
        obstacles: why some DP optimizer was not watched.
        unwatched: how many trainings came after the most that are watched.
        is_cut: whether the run was stopped at the steps that the user asked for.
    """

    trainings: list[tuple[str, RunReport]] = field(default_factory=list)
    obstacles: list[str] = field(default_factory=list)
    unwatched: int = 0
    is_cut: bool = False


@dataclass(frozen=True, kw_only=True)
class RealRun:
    """How the program's own run is audited.

    Attributes:
        claim: overrides the program's own promise.
        steps: ends each training early.
        fixed_seeds: seeds that its noise had in an earlier run.
    """

    purpose = "to train"

    claim: Any = None
    delta: float = 1e-5
    significance: float = 0.05
    steps: int | None = None
    seed: int = 0
    fixed_seeds: frozenset[int] = frozenset()

    def start(self, host: Host) -> "_Session":
        return _Session(self, host)


class _Session:
    def __init__(self, task: RealRun, host: Host) -> None:
        self._task, self._host, self._watched = task, host, Watched()
        self._audits: list[Any] = []
        self._passed_over: set[int | None] = set()
        self._by_hand: list[Any] = []
        self._saved: Any = None
        # A program may make a loader for each round, and they must not pile up.
        self._taps: weakref.WeakSet[SamplerTap] = weakref.WeakSet()
        host.patches.callback(self._remove_taps)
        host.patches.set(seeded_noise, "FIXED_SEEDS", seeded_noise.FIXED_SEEDS | task.fixed_seeds)
        self._discovery = Discovery(host.patches, self._before_step, self._note_obstacle)
        self._discovery.loaders.before_pass = lambda each: self._discovery.guarded(self._tap, each)
        host.patches.after_import("opacus.accountants", self._hear_accountants)

    def _remove_taps(self) -> None:
        for tap in self._taps:
            tap.remove()

    def _note_obstacle(self, obstacle: str) -> None:
        self._host.claim()
        if obstacle not in self._watched.obstacles:
            self._watched.obstacles.append(obstacle)
            self._host.say(f"{obstacle}.")

    def _tap(self, loader: Any) -> None:
        """A monitor begins in the first step, by when the sampler has drawn."""
        if torch.is_grad_enabled() and tap_of(logical_sampler(loader)) is None:
            self._taps.add(tap_on(loader))

    def _hear_accountants(self, module: Any) -> None:
        def step(original: Any, accountant: Any, *args: Any, **kwargs: Any) -> Any:
            if not any(each is accountant for each in self._by_hand[-_MOST_TRAININGS:]):
                self._by_hand.append(accountant)
            return original(accountant, *args, **kwargs)

        self._host.patches.wrap_in_family(module.IAccountant, "step", step)

    def _before_step(self, optimizer: Any, training: Training) -> None:
        if training.number in self._passed_over:
            return
        audit = next((each for each in self._audits if each.optimizer is optimizer), None)
        self._passed_over.add(training.number)
        if audit is None and (audit := self._audit_for(optimizer, training)) is None:
            return
        audit.follow(optimizer, training)
        self._passed_over.remove(training.number)
        if not any(each is audit for each in self._audits):
            self._audits.append(audit)
            self._host.claim()
            self._host.patches.callback(audit.detach)
            if audit.speaks:
                self._host.say(f"watching {audit.description}.")
        self._save_progress()
        if self._task.steps is not None and audit.monitor.steps >= self._task.steps:
            self._watched.is_cut = True
            self._host.stop()

    def _audit_for(self, optimizer: Any, training: Training) -> Any:
        # Imported here, since most processes of a command never train.
        from fdp_torch.watch.training_audit import TrainingAudit

        for audit in reversed(self._audits):
            if audit.goes_on_with(optimizer, training):
                return audit
        if (earlier := len(self._audits)) == _MOST_TRAININGS:
            self._watched.unwatched += 1
            training.finder.stop()
            return None
        # Two optimizers that take turns at one accountant would each seem to be accounted twice.
        if any(each.accountant is training.accountant for each in self._audits):
            training.accountant = None
        share = (1 - FIRST_SHARE) * nth_share(earlier) if earlier else FIRST_SHARE
        task = dataclasses.replace(self._task, significance=share * self._task.significance)
        return TrainingAudit(task)

    def _save_progress(self) -> None:
        audits = [each for each in self._audits if each.speaks]
        progress = [(len(a.monitor.findings), a.monitor.steps.bit_length()) for a in audits]
        if progress != self._saved:
            self._saved, so_far = progress, [(a.description, a.so_far()) for a in audits]
            self._host.save(dataclasses.replace(self._watched, trainings=so_far))

    def result(self, returned: Any = None) -> Watched:
        hooked = [audit.accountant for audit in self._audits]
        by_hand = [each for each in self._by_hand if not any(each is one for one in hooked)]
        is_plain = len(self._audits) == len(by_hand) == 1 and hooked[0] is None
        for audit in (each for each in self._audits if each.speaks):
            self._discovery.guarded(self._conclude, audit, by_hand[0] if is_plain else None)
        return self._watched

    def _conclude(self, audit: Any, by_hand: Any) -> None:
        self._watched.trainings.append((audit.description, audit.report(by_hand)))
