"""The monitor for hand-written DP-SGD loops.

The loop shows it each step's clipped sum, and then the same sum with its noise. Those two become a
step record for the checks, and `LoopMonitor.report` gives the verdict.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from torch import Tensor

from fdp_torch.adapters.base import WatchedRun, seed_and_passive
from fdp_torch.adapters.guard import Guard
from fdp_torch.adapters.loop.arrays import ArrayReader, as_tensor, precision
from fdp_torch.adapters.loop.batches import Batches, checked_dataset
from fdp_torch.adapters.loop.clipper import FunctionRecords
from fdp_torch.adapters.loop.trees import Layout, Leaf, listed, replaced
from fdp_torch.adapters.loop.wiring import Wiring
from fdp_torch.canaries.scoring import Score, StepScores
from fdp_torch.claims.promise import Promise
from fdp_torch.errors import InputError, require_number
from fdp_torch.instrument.tensors import joint_norm
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.options import Options
from fdp_torch.monitor.record import StepRecord, is_thorough
from fdp_torch.monitor.run_audit import RunAudit
from fdp_torch.monitor.wealth import Array
from fdp_torch.results.gaps import Gap
from fdp_torch.results.run_report import RunReport
from fdp_torch.runtime.threads import one_blas_thread
from fdp_torch.sequential.method import Method

_NO_FUNCTION = Gap.not_offered(
    "give LoopMonitor dataset= and clipped_sum=, a function from records to their sum"
)
_SUMS_ONLY = Gap.not_offered(
    "the monitor sees only the sums; fdp.audit_trainer tests a whole trainer"
)
_NO_SIZES = Gap.not_offered(
    "give LoopMonitor records= or dataset=, and observe batch_size= or indices="
)
_NO_DRAWS = Gap.not_offered("give LoopMonitor records= or dataset=, and observe indices=")
# The checks' needs that a loop does not meet, until it is seen to.
_UNMET = {
    **dict.fromkeys(("record_clipper", "row_clipper", "kept_norm"), _NO_FUNCTION),
    **dict.fromkeys(("applied", "weights", "model", "accountant", "accounted_steps"), _SUMS_ONLY),
    "sizes": _NO_SIZES,
    "draws": _NO_DRAWS,
}
# The most records that the checks give to the user's ``clipped_sum`` in one call.
_LARGEST_PROBE = 64
_LEAST_RATE = 1e-12


@dataclass(frozen=True, kw_only=True)
class _OpenStep:
    """What `LoopMonitor.add_canaries` has seen of a step.

    Attributes:
        tensor_norms: each array's own clipping norm in units of C, if each has one.
        divided_by: what the sum had been divided by; None if the loop did not say.
        sum_norm: the norm of the whole sum, where the sample does not give it.
    """

    max_grad_norm: float
    tensor_norms: Array | None
    divided_by: float | None
    took_part: NDArray[np.bool_]
    precision: float
    sum_norm: float | None

    @property
    def divisor(self) -> float:
        return self.divided_by or 1.0


class LoopMonitor(WatchedRun):
    """Audits a loop that sums clipped gradients and adds Gaussian noise, in any framework.

    At each step call `add_canaries` on the clipped sum, add your noise to what it returns,
    and pass the result to `observe`.

    Args:
        parameters: a torch, NumPy or JAX array, or a nested tree of them, shaped like the
            gradient. Trees are matched by key.
        sample_rate: the chance that a record is in a step, as accounted.
        records: the size of the data set. With it, batches are checked.
        dataset: the records themselves, by index. It gives ``records``.
        clipped_sum: takes a list of the data set's records and returns their clipped sum, as
            your step would, divided by ``divided_by`` or not. With it,
            clipping and sensitivity are checked.

    The other arguments are those of `attach`.
    """

    def __init__(
        self,
        parameters: object,
        *,
        sample_rate: float,
        records: int | None = None,
        dataset: Any = None,
        clipped_sum: Callable[[list[Any]], object] | None = None,
        canaries: int | None = None,
        claim: object = None,
        method: Method | None = None,
        significance: float = 0.05,
        delta: float = 1e-5,
        score: Score = "log_likelihood",
        look_every: int | None = None,
        one_step: bool = True,
        direct_checks: bool = True,
        on_step: Callable[[StepScores], object] | None = None,
        stream_to: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        passive: bool | None = None,
    ) -> None:
        parameters = listed(parameters)
        self._layout = Layout(parameters)
        options = Options(
            claim=Promise(claim),
            significance=significance,
            delta=delta,
            canaries=canaries,
            method=method,
            score=score,
            look_every=look_every,
            one_step=one_step,
            direct_checks=direct_checks,
            on_step=on_step,
            stream_to=stream_to,
            **seed_and_passive(seed, passive),
        )
        owners = options.claim.owners
        if records is None and dataset is None and owners is not None:
            records = len(owners)
        self._rate = require_number("sample_rate", sample_rate, _LEAST_RATE, 1)
        data = checked_dataset(dataset, records)
        first = self._layout.leaves(parameters)[0]
        audit = RunAudit(
            self._layout.shapes,
            options,
            records=0 if data is None else len(data),
            device=first.device if isinstance(first, Tensor) else "cpu",
        )
        super().__init__(audit)
        self._unmet = dict(_UNMET)
        self._clipper: FunctionRecords | None = None
        if clipped_sum is not None:
            if dataset is None or not callable(clipped_sum):
                raise InputError("clipped_sum must be a function of records, and needs dataset=")
            expected_size = round(self._rate * len(dataset))
            size = min(max(expected_size, 2), _LARGEST_PROBE)
            self._clipper = FunctionRecords(clipped_sum, self._layout, size)
            del self._unmet["record_clipper"]
        self._batches = Batches(data, self._rate, owners, self._clipper)
        self._guard = Guard(audit.journal)
        self._reader = ArrayReader(audit.coordinates, self.canaries.coordinates.numpy())
        self._wiring = Wiring()
        self._present = np.ones(len(self._layout.shapes), dtype=np.bool_)
        self._open_step: _OpenStep | None = None

    def add_canaries(
        self, clipped_sum: Any, *, max_grad_norm: Any, divided_by: float | None = None
    ) -> Any:
        """Show the monitor the sum of clipped gradients, before its noise.

        Args:
            max_grad_norm: C; or each tensor's own norm, in a tree or a list like the parameters.
                The stated σ then refers to their root sum of squares.
            divided_by: what the sum has already been divided by, if anything.

        Returns:
            The sum to go on with. With ``passive=False`` it holds this step's canaries, and arrays
            that can be written to are changed in place.
        """
        if self._open_step is not None:
            raise InputError("call observe() with the released gradient before the next step")
        norm, tensor_norms = self._clipping_norms(max_grad_norm)
        if divided_by is not None:
            divided_by = require_number("divided_by", divided_by, strict=True)
        divisor = divided_by or 1.0
        tree = listed(clipped_sum)
        given = self._layout.match(tree)
        leaves = list(given.values())
        took_part = self._audit.begin_step(self._rate, self._present)
        sum_norm = None
        if is_thorough(self.steps) and not self._audit.coordinates.is_whole:
            sum_norm = joint_norm([as_tensor(leaf) for leaf in leaves]) * divisor
        if self.canaries.injected:
            leaves = self._reader.add_canaries(leaves, took_part, norm / divisor, self.steps)
        self._reader.hold(leaves, self.steps)
        self._prepare_clipper(leaves, norm)
        self._open_step = _OpenStep(
            max_grad_norm=norm,
            tensor_norms=tensor_norms,
            divided_by=divided_by,
            took_part=took_part,
            precision=max(map(precision, leaves)),
            sum_norm=sum_norm,
        )
        pairs = zip(given, leaves, strict=True)
        new = {path: leaf for path, leaf in pairs if leaf is not given[path]}
        return replaced(tree, new) if new else tree

    def observe(
        self,
        released: Any,
        *,
        noise_multiplier: float,
        divided_by: float = 1.0,
        batch_size: int | None = None,
        indices: ArrayLike | None = None,
    ) -> bool:
        """Take the noised gradient, and return `violated`.

        Args:
            noise_multiplier: σ as your accountant is told.
            divided_by: what the noised sum has been divided by, such as the expected batch size.
            batch_size: the number of records in this step.
            indices: which records they were. It gives ``batch_size``.
        """
        step = self._open_step
        if step is None:
            raise InputError("call add_canaries() on the clipped sum before observe()")
        sigma = require_number("noise_multiplier", noise_multiplier)
        divisor = require_number("divided_by", divided_by, strict=True)
        batch = self._batches.of_step(batch_size, indices)
        leaves = self._layout.leaves(listed(released))
        self._open_step = None
        samples = self._guard.run(self._reader.with_held, leaves, self.steps)
        if samples is None:
            return self.violated
        clipped, noised = samples
        measured_sum = None
        if step.sum_norm is not None and batch.rows is not None:
            measured_sum = step.sum_norm, batch.rows
        record = StepRecord(
            step=self.steps,
            noise_multiplier=sigma,
            max_grad_norm=step.max_grad_norm,
            tensor_norms=step.tensor_norms,
            sample_rate=self._rate,
            accounted_rate=self._rate,
            coordinates=self._audit.coordinates,
            names=self._layout.names,
            present=self._present,
            took_part=step.took_part,
            injected=self.canaries.injected,
            precision=max(step.precision, *map(precision, leaves)),
            clipped=clipped * step.divisor,
            noised=noised * divisor,
            measured_sum=measured_sum,
            rows=batch.rows,
            sizes=batch.sizes,
            draws=batch.draws,
        )
        with np.errstate(all="ignore"), one_blas_thread():
            self._wiring.require_sound(
                record,
                batch=self._batches.expected_size,
                divided_by=divisor,
                scale_stated=step.divided_by is not None,
            )
            self._guard.run(self._examine, record, step)
        self._audit.outlets.deliver()
        return self.violated

    def report(self) -> RunReport:
        """Audit the scores so far and gather all findings. Ask once, at the end."""
        unmet = dict(self._unmet)
        for need in "sizes", "draws":
            if self._audit.checks.has_had(need):
                del unmet[need]
        promise, evidence = self._audit.evidence(Abilities(), unmet, (), self._guard.gaps)
        return self._audit.report(promise, evidence)

    def state_dict(self) -> dict[str, Any]:
        """Canaries, scores, evidence and spent budget. It loads with ``weights_only=True``."""
        return self._audit.state_dict({}, {"wiring": self._wiring})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a saved state. This monitor must have the settings of the saved one."""
        self._audit.load_state_dict(state, {}, {"wiring": self._wiring})
        self._reader = ArrayReader(self._audit.coordinates, self.canaries.coordinates.numpy())

    def _clipping_norms(self, max_grad_norm: object) -> tuple[float, Array | None]:
        """C, and each array's own norm in units of C if each has one."""
        if not isinstance(max_grad_norm, Mapping | list | tuple):
            return require_number("max_grad_norm", max_grad_norm, strict=True), None
        norms = np.array(self._layout.numbers(max_grad_norm))
        norm = require_number("max_grad_norm", float(np.linalg.norm(norms)), strict=True)
        return norm, norms / norm

    def _prepare_clipper(self, leaves: Sequence[Leaf], norm: float) -> None:
        units = self._batches.units
        if self._clipper is None or units is None:
            return
        self._clipper.unit = norm
        if isinstance(leaves[0], Tensor):
            self._clipper.device = leaves[0].device
            units.device = leaves[0].device

    def _examine(self, record: StepRecord, step: _OpenStep) -> None:
        units = self._batches.units
        if self._clipper is not None and units is not None and step.divisor != 1:
            real_length = step.sum_norm
            if real_length is None:
                assert record.from_records is not None
                real_length = float(np.linalg.norm(record.from_records))
            self._clipper.find_scale(units, step.divisor, real_length)
        self._audit.examine(record, Abilities(dataset=units, record_clipper=self._clipper))
