"""Which audit each private step of a process belongs to.

A DP optimizer that is about to step comes in, and gets a `TrainingAudit`: its own, that of the
training which it continues on the same records, or a new one. There may be thousands, so only
those that are in the middle of a pass keep a monitor and its model.
"""

import gc
from dataclasses import dataclass
from typing import TYPE_CHECKING

from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.claims.accountant import History
from fdp_torch.instrument.loaders import Loader, Pass
from fdp_torch.monitor.budget import nth_share
from fdp_torch.watch.discovery import Training
from fdp_torch.watch.ledger.rows import RowReader, Rows
from fdp_torch.watch.ledger.weight_log import WeightLog
from fdp_torch.watch.stated import history_of
from fdp_torch.watch.tasks import Host
from fdp_torch.watch.training_audit import (
    Settings,
    TrainingAudit,
    is_shared_by_processes,
    loader_of,
)

if TYPE_CHECKING:
    from opacus.accountants import IAccountant
    from opacus.optimizers import DPOptimizer

# The first training's share of the significance. The later ones split the rest, so any share below
# 1 keeps the level. Most programs have one training, which loses little power by this one.
FIRST_SHARE = 0.8
# So many trainings keep their monitor's state for a later round, which bounds the memory.
_MOST_STATES = 512
# So many optimizers that have come back before keep their monitors between their turns.
_MOST_WAITING = 4
# Opacus's models are freed only by the garbage collector, and a watched one has lived so long that
# only a full collection finds it. That takes 0.1 s, so it waits for this many bytes of gradients.
_MOST_GARBAGE = 2**27
# So many trainings are announced, each with a line.
_MOST_ANNOUNCED = 3


def share_of(number: int) -> float:
    """The part of the significance for the training with this number, from 0. They add up to 1."""
    return (1 - FIRST_SHARE) * nth_share(number) if number else FIRST_SHARE


@dataclass(eq=False)
class _Accountant:
    """The steps that an accountant held when we first met it, and the audit that it served last."""

    earlier: History
    user: TrainingAudit | None = None


class Audits:
    """The audits of one process, and which of them a step belongs to.

    Attributes:
        all: in the order in which they began.
        active: those with a monitor on an optimizer, each with the pass that it was last fed by.
    """

    def __init__(self, settings: Settings, host: Host, log: WeightLog) -> None:
        """``settings`` are those of the first training, but with the whole significance."""
        self._settings = settings
        self._host = host
        self._log = log
        self.all: list[TrainingAudit] = []
        self.active: dict[TrainingAudit, Pass | None] = {}
        self.reader = RowReader()
        self._accountants = WeakIdKeyDictionary()
        self._accountant_kinds: set[type] = {type(None)}
        self._garbage = 0
        self._by_optimizer = WeakIdKeyDictionary()
        # The latest audit of each model's shapes on each data, least recently used first.
        self._latest: dict[tuple[object, ...], TrainingAudit] = {}

    def before_step(
        self, optimizer: "DPOptimizer", training: Training, latest: Pass | None
    ) -> TrainingAudit:
        """Have a monitor see this step, which ``latest`` may have fed."""
        loader = loader_of(optimizer, training)
        audit = self._by_optimizer.get(optimizer)
        is_new = audit is None or not audit.is_on(optimizer, loader)
        records = len(loader.dataset)  # type: ignore[arg-type]
        fed_by = latest if latest and latest.shares_sampler(loader) else None
        batch = fed_by.last_batch_at if fed_by and not fed_by.is_over else None
        stretch = self._log.before_private_step(
            optimizer, training.finder.model, records, batch, is_new=is_new
        )
        if is_new:
            self._put_aside_idle(optimizer, training)
            audit = self._take_up(optimizer, training, loader)
        if is_new or stretch is not audit.stretch:
            audit.begin_leg(stretch, optimizer, training, self.met(training.accountant).earlier)
        self.active[audit] = fed_by
        return audit

    def met(self, accountant: "IAccountant | None") -> _Accountant:
        if accountant is None:
            return _Accountant(())
        if accountant not in self._accountants:
            self._accountants[accountant] = _Accountant(history_of(accountant))
        met: _Accountant = self._accountants[accountant]
        return met

    def _put_aside_idle(self, optimizer: "DPOptimizer", training: Training) -> None:
        """A monitor keeps its model alive. One in the middle of a pass only waits for its turn."""
        for audit, fed_by in list(self.active.items()):
            is_in_a_pass = fed_by is not None and fed_by.is_running
            is_shared = audit.accountant is not None and audit.accountant is training.accountant
            may_wait = audit.has_come_back and not is_shared and len(self.active) <= _MOST_WAITING
            takes_turns = is_in_a_pass or may_wait
            if audit.was_on(optimizer) or not takes_turns:
                del self.active[audit]
                audit.put_aside()
                self._garbage += 0 if audit.has_come_back else audit.gradient_bytes
        if self._garbage >= _MOST_GARBAGE and gc.isenabled():
            self._garbage = 0
            gc.collect()

    def _take_up(
        self, optimizer: "DPOptimizer", training: Training, loader: Loader
    ) -> TrainingAudit:
        accountant = self.met(training.accountant)
        # Two optimizers that take turns at one accountant would each seem to be accounted twice.
        if accountant.user in self.active:
            training.accountant = None

        own = self._by_optimizer.get(optimizer)
        rows = self._rows_of(optimizer, loader, own)
        key = rows.key, *(tuple(parameter.shape) for parameter in optimizer.params)
        audit = self._latest.pop(key, None)
        if own is not None and own.was_on(optimizer) and own.rows is rows:
            audit = own
        elif audit is not None and not self._log.continues(optimizer, audit.stretch):
            audit.forget_state()
            audit = None
        if audit is None or not audit.can_go_on_with(optimizer, training):
            audit = self._new_audit(optimizer, training, rows)

        is_shared = accountant.user not in (None, audit)
        audit.take_up(optimizer, training, is_accountant_shared=is_shared)
        if training.accountant is not None:
            accountant.user = audit
        self._by_optimizer[optimizer] = audit
        self._latest[key] = audit
        if len(self._latest) > _MOST_STATES:
            self._latest.pop(next(iter(self._latest))).forget_state()
        if not audit.has_begun:
            self._keep(audit)
        return audit

    def _rows_of(self, optimizer: "DPOptimizer", loader: Loader, own: TrainingAudit | None) -> Rows:
        is_distributed = is_shared_by_processes(optimizer)
        device = optimizer.params[0].device
        rows = self.reader.rows_of(loader, device, is_distributed=is_distributed)
        if own is not None and rows.indices is None and own.rows.indices is None:
            # A loop may make its own sampler anew for each epoch.
            return own.rows
        return rows

    def _new_audit(self, optimizer: "DPOptimizer", training: Training, rows: Rows) -> TrainingAudit:
        # The processes of one training must agree on its share.
        is_distributed = is_shared_by_processes(optimizer)
        number = len(self.all) if is_distributed else self._host.next_number()
        kind = type(training.accountant)
        settings = self._settings._replace(
            significance=share_of(number) * self._settings.significance,
            has_canaries=not number,
            asks_accountant=not number or kind not in self._accountant_kinds,
            number=number,
        )
        self._accountant_kinds.add(kind)
        return TrainingAudit(settings, optimizer, training, rows)

    def _keep(self, audit: TrainingAudit) -> None:
        self.all.append(audit)
        self._host.claim()
        if audit.speaks and audit.number < _MOST_ANNOUNCED:
            self._host.say(f"watching {audit.description}.")
        elif audit.speaks and audit.number == _MOST_ANNOUNCED:
            self._host.say("watching all further trainings too.")

    def detach(self) -> None:
        for audit in self.active:
            audit.detach()
