"""The monitor for Opacus: it follows a step through the optimizer's own stages."""

import dataclasses
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from fdp_torch.canaries.checks.model import ModelWatch
from fdp_torch.canaries.checks.samplers import check_repeats, explain_large_batches
from fdp_torch.canaries.checks.scratch import is_ghost, norm, rows_held
from fdp_torch.canaries.checks.sensitivity import SensitivityChecks
from fdp_torch.canaries.core import LEAST_SIGMA, MonitorCore, Step
from fdp_torch.canaries.interpose import Interposer
from fdp_torch.canaries.ledger import Ledger
from fdp_torch.canaries.options import Options
from fdp_torch.canaries.report import RunReport
from fdp_torch.canaries.scales import added_noise, has_own_step, is_averaged, is_multiple
from fdp_torch.canaries.setups import Processes, loader_rate, loader_size
from fdp_torch.errors import InputError, require_count


@dataclass
class _Pending:
    """A step between its noising and its tests. ``flat`` holds (noised, raw) until the update."""

    step: Step
    sigma: float
    accumulated: int
    rows: list[int]
    split: bool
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
        self._updating, self._probing, self._split = 0, False, False
        # Until the noising stage has been seen, the sum is kept as clipping left it.
        self._staged, self._updated = False, False
        self._unnoised: Tensor | None = None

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

    def load_state_dict(self, state: dict[str, Any]) -> None:
        self._settle()
        # What this set-up hides still holds, even if the saved one could test it.
        untested = self._journal.untested
        super().load_state_dict(state)
        self._journal.untested = untested | self._journal.untested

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
        if self._probing:
            return call()
        rows = rows_held(self._optimizer)
        # A step that was abandoned half-way has left no sum, so its rows do not count.
        self._split = getattr(self._optimizer.params[0], "summed_grad", None) is not None
        before = self._rows if self._split else 0
        self._rows = None if rows is None or before is None else before + rows
        outcome = call()
        if not self._staged:
            self._unnoised = self._flatten(self._trained("summed_grad"))
        return outcome

    def _trained(self, slot: str) -> list[Tensor | None]:
        return [getattr(p, slot, None) if p.requires_grad else None for p in self._parameters]

    def _around_noising(self, call: Callable[[], Any]) -> Any:
        processes = self._processes
        self._close_previous_step(accounted=False)
        self._staged, self._unnoised = True, None
        pending = self._begin(self._trained("summed_grad"), add=processes.rank == 0)
        raw = self._flatten(self._trained("grad"))
        outcome = call()
        processes.total(pending.step.clipped)
        pending.sigma = float(self._optimizer.noise_multiplier)
        pending.flat = processes.total(self._flatten(self._trained("grad"))), raw
        self._pending = pending
        return outcome

    @torch.no_grad()
    def _begin(self, sums: Sequence[Tensor | None], *, add: bool) -> _Pending:
        optimizer = self._optimizer
        # A step of the user's own may have cleared the rows by now.
        accumulated = 1 if rows_held(optimizer) is None else optimizer.accumulated_iterations
        rate = min(1.0, loader_rate(self._loader) * accumulated)
        sum_norm = norm(self._flatten(sums)) if self._sensitivity else 0.0
        step = self._inject(sums, float(optimizer.max_grad_norm), rate, add=add)
        rows = self._processes.gather(-1 if self._rows is None else self._rows, self._device)
        sigma, self._rows = float(optimizer.noise_multiplier), 0
        return _Pending(step, sigma, accumulated, rows, self._split, sum_norm, ())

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

    def _before_update(self, *_: Any) -> None:
        # An optimizer whose step calls its parent's runs these hooks twice.
        self._updating += 1
        if self._updating > 1:
            return
        self._updated = True
        self._journal.untested.pop("update", None)
        pending = self._pending
        with torch.autocast(self._device.type, enabled=False):
            if pending is not None and pending.flat:
                released = self._released(pending)
                self._measure(pending.step, pending.flat[0], released, pending.flat[1])
                pending.flat = ()
            elif any(grad is not None and grad.any() for grad in self._trained("grad")):
                self._unstaged_update()

    def _unstaged_update(self) -> None:
        """An update that ``add_noise`` had no part in: the user's own noising, or none."""
        applied, clipped = self._flatten(self._trained("grad")), self._unnoised
        self._close_previous_step(accounted=True)
        self._unnoised = None
        rows = [r.sum(0) if torch.is_tensor(r) else None for r in self._trained("grad_sample")]
        raw = self._optimizer.noise_multiplier >= LEAST_SIGMA and is_multiple(
            applied, self._flatten(rows)
        )
        if raw or (clipped is None and not has_own_step(self._optimizer)):
            self._journal.step += 1
            self._journal.find("applied_gradient", "an update was made without the noising stage")
            return
        if clipped is None:
            # Stages called through super() leave their sum, unless it was noised in place.
            left, self._rows = self._flatten(self._trained("summed_grad")), None
            clipped = left if left.any() and not is_multiple(applied, left) else None
        if clipped is None:
            self._pending = self._begin([None] * len(self._sizes), add=False)
            self._journal.untested["own_step"] = (
                "Noise and clipping: the optimizer's step goes round its own clip_and_accumulate "
                "and add_noise. Call them on self, or use LoopMonitor."
            )
            return
        # The noise is additive, so canaries may join a copy of the sum after it.
        parts = zip(clipped.clone().split(self._sizes), self._trained("grad"), strict=True)
        sums = [None if grad is None else part for part, grad in parts]
        self._pending = pending = self._begin(sums, add=True)
        noise = None
        if self._processes.count == 1 and "own_noise" not in self._journal.untested:
            noise = added_noise(applied * self._divisor(pending), clipped)
        if noise is not None:
            noised = pending.step.clipped + noise
            self._measure(pending.step, noised, noised, torch.zeros_like(noise))
        elif applied.isfinite().all():
            self._journal.untested["own_noise"] = (
                "The noise: it is added outside add_noise, and cannot be read off the update."
            )

    def _divisor(self, pending: _Pending) -> float:
        """What the optimizer says that it divides the noised sum by."""
        if self._optimizer.loss_reduction != "mean":
            return 1.0
        size = float(self._optimizer.expected_batch_size)
        return size * pending.accumulated * self._processes.count

    def _released(self, pending: _Pending) -> Tensor:
        """The gradient that is about to be applied, on the scale of a sum."""
        (noised, raw), divisor = pending.flat, self._divisor(pending)
        applied = self._flatten(self._trained("grad"))
        variance = (pending.sigma * pending.step.max_grad_norm) ** 2
        if torch.equal(applied, noised) and is_averaged(
            noised, pending.step.clipped, variance, divisor
        ):
            noised *= divisor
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
                if not self._updated:
                    self._journal.untested["update"] = (
                        "Clipping and the update: the inner optimizer's step() was not called."
                    )
            self._check_batch(pending, rate)
            self._test(pending.step, sigma, rate)

    def _check_batch(self, pending: _Pending, rate: float) -> None:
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
