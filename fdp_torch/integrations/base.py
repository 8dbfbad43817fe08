"""What the two callbacks share: their options, the monitor's life, its metrics and its report.

A subclass finds the optimizer and the loader in its framework, and passes on that framework's
events. This class attaches a monitor to them, and delivers the report when training ends.
"""

import inspect
import logging
import os
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, Literal

from opacus.optimizers import DPOptimizer
from torch import Tensor, nn
from torch.utils.data import DataLoader

from fdp_torch.adapters.opacus.attach import attach
from fdp_torch.adapters.opacus.monitor import Monitor
from fdp_torch.adapters.opacus.targets import Target, Targets
from fdp_torch.canaries.records.moves import kept_copy
from fdp_torch.errors import InputError
from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.probe import Probe
from fdp_torch.integrations.checkpoints import Checkpoints
from fdp_torch.integrations.discovery import find_accountant
from fdp_torch.outside.weights import weights_report
from fdp_torch.report.files import deliver
from fdp_torch.results.decide import decide
from fdp_torch.results.run_report import RunReport

_log = logging.getLogger("fdp_torch")
# The prefix of the metrics.
NAME = "privacy_audit"


class BaseAuditCallback:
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
        accountant: object = None,
        probe: Callable[[Any], object] | bool = True,
        **options: Any,
    ) -> None:
        try:
            inspect.signature(attach).bind(None, None, **options)
        except TypeError as error:
            raise InputError(f"AuditCallback takes the options of attach, and {error}") from None
        self.monitor: Monitor | None = None
        self.report: RunReport | None = None
        self._stop_on_violation = stop_on_violation
        self._report_dir = report_dir
        self._accountant = accountant
        self._probe = probe
        self._options = options
        self._checkpoints = Checkpoints()
        self._attached_to: tuple[DPOptimizer, DataLoader] | None = None
        # The searches for σ that were heard, and the target of each optimizer that was audited.
        self._searches = Targets()
        self._listening: Patches | None = None
        self._targets: set[Target | None] = set()
        # For `audit_weights`.
        self._model: nn.Module | None = None
        self._trained: list[Tensor] = []
        self._initial: list[Tensor] | None = None

    def audit_weights(self) -> RunReport:
        """Audit a finished run of ``passive=False`` from its final weights, against its claim.

        The callback keeps the initial weights, unless over 2²⁴ are trained or the run was resumed.
        Without them, it scores the canaries in a new LoRA adapter's matrices B.
        """
        if self.monitor is None or self.report is None or self.report.whole_run is None:
            raise InputError("audit_weights() needs a finished training that this callback audited")
        result = self.report.whole_run
        settings = {
            "method": result.method,
            "delta": result.delta,
            "seed": result.seed,
            "significance": self.report.significance,
        }
        return weights_report(
            self.monitor.canaries, self._initial, self._trained, self._model, result.claim, settings
        )

    def _reset(self) -> None:
        """Forget an earlier training, even one that broke off."""
        self._detach()
        self.monitor = None
        self.report = None
        self._initial = None
        self._targets = set()

    def _listen_for_targets(self) -> None:
        """Until training begins. Call it where the framework has yet to make its optimizer."""
        self._stop_listening()
        self._listening = Patches()
        self._searches.listen(self._listening)

    def _stop_listening(self) -> None:
        if self._listening is not None:
            self._listening.close()
            self._listening = None

    def _detach(self) -> None:
        self._stop_listening()
        if self.monitor is not None:
            self.monitor.detach()
        self._attached_to = None

    def _is_attached_to(self, optimizer: DPOptimizer, loader: DataLoader) -> bool:
        return self._attached_to == (optimizer, loader)

    def _attach(
        self,
        model: nn.Module,
        optimizer: DPOptimizer,
        loader: DataLoader,
        owners: Sequence[object],
        training_step: Probe,
    ) -> Monitor:
        """Begin the audit, or have a replaced optimizer or loader take it over.

        Args:
            owners: the objects among whose attributes an accountant is looked for.
            training_step: the probe, unless the user has chosen otherwise.
        """
        state_so_far = self.monitor.state_dict() if self.monitor else None
        self._detach()
        accountant = self._accountant
        if accountant is None:
            accountant = find_accountant(optimizer, owners)
        elif accountant is False:
            accountant = None
        probe: Any = training_step if self._probe is True else self._probe
        monitor = attach(
            optimizer, loader, accountant=accountant, probe=probe or None, **self._options
        )
        self.monitor = monitor
        self._attached_to = optimizer, loader
        self._targets.add(self._searches.of(optimizer.noise_multiplier))
        self._model = model
        self._trained = list(optimizer.params)
        if state_so_far is not None:
            monitor.load_state_dict(state_so_far, new_accountant=False)
            return monitor
        if self._checkpoints.resumed is None and monitor.canaries.injected:
            copies = kept_copy(dict(enumerate(self._trained)))
            self._initial = list(copies.values()) if copies else None
        self._checkpoints.begin(monitor)
        return monitor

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
            values["warnings"] = len(self.report.warnings)
            values["mu_lower"] = self.report.mu_lower
        return {f"{NAME}/{name}": float(value) for name, value in values.items()}

    def _held_to_target(self, report: RunReport) -> RunReport:
        """Where the user gave no claim, the promise is what all the noise was calibrated for."""
        if report.promise.source != "accounted" or len(self._targets) != 1 or None in self._targets:
            return report
        (target,) = self._targets
        return decide(report.promise.with_claim(target, "target"), report.evidence)

    def _finish(self, default_folder: Path, *, is_main_process: bool) -> None:
        """Detach, and make, print and write the report, once."""
        if self.monitor is None or self._attached_to is None:
            return
        self._detach()
        if not self.monitor.steps:
            _log.warning("the DP optimizer made no update, so nothing was audited")
            return
        self.report = self._held_to_target(self.monitor.report())
        if not is_main_process:
            return
        if self._report_dir is False:
            deliver(self.report, None)
        else:
            deliver(self.report, self._report_dir or default_folder)
