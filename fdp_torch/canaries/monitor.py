"""The monitor for Opacus: it holds each step to the accountant, the loader and the clipping."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch

from fdp_torch.canaries.checks.model import ModelWatch
from fdp_torch.canaries.checks.samplers import check_repeats, explain_large_batches
from fdp_torch.canaries.checks.sensitivity import SensitivityChecks
from fdp_torch.canaries.ledger import Ledger
from fdp_torch.canaries.options import Options
from fdp_torch.canaries.report import RunReport
from fdp_torch.canaries.setups import Processes, loader_size
from fdp_torch.canaries.stages import Pending, StageFollower
from fdp_torch.errors import InputError, require_count


class Monitor(StageFollower):
    """Audits an Opacus loop as it runs. Made by :func:`attach`."""

    _saved = (*StageFollower._saved, "_ledger", "_sensitivity")

    def __init__(
        self,
        optimizer: Any,
        loader: Any,
        accountant: Any,
        probe: Callable[[Any], Any] | None,
        options: Options,
    ) -> None:
        processes = Processes(optimizer)
        self._records = processes.shares(loader_size(loader))
        if processes.count > 1:
            # All processes must score the same canaries, and one of them writes the stream.
            seed = require_count("seed", options.seed, 0)
            seed = processes.gather(seed, optimizer.params[0].device)[0]
            stream_to = None if processes.rank else options.stream_to
            options = dataclasses.replace(options, seed=seed, stream_to=stream_to)
        super().__init__(optimizer, loader, processes, options)
        journal = self._journal
        self._ledger = None if accountant is None else Ledger(accountant, journal)
        if accountant is None:
            journal.untested["accounting"] = "The accountant: σ was taken from the optimizer."
        self._sensitivity = None
        if options.direct_checks:
            self._sensitivity = SensitivityChecks(optimizer, loader, probe, options.seed, journal)
        self._watch = ModelWatch(self._parameters, journal)
        self._follow()

    def detach(self) -> None:
        """Leave the optimizer as it was. The report stays available."""
        if not self._hooks:
            return
        self._settle()
        self._stop_following()
        self._watch.stop_looking()

    def report(self) -> RunReport:
        self._settle()
        if self._ledger is not None:
            # The user may be about to account the last update by hand.
            self._ledger.check(slack=1)
        return super().report()

    def state_dict(self) -> dict[str, Any]:
        self._settle()
        return super().state_dict()

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._settle()
        # What this set-up hides still holds, even if the saved one could test it.
        untested = self._journal.untested
        super().load_state_dict(state)
        self._journal.untested = untested | self._journal.untested

    def _identity(self) -> dict[str, Any]:
        extra = {"processes": self._processes.count, "accountant": self._ledger is not None}
        return super()._identity() | extra

    def _close_previous_step(self, *, accounted: bool) -> None:
        if self._parameters[0].device != self._device:
            raise InputError("the model has moved to another device; move it before attach")
        self._settle()
        if self._ledger is not None and not self.steps:
            self._ledger.start(accounted=accounted)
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

    def _step_applied(self) -> None:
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
        # Clipping is checked in each process, and any of them may be the one that reports.
        own = f"{self.findings[0].check} {self.findings[0].message}" if self.violated else ""
        if shared := self._processes.first_text(own, self._device):
            self._journal.find(*shared.split(" ", 1))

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
                if not self._updated:
                    self._journal.untested["update"] = (
                        "Clipping and the update: the inner optimizer's step() was not called."
                    )
            self._check_batch(pending, rate)
            self._test(pending.step, sigma, rate)

    def _check_batch(self, pending: Pending, rate: float) -> None:
        if self._checks is None or self._sensitivity is None:
            return
        each = self._sensitivity.rows_per_record
        if self.steps == 1:
            check_repeats(self._loader, self._optimizer, self._journal)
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
            rate /= pending.accumulated
            cause = explain_large_batches(self._loader, rate, split=pending.split)
            self._checks.sampling.observe(sizes, trials, rate, cause)
