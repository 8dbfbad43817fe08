"""Following a logical step through an Opacus optimizer's own stages."""

from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from fdp_torch.adapters.guard import Guard
from fdp_torch.adapters.opacus.gradients import Gradients, opacus_hooks
from fdp_torch.adapters.opacus.own_step import has_own_step, is_multiple
from fdp_torch.adapters.opacus.row_samples import RowSamples
from fdp_torch.adapters.opacus.seeded_noise import SeedWatch
from fdp_torch.adapters.opacus.step import Phase, Route, Slot, Step
from fdp_torch.adapters.peers import Peers
from fdp_torch.adapters.reader import TensorReader, length
from fdp_torch.errors import CannotTestError
from fdp_torch.instrument.interpose import Call, Interposer
from fdp_torch.instrument.loss_scaler import LossScaler
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.record import LEAST_SIGMA, is_thorough
from fdp_torch.monitor.run_audit import RunAudit
from fdp_torch.monitor.wealth import Array


class Listener(Protocol):
    """What the follower tells and asks."""

    def beginning(self, *, accounted: bool) -> None:
        """A step begins; ``accounted`` if the accountant has had its turn in it."""

    def rate(self, accumulated: int, parts: int) -> float:
        """The rate at which canaries join an update of so many draws and physical batches."""

    def updated(self) -> None:
        """The inner optimizer has stepped. Every process gets here, whatever else has failed."""

    def clearing(self) -> None:
        """The gradients are about to be cleared, after a step that made no such update."""


class StageFollower:
    """Injects the canaries and samples each stage's result. The accountant's hook is left alone."""

    def __init__(
        self,
        gradients: Gradients,
        finder: ModelFinder,
        peers: Peers,
        audit: RunAudit,
        guard: Guard,
    ) -> None:
        self._gradients, self._optimizer, self._finder = gradients, gradients.optimizer, finder
        self._peers, self._audit, self._guard = peers, audit, guard
        self._scaler = LossScaler()
        self._seed_watch = SeedWatch()
        self._row_samples = RowSamples()
        # The one for spot checks, and the one for all else.
        self._readers: dict[bool, TensorReader] = {}
        self._step: Step | None = None
        self._parts: list[int] | None = []
        # An optimizer whose step calls its parent's runs the update's hooks twice.
        self._depth = 0
        # Until add_noise has been seen to run, the sum is also read as clipping leaves it.
        self._uses_stages = self._has_read_sum = False
        self._handles: list[Any] = []

    @property
    def is_following(self) -> bool:
        return bool(self._handles)

    def follow(self, listener: Listener) -> None:
        self._listener = listener
        optimizer, inner = self._optimizer, self._optimizer.original_optimizer
        self._stages = [
            self._around(self._gradients.clip_stage, self._before_clipping, self._after_clipping),
            self._around("add_noise", self._before_noising, self._after_noising),
        ]
        self._handles = [
            *self._stages,
            Interposer(optimizer, "pre_step", self._around_pre_step),
            Interposer(optimizer, "zero_grad", self._around_clearing),
            # A compiled step must call the monitor, not trace it.
            inner.register_step_pre_hook(torch.compiler.disable(self._entering_update)),
            inner.register_step_post_hook(torch.compiler.disable(self._leaving_update)),
        ]

    def stop(self) -> None:
        for handle in self._handles:
            handle.remove()
        self._handles = []

    def take(self) -> tuple[Step, TensorReader] | None:
        """The step that waits to be judged, and the reader that holds its samples."""
        step, self._step = self._step, None
        return None if step is None else (step, self._readers[step.coordinates.is_spot_check])

    def fetch(self, step: Step, reader: TensorReader) -> Array:
        """Read a step's samples, and with them the numbers that complete it."""
        rows, numbers = reader.fetch_with(step.unread)
        step.clipping_inputs = self._row_samples.read(self._audit.journal.step)
        step.scaler_skipped = self._scaler.has_skipped(numbers)
        if step.kept_cause is not None:
            step.kept_norm = numbers["kept_norm"] / step.max_grad_norm, step.kept_cause
        return rows

    def _around(
        self, stage: str, before: Callable[[Call], Any], after: Callable[[], Any]
    ) -> Interposer:
        def around(call: Call) -> Any:
            if in_sandbox():
                return call()
            self._guard.run(lambda: before(call))
            outcome = call()
            self._guard.run(after)
            return outcome

        return Interposer(self._optimizer, stage, around)

    def _reader(self, coordinates: Coordinates) -> TensorReader:
        parameters, reader = (
            self._gradients.parameters,
            self._readers.get(coordinates.is_spot_check),
        )
        if not (
            reader and reader.coordinates is coordinates and reader.device == parameters[0].device
        ):
            reader = TensorReader(coordinates, parameters, len(Slot))
            self._readers[coordinates.is_spot_check] = reader
        return reader

    def _read(self, step: Step, slot: Slot, tensors: Sequence[Tensor | None]) -> None:
        self._reader(step.coordinates).read(slot, tensors, self._audit.journal.step)

    def _read_ahead(self, slot: Slot, tensors: Sequence[Tensor | None]) -> TensorReader:
        """For a step that has not begun, since it may not go through ``add_noise``."""
        reader = self._reader(self._audit.coordinates)
        reader.read(slot, tensors, self._audit.journal.step + 1)
        return reader

    def _around_pre_step(self, call: Callable[[], Any]) -> Any:
        if in_sandbox():
            raise CannotTestError("it must stop after backward(), and not step the optimizer")
        self._depth = 0
        for stage in self._stages:
            stage.install()
        return call()

    def _around_clearing(self, call: Callable[[], Any]) -> Any:
        is_between = self._step is not None and not (self._depth or in_sandbox())
        if is_between and has_own_step(self._optimizer):
            self._listener.clearing()
        return call()

    def _look_again(self) -> None:
        """The model has run by now, and other parameters may train than before."""
        gradients = self._gradients
        if gradients.hooks is None and self._audit.journal.step - self._audit.setup < 3:
            gradients.hooks = opacus_hooks(self._finder.model)
        if new := gradients.take_in_new():
            self._audit.add_tensors([parameter.shape for parameter in new])

    def _before_clipping(self, call: Call) -> None:
        self._look_again()
        gradients = self._gradients
        has_sums = any(total is not None for total in gradients.sums())
        if self._parts == [] and self._audit.journal.step:
            gradients.keeps_sums = has_sums
        # A step that was abandoned half-way has left no sum, so its rows do not count.
        earlier, rows = self._parts if has_sums else [], gradients.rows()
        self._parts = None if rows is None or earlier is None else [*earlier, rows]
        gradients.arguments.note_clipping(call, rows)
        if not gradients.is_ghost:
            self._row_samples.note(gradients.parameters, self._audit.journal.step + 1)

    def _after_clipping(self) -> None:
        if not self._uses_stages:
            self._read_ahead(Slot.CLIPPED, self._gradients.sums())
            self._has_read_sum = True

    def _before_noising(self, call: Call) -> None:
        gradients, peers, audit = self._gradients, self._peers, self._audit
        self._listener.beginning(accounted=False)
        self._uses_stages, self._has_read_sum = True, False
        gradients.arguments.note_noising(call)
        sums = gradients.sums()
        step, number = self._begin(Route.STAGES, sums), audit.journal.step
        if is_thorough(number, audit.setup) and (peers.count > 1 or not audit.coordinates.is_whole):
            step.sum_norm = length(sums) * step.unit
        step.injected = audit.canaries.injected
        if step.injected and (peers.rank == 0 or gradients.is_sharded):
            amount = step.max_grad_norm / step.unit
            self._reader(step.coordinates).add_canaries(sums, step.took_part, amount, number)
        self._read(step, Slot.CLIPPED, sums)
        # Ghost clipping leaves the clipped sum there, so a spot check need not read it twice.
        if not (step.coordinates.is_spot_check and gradients.is_ghost):
            self._read(step, Slot.UNCLIPPED, gradients.held("grad"))
        self._noising = step
        if not audit.is_noise_seeded:
            self._seed_watch.before_noising(self._optimizer)

    def _after_noising(self) -> None:
        self._audit.is_noise_seeded |= self._seed_watch.has_drawn()
        self._noising.noise_multiplier = float(self._optimizer.noise_multiplier)
        self._read(self._noising, Slot.NOISED, self._gradients.held("grad"))
        self._step = self._noising

    def _begin(self, route: Route, sums: Sequence[Tensor | None]) -> Step:
        optimizer, gradients = self._optimizer, self._gradients
        # A step of the user's own may have cleared the rows by now.
        accumulated = 1 if gradients.rows() is None else optimizer.accumulated_iterations
        parts, self._parts = self._parts, []
        rate = self._listener.rate(accumulated, len(parts or [0]))
        present = np.array([total is not None for total in sums])
        divisor = float(gradients.sum_unit)
        if optimizer.loss_reduction == "mean":
            divisor = float(optimizer.expected_batch_size) * accumulated * self._peers.count
        took_part = self._audit.begin_step(rate, present, self._finder.modes())
        # Several processes would have to agree on it first.
        may_spot_check = route is Route.STAGES and self._peers.count == 1
        coordinates = self._audit.least_coordinates() if may_spot_check else self._audit.coordinates
        checks_norms = route is Route.STAGES and not coordinates.is_spot_check
        unread = self._scaler.state()
        kept_cause = None
        if checks_norms and (kept := gradients.kept_norm()):
            unread["kept_norm"], kept_cause = kept
        return Step(
            coordinates=coordinates,
            route=route,
            phase=Phase.NOISED,
            noise_multiplier=float(optimizer.noise_multiplier),
            max_grad_norm=gradients.arguments.noise_norm(),
            rate=rate,
            present=present,
            took_part=took_part,
            parts=parts or None,
            accumulated=accumulated,
            divisor=divisor,
            unit=gradients.sum_unit,
            unread=unread,
            kept_cause=kept_cause,
        )

    def _entering_update(self, *_: Any) -> None:
        if not in_sandbox():
            self._depth += 1
            if self._depth == 1:
                self._guard.run(self._before_update)

    def _leaving_update(self, *_: Any) -> None:
        if not in_sandbox():
            self._depth = max(0, self._depth - 1)
            if not self._depth:
                self._guard.run(self._after_update)
                self._listener.updated()

    def _before_update(self) -> None:
        if self._step is None or self._step.phase is not Phase.NOISED:
            self._look_again()
            grads = self._gradients.held("grad")
            if not any(grad is not None and grad.any() for grad in grads):
                return
            self._listener.beginning(accounted=True)
            route = self._route_round_noising()
            known = route is Route.OWN_NOISE
            self._step = self._begin(route, grads if known else [None] * len(grads))
        self._step.phase = Phase.UPDATING
        self._read(self._step, Slot.APPLIED, self._gradients.held("grad"))
        if not self._step.coordinates.is_spot_check:
            self._read(self._step, Slot.BEFORE, self._gradients.parameters)

    def _after_update(self) -> None:
        if self._step is not None and self._step.phase is Phase.UPDATING:
            if not self._step.coordinates.is_spot_check:
                self._read(self._step, Slot.AFTER, self._gradients.parameters)
            self._step.phase = Phase.UPDATED

    def _route_round_noising(self) -> Route:
        """An update that ``add_noise`` had no part in: the user's own noising, or none."""
        gradients = self._gradients
        has_sum, self._has_read_sum = self._has_read_sum, False
        rows = [r.sum(0) if torch.is_tensor(r) else None for r in gradients.held("grad_sample")]
        self._read_ahead(Slot.UNCLIPPED, rows)
        if not has_sum:
            # Stages called through super() leave their sum, unless it was noised in place.
            self._read_ahead(Slot.CLIPPED, gradients.sums())
            self._parts = None
        read = self._read_ahead(Slot.APPLIED, gradients.held("grad")).fetch()
        clipped, applied = read[Slot.CLIPPED], read[Slot.APPLIED]
        promises = self._optimizer.noise_multiplier >= LEAST_SIGMA
        if promises and is_multiple(applied, read[Slot.UNCLIPPED]):
            return Route.NO_NOISING
        if has_sum:
            return Route.OWN_NOISE
        if not has_own_step(self._optimizer):
            return Route.NO_NOISING
        return (
            Route.OWN_NOISE if clipped.any() and not is_multiple(applied, clipped) else Route.HIDDEN
        )
