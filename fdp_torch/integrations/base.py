"""What the callbacks share: the options, the monitor's life, the metrics and the report."""

import contextlib
import inspect
import logging
import os
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path
from typing import Any, Literal

from torch import Tensor

from fdp_torch import InputError, Monitor, RunReport, attach
from fdp_torch.canaries.records.moves import kept_copy
from fdp_torch.instrument.probing.probe import Probe
from fdp_torch.integrations.discovery import find_accountant
from fdp_torch.integrations.saved_audit import Bookmark, SavedAudit, StateFolder
from fdp_torch.monitor.migration import DamagedStateError
from fdp_torch.outside.weights import weights_report
from fdp_torch.report.files import deliver

_log = logging.getLogger("fdp_torch")
# The prefix of the metrics.
NAME = "privacy_audit"
_GAP = (
    "the audit's state was not found with the checkpoint, or is damaged, so nothing is known of "
    "the steps before it"
)


@contextlib.contextmanager
def sparing_the_training(what: str) -> Iterator[None]:
    """A full or unreachable disk is no reason to end the user's script."""
    try:
        yield
    except (OSError, InputError) as error:
        _log.warning("%s: %s", what, error)


class BaseAuditCallback(ABC):
    """Audits the Opacus training that a framework runs.

    It only watches, unless ``passive=False`` asks for canaries in the weights.

    Args:
        stop_on_violation: end training at the first finding.
        report_dir: the folder for the report; by default one among the framework's own output,
            which the framework does not upload. False writes no report.
        accountant: by default it is looked for. False audits without one.
        probe: by default your own training step. False audits without one, and a function is
            used as `attach` uses it.
        options: any other option of `attach`.

    Attributes:
        monitor: the monitor, once training has begun.
        report: its report, once training has ended.
    """

    def __init__(
        self,
        *,
        stop_on_violation: bool = False,
        report_dir: str | os.PathLike[str] | Literal[False] | None = None,
        accountant: Any = None,
        probe: Callable[[Any], Any] | bool = True,
        **options: Any,
    ) -> None:
        try:
            inspect.signature(attach).bind(None, None, **options)
        except TypeError as error:
            raise InputError(f"AuditCallback takes the options of attach, and {error}") from None
        self.monitor: Monitor | None = None
        self.report: RunReport | None = None
        self._stop_on_violation, self._report_dir = stop_on_violation, report_dir
        self._accountant, self._probe, self._options = accountant, probe, options
        self._attached_to: tuple[Any, Any] | None = None
        self._resumed: SavedAudit | None = None
        self._audit_id = ""
        self._state_folders: dict[Path, StateFolder] = {}
        self._trained: list[Tensor] = []
        self._initial: dict[int, Tensor] | None = None
        self._model: Any = None

    def audit_weights(self) -> RunReport:
        """Audit a finished run of ``passive=False`` from its final weights, against its claim.

        The callback keeps the initial weights, unless over 2²⁴ are trained or the run was resumed.
        Without them, it scores the canaries in a new LoRA adapter's matrices B.
        """
        if self.monitor is None or self.report is None or self.report.whole_run is None:
            raise InputError("audit_weights() needs a finished training that this callback audited")
        result, initial = self.report.whole_run, self._initial and list(self._initial.values())
        settings = {name: getattr(result, name) for name in ("method", "delta", "seed")}
        return weights_report(
            self.monitor.canaries,
            initial or None,
            self._trained,
            self._model,
            result.claim,
            settings | {"significance": self.report.significance},
        )

    @abstractmethod
    def _training_step(self, trainer: Any, optimizer: Any) -> Probe:
        """The user's own step up to its update, with the framework's side effects silenced."""

    def _reset(self) -> None:
        """Forget an earlier training, even one that broke off."""
        self._detach()
        self.monitor = self.report = self._initial = None

    def _detach(self) -> None:
        if self.monitor is not None:
            self.monitor.detach()
        self._attached_to = None

    def _follow(
        self, trainer: Any, model: Any, optimizer: Any, loader: Any, owners: Sequence[Any]
    ) -> bool:
        """Attach, and say if that was new. A replaced optimizer or loader takes the audit over."""
        if self._attached_to == (optimizer, loader):
            return False
        carried = self.monitor.state_dict() if self.monitor else None
        self._detach()
        accountant, probe = self._accountant, self._probe
        if accountant is None:
            accountant = find_accountant(optimizer, owners)
        chosen: Any = self._training_step(trainer, optimizer) if probe is True else probe or None
        self.monitor = attach(
            optimizer,
            loader,
            # An accountant's truth value is its length.
            accountant=None if accountant is False else accountant,
            probe=chosen,
            **self._options,
        )
        self._attached_to = optimizer, loader
        self._model, self._trained = model, list(optimizer.params)
        if carried is not None:
            self.monitor.load_state_dict(carried, new_accountant=False)
        elif self._resumed is not None:
            self._resume(self.monitor, self._resumed)
        else:
            self._audit_id = Bookmark().id
            if self.monitor.canaries.injected:
                self._initial = kept_copy(dict(enumerate(self._trained)))
        self._resumed = None
        return True

    def _resume(self, monitor: Monitor, saved: SavedAudit) -> None:
        if saved.state is not None:
            try:
                monitor.load_state_dict(saved.state, new_accountant=False)
            except DamagedStateError as error:
                _log.warning("%s", error)
            else:
                self._audit_id = saved.bookmark.id
                return
        _log.warning(_GAP)
        self._audit_id = Bookmark().id
        monitor._begin_after_gap(_GAP, saved.bookmark.findings())

    def _state_folder(
        self, parent: Path, has_checkpoint: Callable[[str], bool] | None = None
    ) -> StateFolder:
        return self._state_folders.setdefault(parent.resolve(), StateFolder(parent, has_checkpoint))

    def _find_saved(self, stored: Any, checkpoint: str, *folders: StateFolder) -> SavedAudit:
        """The audit whose bookmark is ``stored`` in this checkpoint."""
        saved = SavedAudit()
        with sparing_the_training("the audit was not restored"):
            saved = SavedAudit(Bookmark.from_dict(stored))
            for folder in folders:
                if (state := folder.load(saved.bookmark, checkpoint)) is not None:
                    return SavedAudit(saved.bookmark, state)
        return saved

    def _audit_so_far(self) -> SavedAudit:
        if self._resumed is not None:
            return self._resumed
        if self.monitor is None:
            return SavedAudit()
        state = self.monitor.state_dict()
        violations = tuple(finding.check for finding in self.monitor.findings)
        return SavedAudit(Bookmark(self._audit_id, self.monitor.steps, violations), state)

    def _save_state(self, folder: StateFolder, checkpoint: str) -> dict[str, Any]:
        """Save the state for a checkpoint that is about to be written, and return its bookmark."""
        saved = self._audit_so_far()
        if saved.state is not None:
            with sparing_the_training("the audit's state was not saved"):
                folder.save(saved.bookmark, checkpoint, saved.state)
        return saved.bookmark.to_dict()

    def _prune_states(self, *, all_are_written: bool) -> None:
        for folder in self._state_folders.values():
            with sparing_the_training("the audit's old states were not deleted"):
                folder.prune(self._audit_id, all_are_written=all_are_written)

    def _should_stop(self) -> bool:
        return self._stop_on_violation and self.monitor is not None and self.monitor.violated

    def _metrics(self) -> dict[str, float]:
        """The audit so far, for the framework's logger. Reading it costs no significance."""
        if self.monitor is None:
            return {}
        values: dict[str, float] = {
            "violated": self.monitor.violated,
            "findings": len(self.monitor.findings),
        }
        if self.report is not None:
            values |= {"warnings": len(self.report.warnings), "mu_lower": self.report.mu_lower}
        return {f"{NAME}/{name}": float(value) for name, value in values.items()}

    def _finish(self, default_folder: Path, *, is_main_process: bool) -> None:
        """Detach, and make, print and write the report, once."""
        if self.monitor is None or self._attached_to is None:
            return
        self._detach()
        if not self.monitor.steps:
            _log.warning("the DP optimizer made no update, so nothing was audited")
            return
        self.report = self.monitor.report()
        if is_main_process:
            folder = None if self._report_dir is False else self._report_dir or default_folder
            deliver(self.report, folder)
