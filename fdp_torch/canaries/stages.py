"""Following a logical step through an Opacus optimizer's own stages."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor

from fdp_torch.canaries.checks.scratch import is_ghost, norm, rows_held
from fdp_torch.canaries.core import LEAST_SIGMA, MonitorCore, Step
from fdp_torch.canaries.interpose import Interposer
from fdp_torch.canaries.options import Options
from fdp_torch.canaries.scales import added_noise, has_own_step, is_averaged, is_multiple
from fdp_torch.canaries.setups import Processes, loader_rate
from fdp_torch.errors import InputError


@dataclass
class Pending:
    """A step between its noising and its tests. ``flat`` holds (noised, raw) until the update."""

    step: Step
    sigma: float
    accumulated: int
    rows: list[int]
    split: bool
    sum_norm: float
    flat: tuple[Tensor, ...] = field(repr=False)


class StageFollower(MonitorCore, ABC):
    """Injects the canaries and reads each step's gradients. The accountant's hook is left alone."""

    def __init__(self, optimizer: Any, loader: Any, processes: Processes, options: Options) -> None:
        self._optimizer, self._loader, self._parameters = optimizer, loader, optimizer.params
        super().__init__(self._parameters, options, processes.count)
        self._processes = processes
        self._pending: Pending | None = None
        self._rows: int | None = 0
        self._updating, self._probing, self._split = 0, False, False
        # Until the noising stage has been seen, the sum is kept as clipping left it.
        self._staged, self._updated = False, False
        self._unnoised: Tensor | None = None

    @abstractmethod
    def _close_previous_step(self, *, accounted: bool) -> None:
        """Called as a step begins; ``accounted`` if the accountant has had its turn in it."""

    @abstractmethod
    def _step_applied(self) -> None:
        """Called once the pending step's update has been made."""

    def _follow(self) -> None:
        optimizer = self._optimizer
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

    def _stop_following(self) -> None:
        for part in (*self._stages, *self._hooks):
            part.remove()
        self._hooks = []
        del self._optimizer._fdp_monitored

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
    def _begin(self, sums: Sequence[Tensor | None], *, add: bool) -> Pending:
        optimizer = self._optimizer
        # A step of the user's own may have cleared the rows by now.
        accumulated = 1 if rows_held(optimizer) is None else optimizer.accumulated_iterations
        rate = min(1.0, loader_rate(self._loader) * accumulated)
        sum_norm = norm(self._flatten(sums)) if self._checks else 0.0
        step = self._inject(sums, float(optimizer.max_grad_norm), rate, add=add)
        rows = self._processes.gather(-1 if self._rows is None else self._rows, self._device)
        sigma, self._rows = float(optimizer.noise_multiplier), 0
        return Pending(step, sigma, accumulated, rows, self._split, sum_norm, ())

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

    def _divisor(self, pending: Pending) -> float:
        """What the optimizer says that it divides the noised sum by."""
        if self._optimizer.loss_reduction != "mean":
            return 1.0
        size = float(self._optimizer.expected_batch_size)
        return size * pending.accumulated * self._processes.count

    def _released(self, pending: Pending) -> Tensor:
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
        if not self._updating and self._pending is not None:
            self._step_applied()
