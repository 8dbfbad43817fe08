"""The audit of one training in a watched program, over all the optimizers and loaders it uses."""

import zlib
from typing import Any, NamedTuple

from torch.utils.data import DataLoader

from fdp_torch.adapters.digest import digest_of
from fdp_torch.adapters.opacus.monitor import Monitor, attached_monitor
from fdp_torch.adapters.opacus.setups import auditable_optimizer
from fdp_torch.claims.forms import is_opacus_accountant
from fdp_torch.claims.promise import Promise, as_claim
from fdp_torch.errors import InputError
from fdp_torch.instrument.probing.probe import SandboxedRecords
from fdp_torch.instrument.sampler_tap import logical_sampler, tap_of
from fdp_torch.instrument.tensors import as_array, local_part
from fdp_torch.monitor.options import Options
from fdp_torch.results.decide import decide
from fdp_torch.results.evidence import Evidence, Fact, FurtherClaim
from fdp_torch.results.findings import Remark
from fdp_torch.results.gaps import Code, Gap
from fdp_torch.results.run_report import RunReport
from fdp_torch.watch.discovery import Training

_NO_LOADER = (
    "a DP optimizer takes its batches from no DataLoader over a data set of known length, so its "
    "sampling rate is unknown; attach a monitor in the script, or use fdp_torch.audit_trainer"
)
_KILLED = Gap.failed("the process was killed before its canaries were tested", Code.NOT_SCORED)
_ACCOUNTANT_BEHIND = Remark(
    "accountant_behind",
    "The script's accountant has recorded fewer steps than were made.",
    warning=True,
)


class Settings(NamedTuple):
    """What the user has asked for. ``significance`` is this training's share of it."""

    claim: Promise | tuple[float, float] | None
    delta: float
    significance: float
    seed: int


def _weights(optimizer: Any) -> int:
    parts = (as_array(local_part(p).flatten()[:64]).tobytes() for p in optimizer.params)
    return zlib.crc32(b"".join(parts))


def _records(optimizer: Any, loader: Any) -> int:
    return digest_of(SandboxedRecords(loader.dataset, optimizer.params[0].device))


def _loader_of(optimizer: Any, training: Training) -> Any:
    """A loop that draws by index has no loader, but has told its accountant's hook the rate."""
    if training.loader is not None:
        return training.loader
    from opacus.utils.uniform_sampler import UniformWithReplacementSampler

    from fdp_torch.runtime.internals.opacus_ import enclosed_in

    rate = enclosed_in(optimizer.step_hook).get("sample_rate")
    if not rate or not optimizer.expected_batch_size:
        raise InputError(_NO_LOADER)
    records = round(optimizer.expected_batch_size / rate)
    sampler = UniformWithReplacementSampler(num_samples=records, sample_rate=rate)
    training.loader = DataLoader(range(records), batch_sampler=sampler)  # type: ignore[arg-type]
    return training.loader


class TrainingAudit:
    """Keeps one monitor at a time. Where the program attaches its own, that one is read.

    Attributes:
        speaks: whether this process reports on the training. Of several that share it, one does.
    """

    monitor: Monitor

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._is_own = False
        self.optimizer: Any = None
        self.accountant: Any = None
        self._loader: Any = None

    def _promise(self, training: Training) -> Any:
        return training.promise if self._settings.claim is None else self._settings.claim

    def goes_on_with(self, optimizer: Any, training: Training) -> bool:
        """Whether a new optimizer belongs to this training, as in a later phase or round."""
        shapes = [[p.shape for p in each.params] for each in (optimizer, self.optimizer)]
        if not self._is_own or shapes[0] != shapes[1] or self._promise(training) is not self._claim:
            return False
        is_alike = (training.accountant is None) == (self.accountant is None)
        if not is_alike or _records(optimizer, _loader_of(optimizer, training)) != self._data:
            return False
        if optimizer.params[0] is self.optimizer.params[0]:
            return True
        # A promise is for one model. Without one, all that starts from new weights adds up.
        weights = _weights(optimizer)
        return weights == _weights(self.optimizer) or (not self._claim and weights != self._start)

    def follow(self, optimizer: Any, training: Training) -> None:
        """Call before each step. A new optimizer or sampler takes the audit over."""
        loader, theirs = _loader_of(optimizer, training), attached_monitor(optimizer)
        if theirs is not None:
            if self.optimizer is None or theirs is not self.monitor:
                self.detach()
                training.finder.stop()
                self._take(optimizer, training, theirs, is_own=False)
            return
        is_same = optimizer is self.optimizer and self._is_own
        if is_same and logical_sampler(loader) is logical_sampler(self._loader):
            return
        state = self.monitor.state_dict() if self._is_own else None
        self.detach()
        if is_same:
            training.finder.listen()
        monitor = self._attach(auditable_optimizer(optimizer), training)
        if state is not None:
            is_new = training.accountant is not self.accountant
            monitor.load_state_dict(state, new_accountant=is_new and not training.accountant)
        self._take(optimizer, training, monitor, is_own=True)

    def _attach(self, optimizer: Any, training: Training) -> Monitor:
        settings = self._settings
        claim = Promise(self._promise(training))
        accountant = training.accountant
        if claim.claim is None and accountant is not None and not is_opacus_accountant(accountant):
            claim = Promise(accountant)
        delta = settings.delta
        if training.promise and settings.claim is None:
            _, delta = training.promise
        options = Options(
            claim=claim,
            significance=settings.significance,
            delta=delta,
            seed=settings.seed,
            passive=True,
        )
        tap = tap_of(logical_sampler(training.loader))
        return Monitor(
            optimizer, training.loader, accountant, None, options, finder=training.finder, tap=tap
        )

    def _take(self, optimizer: Any, training: Training, monitor: Monitor, *, is_own: bool) -> None:
        if self.optimizer is None:
            self._start, self._data = _weights(optimizer), _records(optimizer, training.loader)
            self._claim = self._promise(training)
            self.speaks = not getattr(optimizer, "rank", 0)
            self.description = _described(optimizer, training, self._claim, is_own=is_own)
        self.optimizer, self._loader, self.accountant = (
            optimizer,
            training.loader,
            training.accountant,
        )
        self.monitor, self._is_own = monitor, is_own

    def detach(self) -> None:
        if self._is_own:
            self.monitor.detach()

    def so_far(self) -> RunReport:
        """What is known without a look at the scores."""
        evidence = Evidence(
            statements=(*self.monitor.findings, _KILLED),
            steps=self.monitor.steps,
            significance=self._settings.significance,
        )
        return decide(Promise(None), evidence)

    def report(self, by_hand: Any) -> RunReport:
        """``by_hand`` is an accountant that the program steps itself, if it has one."""
        report = self.monitor.report()
        delta = self._settings.delta
        statements: list[Fact] = []
        if not self._is_own and (claim := as_claim(self._claim, delta)):
            statements.append(FurtherClaim(claim, "promise", "it was promised"))
        if is_opacus_accountant(by_hand) and report.history:
            # One that is stepped once an epoch is behind in a run that was stopped early.
            if sum(steps for *_, steps in by_hand.history) < report.steps:
                statements.append(_ACCOUNTANT_BEHIND)
            elif claim := as_claim(by_hand, delta):
                statements.append(FurtherClaim(claim, "accounting", "its accountant has"))
        return decide(report.promise, report.evidence.adding(*statements)) if statements else report


def _described(optimizer: Any, training: Training, claim: Any, *, is_own: bool) -> str:
    model, loader = training.finder.model, training.loader
    name = "a model" if model is None else type(getattr(model, "_module", model)).__name__
    values, processes = (
        sum(p.numel() for p in optimizer.params),
        getattr(optimizer, "world_size", 1),
    )
    source = "no loader" if isinstance(loader.dataset, range) else f"a {type(loader).__name__}"
    parts = [
        f"{name} ({values:,} trained values) under {type(optimizer).__name__}"
        + f" in {processes} processes" * (processes > 1),
        f"with {len(loader.dataset):,} records from {source}",
        "no accountant" if training.accountant is None else type(training.accountant).__name__,
    ]
    if isinstance(claim, tuple) and len(claim) == 2:
        parts.append(f"and the promise ε = {claim[0]:g} at δ = {claim[1]:g}")
    return ", ".join(parts) + ", through the script's own monitor" * (not is_own)
