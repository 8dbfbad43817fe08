"""The audit of one training in a watched program.

Before each step it is given the DP optimizer that is about to step, and keeps a passive monitor on
it. A training may go through several optimizers and loaders, and the monitor's state is carried
from one to the next. At the end a report comes out.
"""

import zlib
from collections.abc import Sized
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple, cast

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
from fdp_torch.runtime.internals.opacus_ import bare_model, enclosed_in
from fdp_torch.watch.discovery import Training

if TYPE_CHECKING:
    from opacus.accountants import IAccountant
    from opacus.optimizers import DPOptimizer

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
# Noise changes every weight at every step, so a few of each tensor tell two models apart.
_WEIGHTS_COMPARED = 64


class Settings(NamedTuple):
    """What the user has asked for.

    Attributes:
        claim: overrides the program's own promise.
        significance: this training's share of it.
    """

    claim: Promise | tuple[float, float] | None
    delta: float
    significance: float
    seed: int


@dataclass(frozen=True, kw_only=True)
class _Start:
    """How a training began, by which a later optimizer is recognised as a part of it.

    Attributes:
        weights: a checksum of the first weights.
        data: a checksum of the data set.
        claim: what was promised, in the form in which the user or the program gave it.
    """

    weights: int
    data: int
    claim: object


class TrainingAudit:
    """Keeps one monitor at a time. Where the program attaches its own, that one is read.

    All attributes but the first two are set by the first call of `follow`.

    Attributes:
        optimizer: the one that made the latest step.
        accountant: the one that is hooked to it, if there is one.
        monitor: the monitor on it.
        speaks: whether this process reports on the training. Of several that share it, one does.
        description: the training in words.
    """

    monitor: Monitor
    speaks: bool
    description: str
    _start: _Start
    _loader: DataLoader[Any]

    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._has_attached = False
        self.optimizer: DPOptimizer | None = None
        self.accountant: IAccountant | None = None

    def goes_on_with(self, optimizer: "DPOptimizer", training: Training) -> bool:
        """Whether a new optimizer belongs to this training, as in a later phase or round."""
        earlier = self.optimizer
        if earlier is None or not self._has_attached:
            return False
        if _shapes(optimizer) != _shapes(earlier):
            return False
        if self._claim_of(training) is not self._start.claim:
            return False
        if (training.accountant is None) != (self.accountant is None):
            return False
        if _checksum_of_data(optimizer, _loader_of(optimizer, training)) != self._start.data:
            return False
        if optimizer.params[0] is earlier.params[0]:
            return True
        weights = _checksum_of_weights(optimizer)
        if weights == _checksum_of_weights(earlier):
            return True
        # A promise is for one model. Without one, all that starts from new weights adds up.
        return not self._start.claim and weights != self._start.weights

    def follow(self, optimizer: "DPOptimizer", training: Training) -> None:
        """Call before each step. A new optimizer or sampler takes the audit over."""
        loader = _loader_of(optimizer, training)
        programs_own = attached_monitor(optimizer)
        if programs_own is None:
            is_watched = optimizer is self.optimizer and self._has_attached
            if not is_watched or logical_sampler(loader) is not logical_sampler(self._loader):
                self._move_monitor(optimizer, training)
        elif self.optimizer is None or programs_own is not self.monitor:
            self.detach()
            training.finder.stop()
            self._take(optimizer, training, programs_own, has_attached=False)

    def detach(self) -> None:
        """Take our monitor off. The program's own is left alone."""
        if self._has_attached:
            self.monitor.detach()

    def so_far(self) -> RunReport:
        """What to report if the process is killed now. It takes no look at the scores."""
        evidence = Evidence(
            statements=(*self.monitor.findings, _KILLED),
            steps=self.monitor.steps,
            significance=self._settings.significance,
        )
        return decide(Promise(None), evidence)

    def report(self, by_hand: "IAccountant | None") -> RunReport:
        """``by_hand`` is an accountant that the program steps itself, if it has one."""
        report = self.monitor.report()
        statements: list[Fact] = []
        delta = self._settings.delta
        # The program's own monitor knows nothing of what was promised to us.
        if not self._has_attached and (claim := as_claim(self._start.claim, delta)):
            statements.append(FurtherClaim(claim, "promise", "it was promised"))
        if by_hand is not None and is_opacus_accountant(by_hand) and report.history:
            # One that is stepped once an epoch is behind in a run that was stopped early.
            if sum(steps for *_, steps in by_hand.history) < report.steps:
                statements.append(_ACCOUNTANT_BEHIND)
            elif claim := as_claim(by_hand, delta):
                statements.append(FurtherClaim(claim, "accounting", "its accountant has"))
        if not statements:
            return report
        return decide(report.promise, report.evidence.adding(*statements))

    def _claim_of(self, training: Training) -> object:
        return training.promise if self._settings.claim is None else self._settings.claim

    def _move_monitor(self, optimizer: "DPOptimizer", training: Training) -> None:
        """Attach a new monitor, which goes on from our last one if there was one."""
        state = self.monitor.state_dict() if self._has_attached else None
        self.detach()
        if self._has_attached and optimizer is self.optimizer:
            # Detaching has stopped the finder that the new monitor will use.
            training.finder.listen()
        monitor = self._attach(auditable_optimizer(optimizer), training)
        if state is not None:
            # An accountant is false while it has no steps.
            starts_afresh = training.accountant is not self.accountant and not training.accountant
            monitor.load_state_dict(state, new_accountant=starts_afresh)
        self._take(optimizer, training, monitor, has_attached=True)

    def _attach(self, optimizer: "DPOptimizer", training: Training) -> Monitor:
        accountant = training.accountant
        promise = Promise(self._claim_of(training))
        if promise.claim is None and not (accountant is None or is_opacus_accountant(accountant)):
            # Its steps cannot be read, so it is held to the ε that it states.
            promise = Promise(accountant)
        delta = self._settings.delta
        if training.promise and self._settings.claim is None:
            _, delta = training.promise
        options = Options(
            claim=promise,
            significance=self._settings.significance,
            delta=delta,
            seed=self._settings.seed,
            passive=True,
        )
        loader = _loader_of(optimizer, training)
        tap = tap_of(logical_sampler(loader))
        return Monitor(
            optimizer, loader, accountant, None, options, finder=training.finder, tap=tap
        )

    def _take(
        self, optimizer: "DPOptimizer", training: Training, monitor: Monitor, *, has_attached: bool
    ) -> None:
        self._loader = _loader_of(optimizer, training)
        if self.optimizer is None:
            self._start = _Start(
                weights=_checksum_of_weights(optimizer),
                data=_checksum_of_data(optimizer, self._loader),
                claim=self._claim_of(training),
            )
            self.speaks = not getattr(optimizer, "rank", 0)
            self.description = _in_words(optimizer, training, self._start.claim)
            if not has_attached:
                self.description += ", through the script's own monitor"
        self.optimizer = optimizer
        self.accountant = training.accountant
        self.monitor = monitor
        self._has_attached = has_attached


def _shapes(optimizer: "DPOptimizer") -> list[tuple[int, ...]]:
    return [tuple(parameter.shape) for parameter in optimizer.params]


def _checksum_of_weights(optimizer: "DPOptimizer") -> int:
    firsts = [local_part(parameter).flatten()[:_WEIGHTS_COMPARED] for parameter in optimizer.params]
    return zlib.crc32(b"".join(as_array(values).tobytes() for values in firsts))


def _checksum_of_data(optimizer: "DPOptimizer", loader: DataLoader[Any]) -> int:
    return digest_of(SandboxedRecords(loader.dataset, optimizer.params[0].device))


def _loader_of(optimizer: "DPOptimizer", training: Training) -> DataLoader[Any]:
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


def _in_words(optimizer: "DPOptimizer", training: Training, claim: object) -> str:
    model = training.finder.model
    name = "a model" if model is None else type(bare_model(model)).__name__
    values = sum(parameter.numel() for parameter in optimizer.params)
    trained = f"{name} ({values:,} trained values) under {type(optimizer).__name__}"
    processes = getattr(optimizer, "world_size", 1)
    if processes > 1:
        trained += f" in {processes} processes"

    loader = _loader_of(optimizer, training)
    dataset = cast(Sized, loader.dataset)
    source = "no loader" if isinstance(dataset, range) else f"a {type(loader).__name__}"
    parts = [
        trained,
        f"with {len(dataset):,} records from {source}",
        "no accountant" if training.accountant is None else type(training.accountant).__name__,
    ]
    if isinstance(claim, tuple) and len(claim) == 2:
        parts.append(f"and the promise ε = {claim[0]:g} at δ = {claim[1]:g}")
    return ", ".join(parts)
