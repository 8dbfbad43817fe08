"""The user's own run, with a passive monitor on each training in it.

`RealRun` is the task. In each process of the program it gives every DP optimizer to a
`TrainingAudit`, and notes the records and the weights from which the ledger is written. What it
has seen goes to the auditor as `Watched`: at the end, and before that in parts, against a kill.
"""

import itertools
import multiprocessing
import os
import threading
import weakref
from collections.abc import Callable
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING, Any, NoReturn

from fdp_torch.adapters.opacus import seeded_noise
from fdp_torch.adapters.opacus.batches import tap_on
from fdp_torch.claims.promise import Promise
from fdp_torch.instrument.loaders import Loader, Pass
from fdp_torch.instrument.probing.sandbox import between_sandboxes, in_sandbox
from fdp_torch.instrument.sampler_tap import SamplerTap, logical_sampler, tap_of
from fdp_torch.watch.audits import Audits
from fdp_torch.watch.discovery import Discovery, Training
from fdp_torch.watch.ledger.watched import Audited, Watched
from fdp_torch.watch.ledger.weight_log import WeightLog
from fdp_torch.watch.tasks import Host
from fdp_torch.watch.training_audit import Settings, TrainingAudit

if TYPE_CHECKING:
    from opacus.accountants import IAccountant
    from opacus.optimizers import DPOptimizer

# Ray sets this in its workers.
_RAY_WORKER = "RAY_RAYLET_PID"
# multiprocessing.Pool has this in the names of its processes.
_POOL_WORKER = "PoolWorker"


class _ExitThroughPool(SystemExit, Exception):
    """A pool hands an ``Exception`` on to its owner, but waits forever for a worker that exits."""


@dataclass(frozen=True, kw_only=True)
class RealRun:
    """How the program's own run is audited.

    Attributes:
        claim: overrides the program's own promise.
        delta: that of the bounds on ε, where no promise names one.
        significance: the chance of a false alarm, over all trainings.
        steps: ends the program once a process has made so many private steps.
        seed: for the canaries.
        fixed_seeds: seeds that its noise had in an earlier run.
        auditor: the id of the process that asks for the run.
    """

    purpose = "to train"

    claim: Promise | tuple[float, float] | None = None
    delta: float = 1e-5
    significance: float = 0.05
    steps: int | None = None
    seed: int = 0
    fixed_seeds: frozenset[int] = frozenset()
    auditor: int = field(default_factory=os.getpid)

    def start(self, host: Host) -> "_Session":
        return _Session(self, host)


class _InThread(threading.local):
    """The pass over a loader that has given this thread its latest batch."""

    latest: Pass | None = None


class _Session:
    def __init__(self, task: RealRun, host: Host) -> None:
        self._task = task
        self._host = host
        self._failures: list[str] = []
        self._stopped_early = False
        # The numbers of the DP optimizers whose audit has failed.
        self._passed_over: set[int | None] = set()
        self._thread = _InThread()
        self._has_threads = False
        # A program may make a loader for each round, and they must not pile up.
        self._taps: weakref.WeakSet[SamplerTap] = weakref.WeakSet()
        host.patches.callback(self._remove_hooks)
        host.patches.set(seeded_noise, "FIXED_SEEDS", seeded_noise.FIXED_SEEDS | task.fixed_seeds)
        self._discovery = Discovery(host.patches, self._before_step, self._note_failure)
        self._discovery.loaders.before_pass = lambda each: self._discovery.guarded(self._tap, each)
        self._discovery.loaders.fetch = self._fetch
        self._discovery.promises.on_answer = self._save_answers
        self._log = WeightLog(host.patches, lambda: self._discovery.guarded(self._come_to_rest))
        self._begin_in_this_process()
        host.patches.after_import("opacus.accountants", self._observe_accountants)

    def _begin_in_this_process(self) -> None:
        self._pid = os.getpid()
        self._lock = threading.RLock()
        self._is_main = self._task.auditor in (self._pid, os.getppid())
        # A pool ends its workers with no warning, so they save all that they have at each pause.
        is_pooled = multiprocessing.parent_process() is not None or _RAY_WORKER in os.environ
        self._is_worker = is_pooled and not self._is_main
        task = self._task
        settings = Settings(self._given, task.delta, task.significance, task.seed)
        self._audits = Audits(settings, self._host, self._log)
        self._stepped_accountants: list[IAccountant] = []
        self._steps = 0
        self._parts = itertools.count()
        self._unsaved: dict[TrainingAudit, None] = {}
        # The audit of the latest step, with its steps and findings before that.
        self._latest: tuple[TrainingAudit, int, int] | None = None
        self._saved_at: int | None = None
        self._log.take_news([])

    def _notice_fork(self) -> None:
        """The parent reports on the trainings that a forked process has inherited."""
        if self._pid != os.getpid():
            self._audits.detach()
            self._begin_in_this_process()

    def _notice_thread(self) -> None:
        """Clients may train in threads, and one's noise must not come from another's sandbox."""
        if self._has_threads or threading.current_thread() is threading.main_thread():
            return
        from opacus.optimizers import DPOptimizer

        def add_noise(original: Callable[..., object], *args: object, **kwargs: object) -> object:
            with between_sandboxes():
                return original(*args, **kwargs)

        self._has_threads = True
        self._host.patches.wrap_in_family(DPOptimizer, "add_noise", add_noise)

    def _remove_hooks(self) -> None:
        self._audits.detach()
        for tap in self._taps:
            tap.remove()

    def _note_failure(self, reason: str) -> None:
        self._host.claim()
        if reason not in self._failures:
            self._failures.append(reason)
            self._host.say(f"{reason}.")
            self._host.save(Watched(failures=self._failures), "failures")

    def _tap(self, loader: Loader) -> None:
        """A monitor begins in the first step, by when the sampler has drawn."""
        if tap_of(logical_sampler(loader)) is None:
            self._taps.add(tap_on(loader))

    def _fetch(self, current: Pass, fetch: Callable[[], Any]) -> object:
        if in_sandbox():
            return fetch()
        try:
            batch = fetch()
        except StopIteration:
            self._discovery.guarded(self._come_to_rest)
            raise
        self._thread.latest = current
        return batch

    def _observe_accountants(self, accountants: ModuleType) -> None:
        def step(
            original: Callable[..., None],
            accountant: "IAccountant",
            *args: object,
            **kwargs: object,
        ) -> None:
            stepped = self._stepped_accountants
            # It only matters whether there is more than one.
            if len(stepped) < 2 and not any(each is accountant for each in stepped):
                stepped.append(accountant)
                self._discovery.guarded(self._audits.met, accountant)
            return original(accountant, *args, **kwargs)

        # A server may never train, and only average what its workers return.
        self._host.claim()
        self._host.patches.wrap_in_family(accountants.IAccountant, "step", step)

    def _before_step(self, optimizer: "DPOptimizer", training: Training) -> None:
        if training.number in self._passed_over:
            return
        self._notice_fork()
        with self._lock:
            self._notice_thread()
            # If the next line raises, this optimizer stays passed over.
            self._passed_over.add(training.number)
            audit = self._audits.before_step(optimizer, training, self._thread.latest)
            self._passed_over.remove(training.number)
            self._save_progress(audit)
        if self._task.steps is not None and self._steps >= self._task.steps:
            self._stop()

    def _stop(self) -> NoReturn:
        self._stopped_early = True
        if _POOL_WORKER in multiprocessing.current_process().name:
            self._come_to_rest()
            raise _ExitThroughPool(0)
        self._host.stop()

    def _save_progress(self, audit: TrainingAudit) -> None:
        """Against a kill: at each new finding, and whenever the steps have doubled."""
        has_found = False
        if self._latest is not None:
            latest, steps, findings = self._latest
            self._steps += latest.steps - steps
            has_found = latest.findings > findings
        self._latest = audit, audit.steps, audit.findings
        self._unsaved[audit] = None
        # A number's bit length grows by one each time that it doubles.
        if has_found or self._steps.bit_length() != self._saved_at:
            self._saved_at = self._steps.bit_length()
            self._save_part(is_at_rest=False)

    def _come_to_rest(self) -> None:
        """The program has ended a pass, or reads its weights, so a worker's task may be over."""
        self._notice_fork()
        self._host.claim()
        if self._is_worker and not self._is_distributed:
            with self._lock:
                if self._unsaved:
                    self._audits.reader.read_contents()
                self._log.settle()
                self._save_part(is_at_rest=True)
                self._saved_at = None

    def _save_part(self, *, is_at_rest: bool) -> None:
        if not all(audit.speaks for audit in self._unsaved):
            return
        part = self._log.take_news([audit.stretch for audit in self._unsaved])
        part.trainings = [audit.so_far(is_at_rest=is_at_rest) for audit in self._unsaved]
        part.given = self._given
        part.stopped_early = self._stopped_early
        # The step that is about to be made is in no part yet.
        self._unsaved = {} if is_at_rest else dict.fromkeys(self._audits.active)
        if part.trainings or part.stretches or part.sightings:
            self._host.save(part, str(next(self._parts)))

    def _save_answers(self) -> None:
        self._come_to_rest()
        if self._is_worker:
            self._host.save(Watched(said=[self._discovery.promises.said()]), "answers")

    @property
    def _is_distributed(self) -> bool:
        return any(audit.is_distributed for audit in self._audits.all[:1])

    @property
    def _given(self) -> Promise | None:
        return None if self._task.claim is None else Promise(self._task.claim)

    def result(self, returned: object = None) -> Watched:
        self._notice_fork()
        watched = Watched(given=self._given, stopped_early=self._stopped_early)
        if all(audit.speaks for audit in self._audits.all):
            self._discovery.guarded(self._add_ledger, watched, returned)
        for audit in self._audits.all:
            if audit.speaks:
                self._discovery.guarded(self._add_training, watched.trainings, audit)
        watched.failures = self._failures
        return watched

    def _add_ledger(self, watched: Watched, returned: object) -> None:
        own = len(self._audits.all)
        in_all = max(own, self._host.numbers_given())
        # Another process may train before or after this one, on the same records.
        if in_all > own or not (self._is_main or self._is_distributed):
            self._audits.reader.read_contents()
        if in_all > 1:
            self._log.sight_last_models(returned)
        self._log.settle()
        watched.stretches = self._log.stretches
        watched.sightings = self._log.sightings
        watched.initial = self._log.initial
        watched.said = [self._discovery.promises.said()]

    def _add_training(self, trainings: list[Audited], audit: TrainingAudit) -> None:
        by_hand = self._accountant_stepped_by_hand()
        if by_hand is not None:
            token = self._discovery.promises.token_of(by_hand)
            audit.account_by_hand(token, self._audits.met(by_hand).earlier)
        trainings.append(audit.concluded(by_hand))

    def _accountant_stepped_by_hand(self) -> "IAccountant | None":
        """Only with one training and one accountant is it sure that they belong together."""
        audits = self._audits.all
        if len(audits) != 1 or len(self._stepped_accountants) != 1:
            return None
        return self._stepped_accountants[0] if audits[0].accountant is None else None
