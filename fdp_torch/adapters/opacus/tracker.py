"""Following one logical step through an Opacus optimizer, and sampling what each stage leaves.

The tracker is told of the stages, adds the canaries, and gives out each finished `Step`. It is a
state machine over `Phase`:

    IDLE ──start_noising──> NOISING ──end_noising──> NOISED ──start_update──> UPDATING
    IDLE ──start_update_without_add_noise───────────────────────────────────> UPDATING
    UPDATING ──end_update──> UPDATED
    NOISED, UPDATING or UPDATED ──take──> IDLE

Clipping changes no phase. It comes once for each physical batch, ahead of the step that it feeds.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.noisy_count import CountWatch
from fdp_torch.adapters.opacus.own_step import route_without_add_noise
from fdp_torch.adapters.opacus.piece_samples import PieceSamples
from fdp_torch.adapters.opacus.row_samples import RowSamples
from fdp_torch.adapters.opacus.seeded_noise import SeedWatch
from fdp_torch.adapters.opacus.step import Phase, Route, Slot, Step
from fdp_torch.adapters.peers import Peers
from fdp_torch.adapters.reader import TensorReader
from fdp_torch.instrument.interpose import Call
from fdp_torch.instrument.loss_scaler import LossScaler
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.instrument.tensors import joint_norm
from fdp_torch.monitor.checks.pieces import SumOfPieces
from fdp_torch.monitor.coordinates import Coordinates
from fdp_torch.monitor.record import ClippingInput, NoisyCount, Pieces, is_thorough
from fdp_torch.monitor.run_audit import RunAudit
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.findings import Untested
from fdp_torch.runtime.internals.opacus_ import hooks_on

# Opacus's hooks are looked for in so many of a set-up's first steps. Some modes have none.
_STEPS_SEARCHED = 3


class Readings(NamedTuple):
    """What a step has left on the device, once it is on the host. `StepRecord` has the meanings."""

    rows: Array
    kept_norm: tuple[float, str] | None
    scaler_skipped: bool
    clipping_inputs: tuple[ClippingInput, ClippingInput] | None
    pieces: Pieces | None
    noisy_count: NoisyCount | None


class StepTracker:
    """Samples each stage's result on the device. Only `fetch` waits for that in a usual step.

    Args:
        rate_of: gives the sampling rate of a logical batch that has so many physical ones.
    """

    def __init__(
        self,
        gradients: Gradients,
        finder: ModelFinder,
        peers: Peers,
        audit: RunAudit,
        rate_of: Callable[[int], float],
    ) -> None:
        self._gradients = gradients
        self._optimizer = gradients.optimizer
        self._finder = finder
        self._peers = peers
        self._audit = audit
        self._rate_of = rate_of
        self._scaler = LossScaler()
        self._seed_watch = SeedWatch()
        self._row_samples = RowSamples()
        self._piece_samples = PieceSamples(gradients)
        self._count_watch = CountWatch(gradients.optimizer)
        # One reader for spot checks, and one for full reads.
        self._readers: dict[bool, TensorReader] = {}
        self._step: Step | None = None
        # The rows of each physical batch of the next step; None if some were not seen.
        self._parts: list[int] | None = []
        # Until add_noise has been seen to run, the sum is also read just as the clipping leaves it.
        self._has_seen_add_noise = False
        self._has_read_clipped_sum = False

    @property
    def phase(self) -> Phase:
        return Phase.IDLE if self._step is None else self._step.phase

    def start_clipping(self, call: Call) -> None:
        """Count the rows of a physical batch."""
        gradients = self._gradients
        self._look_at_model()
        steps_so_far = self._audit.journal.step
        has_sums = any(total is not None for total in gradients.sums())
        if self._parts == [] and steps_so_far:
            gradients.keeps_sums = has_sums
        if not has_sums:
            # A step that was abandoned half-way has left no sum, so its rows do not count.
            self._parts = []
        rows = gradients.rows()
        if rows is None or self._parts is None:
            self._parts = None
        else:
            self._parts.append(rows)
        gradients.arguments.note_clipping(call, rows)
        if not gradients.is_ghost:
            self._row_samples.note(gradients.parameters, steps_so_far + 1)
        # The run's ε is charged only for the steps at which a fault was measured.
        is_due = is_thorough(steps_so_far + 1, self._audit.setup)
        is_due |= self._audit.journal.has_fired("sensitivity")
        is_due |= self._audit.checks.has_just_begun(SumOfPieces.name)
        self._piece_samples.start_piece(is_first=not has_sums, is_due=is_due)

    def end_clipping(self) -> None:
        self._piece_samples.end_piece()
        if not self._has_seen_add_noise:
            self._read_ahead(Slot.CLIPPED, self._gradients.sums())
            self._has_read_clipped_sum = True

    def start_noising(self, call: Call) -> None:
        """Begin a step: add its canaries, and sample the clipped sum."""
        gradients = self._gradients
        self._has_seen_add_noise = True
        self._has_read_clipped_sum = False
        gradients.arguments.note_noising(call)
        sums = gradients.sums()
        step = self._begin(Route.STAGES, Phase.NOISING, sums)
        is_sample_partial = self._peers.count > 1 or not self._audit.coordinates.is_whole
        if is_sample_partial and is_thorough(step.number, self._audit.setup):
            step.sum_norm = joint_norm(sums) * step.unit
        step.pieces = self._piece_samples.finish(step.max_grad_norm)
        if step.pieces is not None:
            step.on_device["pieces"] = step.pieces.rows
        self._count_watch.before_noising()
        step.injected = self._audit.canaries.injected
        # The processes' sums will be added up, so one adds the canaries, or each adds its shard's.
        if step.injected and (self._peers.rank == 0 or gradients.is_sharded):
            amount = step.max_grad_norm / step.unit
            step.reader.add_canaries(sums, step.took_part, amount, step.number)
        step.reader.read(Slot.CLIPPED, sums, step.number)
        # Ghost clipping leaves the clipped sum in grad, so a spot check need not read it twice.
        if not (step.coordinates.is_spot_check and gradients.is_ghost):
            step.reader.read(Slot.UNCLIPPED, gradients.held("grad"), step.number)
        if not self._audit.is_noise_seeded:
            self._seed_watch.before_noising(self._optimizer)

    def end_noising(self) -> None:
        self._audit.is_noise_seeded |= self._seed_watch.has_drawn()
        step = self._move(Phase.NOISING, Phase.NOISED)
        if step is not None:
            # The stage may have set it.
            step.noise_multiplier = float(self._optimizer.noise_multiplier)
            step.reader.read(Slot.NOISED, self._gradients.held("grad"), step.number)
            count_noise = self._count_watch.after_noising()
            if count_noise is not None:
                step.on_device["count_noise"] = count_noise

    def start_update(self) -> None:
        step = self._move(Phase.NOISED, Phase.UPDATING)
        if step is not None:
            self._read_before_update(step)

    def has_gradient(self) -> bool:
        """Whether an update now would have anything to apply. It waits for the device."""
        self._look_at_model()
        return any(grad is not None and grad.any() for grad in self._gradients.held("grad"))

    def start_update_without_add_noise(self) -> None:
        """Begin a step at its update: the loop has noised the sum in its own way, or not at all."""
        gradients = self._gradients
        saw_clipping = self._has_read_clipped_sum
        self._has_read_clipped_sum = False
        per_record = gradients.held("grad_sample")
        unclipped = [rows.sum(0) if torch.is_tensor(rows) else None for rows in per_record]
        self._read_ahead(Slot.UNCLIPPED, unclipped)
        if not saw_clipping:
            self._read_ahead(Slot.CLIPPED, gradients.sums())
            self._parts = None
        grads = gradients.held("grad")
        self._read_ahead(Slot.APPLIED, grads)
        samples = self._reader_for(self._audit.coordinates).fetch()
        route = route_without_add_noise(self._optimizer, samples, saw_clipping=saw_clipping)
        # With no sum to go by, no tensor is known to train.
        sums = grads if route is Route.OWN_NOISE else [None] * len(grads)
        self._read_before_update(self._begin(route, Phase.UPDATING, sums))

    def end_update(self) -> None:
        step = self._move(Phase.UPDATING, Phase.UPDATED)
        if step is not None and not step.coordinates.is_spot_check:
            step.reader.read(Slot.WEIGHTS_AFTER, self._gradients.parameters, step.number)

    def take(self) -> Step | None:
        """The step that waits to be judged, if any. One whose noising raised is never given."""
        if self.phase is Phase.NOISING:
            return None
        step = self._step
        self._step = None
        return step

    def fetch(self, step: Step) -> Readings:
        """Bring a step's samples to the host."""
        rows, fetched = step.reader.fetch_with(step.on_device)
        pieces = None if step.pieces is None else step.pieces.on_host(fetched.pop("pieces"))
        numbers = {name: values.item() for name, values in fetched.items()}
        count = self._count_watch.count(step.count_std, numbers.get("count_noise"))
        if self._count_watch.gap is not None:
            self._audit.journal.enter(Untested("promise", self._count_watch.gap))
        kept_norm = None
        if step.kept_cause is not None:
            kept_norm = numbers["kept_norm"] / step.max_grad_norm, step.kept_cause
        scaler_skipped = self._scaler.has_skipped(numbers)
        clipping_inputs = self._row_samples.read(step.number)
        return Readings(rows, kept_norm, scaler_skipped, clipping_inputs, pieces, count)

    def _move(self, source: Phase, target: Phase) -> Step | None:
        """Take the step from one phase to the next; None if no step is in the first."""
        if self._step is None or self._step.phase is not source:
            return None
        self._step.phase = target
        return self._step

    def _begin(self, route: Route, phase: Phase, sums: Sequence[Tensor | None]) -> Step:
        """Count a new step, and draw its canaries."""
        optimizer = self._optimizer
        gradients = self._gradients
        parts = self._parts or None
        self._parts = []
        # A step of the user's own may have cleared the rows by now.
        accumulated = 1 if gradients.rows() is None else optimizer.accumulated_iterations
        rate = min(1.0, self._rate_of(len(parts) if parts else 1) * accumulated)
        present = np.array([total is not None for total in sums])
        took_part = self._audit.begin_step(rate, present, self._finder.modes())
        # Several processes would have to agree on a spot check first.
        may_spot_check = route is Route.STAGES and self._peers.count == 1
        coordinates = self._audit.least_coordinates() if may_spot_check else self._audit.coordinates
        step = Step(
            number=self._audit.journal.step,
            reader=self._reader_for(coordinates),
            route=route,
            phase=phase,
            noise_multiplier=float(optimizer.noise_multiplier),
            max_grad_norm=gradients.arguments.noise_norm(),
            rate=rate,
            present=present,
            took_part=took_part,
            parts=parts,
            accumulated=accumulated,
            divisor=self._stated_divisor(accumulated),
            unit=gradients.sum_unit,
            on_device=self._scaler.counters(),
            count_std=self._count_watch.stated_std(parts),
        )
        if route is Route.STAGES and not coordinates.is_spot_check:
            kept = gradients.kept_norm()
            if kept is not None:
                step.on_device["kept_norm"] = kept.length
                step.kept_cause = kept.cause
        self._step = step
        return step

    def _stated_divisor(self, accumulated: int) -> float:
        if self._optimizer.loss_reduction != "mean":
            return float(self._gradients.sum_unit)
        return float(self._optimizer.expected_batch_size) * accumulated * self._peers.count

    def _look_at_model(self) -> None:
        """The model has run by now, and other parameters may train than before."""
        gradients = self._gradients
        is_early = self._audit.journal.step - self._audit.setup < _STEPS_SEARCHED
        if gradients.hooks is None and is_early:
            gradients.hooks = hooks_on(self._finder.model)
        new = gradients.take_in_new()
        if new:
            self._piece_samples.forget_layout()
            self._audit.add_tensors([parameter.shape for parameter in new])

    def _reader_for(self, coordinates: Coordinates) -> TensorReader:
        reader = self._readers.get(coordinates.is_spot_check)
        is_current = reader is not None and reader.coordinates is coordinates
        if reader is None or not is_current or reader.device != self._gradients.device:
            reader = TensorReader(coordinates, self._gradients.parameters, len(Slot))
            self._readers[coordinates.is_spot_check] = reader
        return reader

    def _read_ahead(self, slot: Slot, tensors: Sequence[Tensor | None]) -> None:
        """Sample in full for the step that has not begun yet."""
        reader = self._reader_for(self._audit.coordinates)
        reader.read(slot, tensors, self._audit.journal.step + 1)

    def _read_before_update(self, step: Step) -> None:
        step.reader.read(Slot.APPLIED, self._gradients.held("grad"), step.number)
        if not step.coordinates.is_spot_check:
            step.reader.read(Slot.WEIGHTS_BEFORE, self._gradients.parameters, step.number)
