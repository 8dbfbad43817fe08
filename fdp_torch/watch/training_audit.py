"""The audit of one training in a watched program.

It keeps a passive monitor on the DP optimizer that it is given. A training may go through several
optimizers and loaders, as a client does over its rounds, and the monitor's state is carried from
one to the next. In between, it holds no model. At the end its evidence comes out.
"""

import threading
import time
import weakref
from collections.abc import Sized
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple, cast

from torch.utils.data import DataLoader

from fdp_torch.adapters.opacus.monitor import Monitor, attached_monitor
from fdp_torch.adapters.opacus.seeded_noise import noise_rng_state
from fdp_torch.adapters.opacus.setups import auditable_optimizer
from fdp_torch.claims.accountant import History
from fdp_torch.claims.forms import is_opacus_accountant
from fdp_torch.claims.promise import Promise, as_claim
from fdp_torch.errors import InputError
from fdp_torch.instrument.loaders import Loader
from fdp_torch.instrument.sampler_tap import logical_sampler, tap_of
from fdp_torch.monitor.options import Options
from fdp_torch.results.decide import alarms
from fdp_torch.results.evidence import Evidence, Fact, FurtherClaim
from fdp_torch.results.findings import Finding, Remark
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.runtime.internals.opacus_ import bare_model, enclosed_in
from fdp_torch.watch.discovery import Training
from fdp_torch.watch.ledger.lineage import Stretch
from fdp_torch.watch.ledger.rows import Rows
from fdp_torch.watch.ledger.watched import Audited, Leg

if TYPE_CHECKING:
    from opacus.accountants import IAccountant
    from opacus.optimizers import DPOptimizer

_NO_LOADER = (
    "a DP optimizer takes its batches from no DataLoader over a data set of known length, so its "
    "sampling rate is unknown; attach a monitor in the script, or use fdp_torch.audit_trainer"
)
_KILLED = Gap.failed("a process was killed in the middle of its training", Code.NOT_SCORED)
_ACCOUNTANT_BEHIND = Remark(
    "accountant_behind",
    "The script's accountant has recorded fewer steps than were made.",
    warning=True,
)


class Settings(NamedTuple):
    """How one training is audited.

    Attributes:
        claim: overrides the program's own promise.
        significance: this training's share of it.
        has_canaries: False for one that gets only the arithmetic and the direct checks.
        asks_accountant: whether the ε that its accountant states is tested, which is slow.
        number: its place among the trainings of all processes, from 0.
    """

    claim: Promise | None
    delta: float
    significance: float
    seed: int
    has_canaries: bool = True
    asks_accountant: bool = True
    number: int = 0


class TrainingAudit:
    """Keeps one monitor at a time. Where the program attaches its own, that one is read.

    Attributes:
        number: its place among the trainings of all processes, from 0.
        rows: the records that it trains on.
        has_come_back: whether one optimizer has gone on with it after it was put aside.
        gradient_bytes: about how much memory the per-record gradients of a batch take.
        speaks: whether this process reports on the training. Of several that share it, one does.
        description: the training in words.
        accountant: the one that is hooked to its latest optimizer, if there is one.
        stretch: the stretch of its latest step.
    """

    stretch: Stretch

    def __init__(
        self, settings: Settings, optimizer: "DPOptimizer", training: Training, rows: Rows
    ) -> None:
        self._settings = settings
        self.number = settings.number
        self.rows = rows
        self.is_distributed = is_shared_by_processes(optimizer)
        self.has_come_back = False
        weights = sum(each.numel() * each.element_size() for each in optimizer.params)
        self.gradient_bytes = weights * int(optimizer.expected_batch_size or 1)
        self.speaks = not getattr(optimizer, "rank", 0)
        self.accountant: IAccountant | None = training.accountant
        self._is_programs_own = attached_monitor(optimizer) is not None
        self._target = training.promise
        self._name = _name_of(optimizer, training)
        self._records = len(cast(Sized, loader_of(optimizer, training).dataset))
        self.description = self._in_words(optimizer, training)
        self._optimizer = weakref.ref(optimizer)
        self._legs: list[Leg] = []
        self._monitor: Monitor | None = None
        self._loader: Loader | None = None
        # What a monitor that is gone has left: its state, and its evidence.
        self._state: dict[str, Any] | None = None
        self._concluded: tuple[Promise, Evidence] = Promise(None), Evidence()

    @property
    def has_begun(self) -> bool:
        return bool(self._legs)

    @property
    def findings(self) -> int:
        """How many there are so far."""
        if self._monitor is not None:
            return len(self._monitor.findings)
        return len(self._concluded[1].all_of(Finding))

    @property
    def steps(self) -> int:
        if self._monitor is not None:
            return self._monitor.steps
        return self._concluded[1].steps

    def was_on(self, optimizer: "DPOptimizer") -> bool:
        """Whether this optimizer has made its latest step."""
        return self._optimizer() is optimizer

    def is_on(self, optimizer: "DPOptimizer", loader: Loader) -> bool:
        """Whether its monitor will see this optimizer's step, on a batch of this loader."""
        if self._loader is None or not self.was_on(optimizer):
            return False
        programs_own = attached_monitor(optimizer)
        if self._is_programs_own:
            return programs_own is self._monitor
        return programs_own is None and logical_sampler(loader) is logical_sampler(self._loader)

    def can_go_on_with(self, optimizer: "DPOptimizer", training: Training) -> bool:
        """Whether a monitor on this optimizer could take over from the last one."""
        programs_own = attached_monitor(optimizer)
        if self._is_programs_own or programs_own is not None:
            has_our_steps = programs_own is not None and programs_own.steps == self.steps
            return self._is_programs_own and has_our_steps
        if self._loader is None and self._state is None:
            return False
        if (training.accountant is None) != (self.accountant is None):
            return False
        return self._settings.claim is not None or training.promise == self._target

    def take_up(
        self, optimizer: "DPOptimizer", training: Training, *, is_accountant_shared: bool
    ) -> None:
        """Put a monitor on the optimizer, which goes on from the last one if there was one."""
        self.put_aside()
        if self._is_programs_own:
            training.finder.stop()
            self._monitor = attached_monitor(optimizer)
        else:
            self.has_come_back = self.has_begun and self.was_on(optimizer)
            if self.has_come_back:
                # Detaching has stopped the finder that the new monitor will use.
                training.finder.listen()
            monitor = self._attach(auditable_optimizer(optimizer), training)
            if self._state is not None:
                # An accountant is false while it has no steps.
                is_fresh = training.accountant is not self.accountant and not training.accountant
                monitor.load_state_dict(
                    self._state, new_accountant=is_fresh or is_accountant_shared
                )
            self._monitor = monitor
            self._state = None
        self._optimizer = weakref.ref(optimizer)
        self._loader = loader_of(optimizer, training)
        self.accountant = training.accountant

    def begin_leg(
        self, stretch: Stretch, optimizer: "DPOptimizer", training: Training, earlier: History
    ) -> None:
        """Its next steps lie in this ``stretch``. Its accountant came with the ``earlier`` ones."""
        self.stretch = stretch
        stretch.data = self.rows.key
        # Two threads may both read the state before either draws.
        if threading.current_thread() is threading.main_thread():
            stretch.rng_state = noise_rng_state(optimizer)
        leg = Leg(
            stretch=stretch.id,
            steps_before=self.steps,
            stated=training.stated,
            earlier=earlier,
            has_optimizer_state=not self._legs and _has_state(optimizer),
        )
        self._legs.append(leg)

    def put_aside(self) -> None:
        """Take our monitor off while other trainings run. The program's own is left alone."""
        monitor = self._monitor
        if self._loader is None or monitor is None:
            return
        self._loader = None
        if self._is_programs_own:
            return
        self._state = monitor.state_dict()
        monitor.detach()
        # A test of the canaries costs significance, so their one monitor waits for the end.
        if not self._settings.has_canaries:
            self._concluded = _evidence_of(monitor, look=True)
            self._monitor = None

    def detach(self) -> None:
        """For good, and with no conclusion."""
        if self._monitor is not None and not self._is_programs_own:
            self._monitor.detach()

    def forget_state(self) -> None:
        """To bound the memory. A later round then begins an audit of its own."""
        self._state = None

    def so_far(self, *, is_at_rest: bool) -> Audited:
        """What to report if the process is killed now. It takes no look at any canaries.

        Args:
            is_at_rest: whether this will be saved again before any further step.
        """
        monitor = self._monitor
        if monitor is None or is_at_rest:
            return self.concluded(look=False)
        evidence = Evidence(statements=(*monitor.findings, _KILLED), steps=monitor.steps)
        return self._audited(Promise(None), evidence)

    def concluded(self, by_hand: "IAccountant | None" = None, *, look: bool = True) -> Audited:
        """Its evidence.

        Args:
            by_hand: an accountant that the program steps itself, if it has one.
            look: whether the canaries are tested.
        """
        if self._monitor is not None:
            self._concluded = _evidence_of(self._monitor, look=look)
        promise, evidence = self._concluded
        statements: list[Fact] = []
        if self._has_own_promise and promise.claim is not None:
            statements += [each for each in alarms(promise, evidence) if each.check == "promise"]
        if by_hand is not None and is_opacus_accountant(by_hand) and evidence.accounted:
            # One that is stepped once an epoch is behind in a run that was stopped early.
            if sum(steps for *_, steps in by_hand.history) < evidence.steps:
                statements.append(_ACCOUNTANT_BEHIND)
            elif claim := as_claim(by_hand, self._settings.delta):
                statements.append(FurtherClaim(claim, "accounting", "its accountant has"))
        return self._audited(promise, evidence.adding(*statements))

    def account_by_hand(self, token: tuple[int, int], earlier: History) -> None:
        """Say that its steps went to an accountant which came with the ``earlier`` ones."""
        self._legs = [
            replace(leg, stated=replace(leg.stated, accountant=token), earlier=earlier)
            for leg in self._legs
        ]

    @property
    def _has_own_promise(self) -> bool:
        is_foreign = self.accountant is not None and not is_opacus_accountant(self.accountant)
        is_promised = self._settings.claim is not None or self._target is not None
        return self._is_programs_own or (is_foreign and not is_promised)

    def _audited(self, promise: Promise, evidence: Evidence) -> Audited:
        return Audited(
            time=time.time_ns(),
            name=self._name,
            description=self.description,
            rows=self.rows,
            records=self._records,
            legs=tuple(self._legs),
            evidence=evidence,
            promise=promise,
            has_own_promise=self._has_own_promise,
        )

    def _attach(self, optimizer: "DPOptimizer", training: Training) -> Monitor:
        settings = self._settings
        promise = settings.claim or Promise(None)
        delta = settings.delta
        if settings.claim is None and self._target is not None:
            promise = promise.with_claim(tuple(self._target), "target")
            delta = self._target.delta
        elif self._has_own_promise:
            # Its steps cannot be read, so it is held to the ε that it states.
            promise = promise.with_claim(training.accountant)
        options = Options(
            claim=promise,
            significance=settings.significance,
            delta=delta,
            seed=settings.seed,
            passive=True,
            canaries=None if settings.has_canaries else 0,
            asks_accountant=settings.asks_accountant,
        )
        loader = loader_of(optimizer, training)
        tap = tap_of(logical_sampler(loader))
        return Monitor(
            optimizer, loader, training.accountant, None, options, finder=training.finder, tap=tap
        )

    def _in_words(self, optimizer: "DPOptimizer", training: Training) -> str:
        trained = f"{self._name} under {type(optimizer).__name__}"
        if self.is_distributed:
            trained += f" in {optimizer.world_size} processes"
        loader = loader_of(optimizer, training)
        source = "no loader" if isinstance(loader.dataset, range) else f"a {type(loader).__name__}"
        parts = [
            trained,
            f"with {self._records:,} records from {source}",
            "no accountant" if self.accountant is None else type(self.accountant).__name__,
        ]
        if self._target is not None and self._settings.claim is None:
            parts.append(
                f"and the promise ε = {self._target.epsilon:g} at δ = {self._target.delta:g}"
            )
        if self._is_programs_own:
            parts.append("through the script's own monitor")
        return ", ".join(parts)


def is_shared_by_processes(optimizer: "DPOptimizer") -> bool:
    return getattr(optimizer, "world_size", 1) > 1


def loader_of(optimizer: "DPOptimizer", training: Training) -> Loader:
    """A loop that draws by index gets a stand-in, at the rate that its accountant's hook knows."""
    if training.loader is None:
        # Imported here, since fdp-watch must not be the first to import Opacus.
        from opacus.utils.uniform_sampler import UniformWithReplacementSampler

        rate = cast("float | None", enclosed_in(optimizer.step_hook).get("sample_rate"))
        if not rate or not optimizer.expected_batch_size:
            raise InputError(_NO_LOADER)
        records = round(optimizer.expected_batch_size / rate)
        sampler = UniformWithReplacementSampler(num_samples=records, sample_rate=rate)
        training.loader = DataLoader(range(records), batch_sampler=sampler)  # type: ignore[arg-type]
    return training.loader


def _evidence_of(monitor: Monitor, *, look: bool) -> tuple[Promise, Evidence]:
    """It is empty if the optimizer has not yet made a step."""
    try:
        return monitor.evidence(look=look)
    except InputError:
        if monitor.steps:
            raise
        return Promise(None), Evidence()


def _name_of(optimizer: "DPOptimizer", training: Training) -> str:
    model = training.finder.model
    name = "a model" if model is None else type(bare_model(model)).__name__
    values = sum(parameter.numel() for parameter in optimizer.params)
    return f"{name} ({values:,} trained values)"


def _has_state(optimizer: "DPOptimizer") -> bool:
    """Whether it has counted a step or gathered momentum. Adagrad has a state from the start."""
    state = optimizer.state.get(optimizer.params[0], {})
    return state.get("momentum_buffer") is not None or bool(state.get("step", 0) > 0)
