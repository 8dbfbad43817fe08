"""The monitor for Opacus: it follows a step through the optimizer's own stages."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from fdp_torch.canaries.checks.model import ModelWatch
from fdp_torch.canaries.checks.scratch import is_ghost, norm, rows_held
from fdp_torch.canaries.checks.sensitivity import SensitivityChecks
from fdp_torch.canaries.core import MonitorCore, Step
from fdp_torch.canaries.interpose import Interposer
from fdp_torch.canaries.ledger import Ledger
from fdp_torch.canaries.options import Options
from fdp_torch.canaries.report import RunReport
from fdp_torch.canaries.setups import Processes, loader_rate, loader_size
from fdp_torch.errors import InputError, require_count


@dataclass
class _Pending:
    """A step between its noising and its tests. ``flat`` holds (noised, raw) until the update."""

    step: Step
    sigma: float
    accumulated: int
    rows: list[int]
    sum_norm: float
    flat: tuple[Tensor, ...] = field(repr=False)


class Monitor(MonitorCore):
    """Made by :func:`attach`. It leaves Opacus's one step hook, the accountant's, alone."""

    _saved = (*MonitorCore._saved, "_ledger", "_sensitivity")

    def __init__(
        self,
        optimizer: Any,
        loader: Any,
        accountant: Any,
        probe: Callable[[Any], Any] | None,
        options: Options,
    ) -> None:
        self._optimizer, self._loader, self._parameters = optimizer, loader, optimizer.params
        self._processes = Processes(optimizer)
        self._records = self._processes.shares(loader_size(loader))
        if self._processes.count > 1:
            # All processes must score the same canaries, and one of them writes the stream.
            seed = require_count("seed", options.seed, 0)
            seed = self._processes.gather(seed, self._parameters[0].device)[0]
            stream_to = None if self._processes.rank else options.stream_to
            options = dataclasses.replace(options, seed=seed, stream_to=stream_to)
        super().__init__(self._parameters, options, self._processes.count)
        journal = self._journal
        self._ledger = None if accountant is None else Ledger(accountant, journal)
        if accountant is None:
            journal.untested["accounting"] = "The accountant: σ was taken from the optimizer."
        self._sensitivity = None
        if options.direct_checks:
            self._sensitivity = SensitivityChecks(optimizer, loader, probe, options.seed, journal)
        self._watch = ModelWatch(self._parameters, journal)
        self._pending: _Pending | None = None
        self._rows: int | None = 0
        self._updating, self._probing = 0, False

        clip_stage = "accumulate" if is_ghost(optimizer) else "clip_and_accumulate"
        self._stages = [
            Interposer(optimizer, "pre_step", self._around_pre_step),
            Interposer(optimizer, clip_stage, self._around_clipping),
            Interposer(optimizer, "add_noise", self._around_noising),
        ]
        self._hooks = [
            optimizer.original_optimizer.register_step_pre_hook(self._before_update),
            optimizer.original_optimizer.register_step_post_hook(self._after_update),
        ]
        optimizer._fdp_monitored = True

    def detach(self) -> None:
        """Leave the optimizer as it was. The report stays available."""
        if not self._hooks:
            return
        self._settle()
        for part in (*self._stages, *self._hooks):
            part.remove()
        self._hooks = []
        self._watch.stop_looking()
        del self._optimizer._fdp_monitored

    def report(self) -> RunReport:
        self._settle()
        if self._ledger is not None:
            # The user may be about to account the last update by hand.
            self._ledger.check(slack=1)
        return super().report()

    def state_dict(self) -> dict[str, Any]:
        self._settle()
        return super().state_dict()

    def _identity(self) -> dict[str, Any]:
        extra = {"processes": self._processes.count, "accountant": self._ledger is not None}
        return super()._identity() | extra

    def _around_pre_step(self, call: Callable[[], Any]) -> Any:
        if self._probing:
            raise InputError("it must stop after backward(), and not step the optimizer")
        self._updating = 0
        for stage in self._stages[1:]:
            stage.install()
        return call()

    def _around_clipping(self, call: Callable[[], Any]) -> Any:
        if not self._probing:
            rows = rows_held(self._optimizer)
            # A step that was abandoned half-way has left no sum, so its rows do not count.
            fresh = getattr(self._optimizer.params[0], "summed_grad", None) is None
            before = 0 if fresh else self._rows
            self._rows = None if rows is None or before is None else before + rows
        return call()

    def _trained(self, slot: str) -> list[Tensor | None]:
        return [getattr(p, slot, None) if p.requires_grad else None for p in self._parameters]

    def _around_noising(self, call: Callable[[], Any]) -> Any:
        optimizer, processes = self._optimizer, self._processes
        self._close_previous_step()
        accumulated = optimizer.accumulated_iterations
        rate = min(1.0, loader_rate(self._loader) * accumulated)
        with torch.no_grad():
            sums, limit = self._trained("summed_grad"), float(optimizer.max_grad_norm)
            sum_norm = norm(self._flatten(sums)) if self._sensitivity else 0.0
            step = self._inject(sums, limit, rate, add=processes.rank == 0)
            raw = self._flatten(self._trained("grad"))
        outcome = call()
        processes.total(step.clipped)
        noised = processes.total(self._flatten(self._trained("grad")))
        rows = processes.gather(-1 if self._rows is None else self._rows, self._device)
        sigma, self._rows = float(optimizer.noise_multiplier), 0
        self._pending = _Pending(step, sigma, accumulated, rows, sum_norm, (noised, raw))
        return outcome

    def _close_previous_step(self) -> None:
        self._settle()
        if self._ledger is not None:
            self._ledger.check()
        if self._watch.stop_looking.alive:
            self._watch.stop_looking()
            if self._watch.model is None:
                self._journal.untested["model"] = (
                    "Parameters outside the optimizer: no model was seen."
                )
        known = self._watch.named_parameters()
        self._names = [
            known.get(p, name) for p, name in zip(self._parameters, self._names, strict=True)
        ]
        if not set(self._optimizer.params) <= set(self._parameters):
            self._journal.untested["late"] = "Parameters that became trainable after attach."

    def _before_update(self, *_: Any) -> None:
        # An optimizer whose step calls its parent's runs these hooks twice.
        self._updating += 1
        if self._updating > 1:
            return
        pending = self._pending
        if pending is None or not pending.flat:
            if any(grad is not None and grad.any() for grad in self._trained("grad")):
                self._settle()
                self._journal.step += 1
                self._journal.find(
                    "applied_gradient", "an update was made without the noising stage"
                )
            return
        with torch.autocast(self._device.type, enabled=False):
            self._measure(pending.step, pending.flat[0], self._released(pending), pending.flat[1])
        pending.flat = ()

    def _released(self, pending: _Pending) -> Tensor:
        """The gradient that is about to be applied, on the scale of a sum."""
        optimizer, (noised, raw) = self._optimizer, pending.flat
        divisor = 1.0
        if optimizer.loss_reduction == "mean":
            divisor = optimizer.expected_batch_size * pending.accumulated * self._processes.count
        applied = self._flatten(self._trained("grad"))
        if self._checks is not None and noised.isfinite().all():
            if self._checks.applied.is_noised(applied, noised, divisor, sum(pending.rows)):
                return noised
            flats = applied, pending.step.clipped, noised - pending.step.clipped, raw
            parts = list(zip(*(flat.split(self._sizes) for flat in flats), strict=True))
            self._checks.applied.explain(parts, self._names)
        return applied * divisor

    def _after_update(self, *_: Any) -> None:
        self._updating = max(0, self._updating - 1)
        if self._updating or self._pending is None:
            return
        if self._sensitivity is not None:
            self._probing = True
            try:
                self._sensitivity.run(self._watch.model)
            finally:
                self._probing = False
            self._watch.check_outsiders()
        # Some users step the accountant by hand after the update; then the tests wait for that.
        if self._ledger is None or not self._ledger.is_behind:
            self._settle()

    def _settle(self) -> None:
        """Run the tests of the pending step."""
        pending, self._pending = self._pending, None
        if pending is None:
            return
        told = self._ledger.take() if self._ledger is not None else None
        sigma, rate = told or (pending.sigma, pending.step.rate)
        with torch.autocast(self._device.type, enabled=False):
            if pending.flat:
                # The update was left out, but the noised gradient exists.
                self._measure(pending.step, pending.flat[0], *pending.flat)
            self._check_batch(pending, rate)
            self._test(pending.step, sigma, rate)

    def _check_batch(self, pending: _Pending, rate: float) -> None:
        if self._checks is None or self._sensitivity is None:
            return
        each = self._sensitivity.rows_per_record
        padded = getattr(getattr(self._loader, "collate_fn", None), "rand_on_empty", False)
        if each is None or padded or min(pending.rows) < 0:
            self._journal.untested["sampling"] = (
                "Batch sizes: rows do not show them in this set-up."
            )
            return
        rows = pending.rows[self._processes.rank]
        self._sensitivity.check_sum(pending.sum_norm, rows, pending.step.max_grad_norm)
        trials = [records * pending.accumulated for records in self._records]
        sizes = [rows // each for rows in pending.rows]
        if rate < 1:
            self._checks.sampling.observe(sizes, trials, rate / pending.accumulated)
