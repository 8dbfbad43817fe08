"""The monitor for hand-written DP-SGD loops."""

import dataclasses
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdp_torch.adapters.base import WatchedRun, options_among
from fdp_torch.adapters.guard import Guard
from fdp_torch.adapters.loop.arrays import ArrayReader, as_tensor, precision
from fdp_torch.adapters.loop.clipper import FunctionRecords
from fdp_torch.adapters.loop.trees import Layout, listed, replaced
from fdp_torch.adapters.loop.users import Users, by_users, draws_whole_users
from fdp_torch.adapters.loop.wiring import Wiring
from fdp_torch.adapters.reader import length
from fdp_torch.canaries.scoring import Score, StepScores
from fdp_torch.errors import InputError, require_count, require_number
from fdp_torch.instrument.probing.probe import SandboxedRecords
from fdp_torch.instrument.sampler_tap import checked_indices
from fdp_torch.monitor.abilities import Abilities
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.record import Draws, Sizes, StepRecord, is_thorough
from fdp_torch.monitor.run_audit import RunAudit
from fdp_torch.results.gaps import Gap
from fdp_torch.results.run_report import RunReport
from fdp_torch.runtime.threads import one_blas_thread
from fdp_torch.sequential.method import Method

_NO_FUNCTION = "give LoopMonitor dataset= and clipped_sum=, a function from records to their sum"
_SUMS_ONLY = "the monitor sees only the sums; fdp.audit_trainer tests a whole trainer"
_UNMET = {
    **dict.fromkeys(("record_clipper", "row_clipper", "kept_norm"), _NO_FUNCTION),
    **dict.fromkeys(("applied", "weights", "model", "accountant", "accounted_steps"), _SUMS_ONLY),
    "sizes": "give LoopMonitor records= or dataset=, and observe batch_size= or indices=",
    "draws": "give LoopMonitor records= or dataset=, and observe indices=",
}
_LARGEST_PROBE = 64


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
        parameters: Any,
        *,
        sample_rate: float,
        records: int | None = None,
        dataset: Any = None,
        clipped_sum: Callable[[list[Any]], Any] | None = None,
        canaries: int | None = None,
        claim: Any = None,
        method: Method | None = None,
        significance: float = 0.05,
        delta: float = 1e-5,
        score: Score = "log_likelihood",
        look_every: int | None = None,
        one_step: bool = True,
        direct_checks: bool = True,
        on_step: Callable[[StepScores], Any] | None = None,
        stream_to: str | os.PathLike[str] | None = None,
        seed: int | None = None,
        passive: bool | None = None,
    ) -> None:
        parameters = listed(parameters)
        self._layout = Layout(parameters)
        options = options_among(locals())
        self._owners = options.claim.owners
        if records is None and dataset is None and self._owners is not None:
            records = len(self._owners)
        self._rate = require_number("sample_rate", sample_rate, 1e-12, 1)
        self._data = data = _checked_dataset(dataset, records)
        first = self._layout.match(parameters)[1][0]
        audit = RunAudit(
            self._layout.shapes,
            options,
            records=0 if data is None else len(data),
            device=first.device if isinstance(first, Tensor) else "cpu",
        )
        super().__init__(audit)
        self._is_by_user: bool | None = None if self._owners is not None else False
        self._dataset = None if data is None else SandboxedRecords(data, torch.device("cpu"))
        self._unmet, self._clipper, self._guard = (
            {need: Gap.not_offered(text) for need, text in _UNMET.items()},
            None,
            Guard(self._audit.journal),
        )
        if clipped_sum is not None:
            if dataset is None or not callable(clipped_sum):
                raise InputError("clipped_sum must be a function of records, and needs dataset=")
            size = min(max(round(self._rate * len(dataset)), 2), _LARGEST_PROBE)
            self._clipper = FunctionRecords(clipped_sum, self._layout, size)
            del self._unmet["record_clipper"]
        self._reader = ArrayReader(self._audit.coordinates, self.canaries.coordinates.numpy())
        self._wiring, self._is_scale_stated, self._divided_by = Wiring(), False, 1.0
        self._begun: StepRecord | None = None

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
        if self._begun is not None:
            raise InputError("call observe() with the released gradient before the next step")
        norms = None
        if isinstance(max_grad_norm, Mapping | list | tuple):
            norms = np.array(self._layout.numbers(max_grad_norm))
            max_grad_norm = float(np.linalg.norm(norms))
        limit = require_number("max_grad_norm", max_grad_norm, strict=True)
        scale = 1.0 if divided_by is None else require_number("divided_by", divided_by, strict=True)
        tree = listed(clipped_sum)
        paths, leaves = self._layout.match(tree)
        coordinates, present = self._audit.coordinates, np.ones(len(leaves), dtype=np.bool_)
        took_part, step = self._audit.begin_step(self._rate, present), self.steps
        measured = is_thorough(step) and not coordinates.is_whole
        norm = length([as_tensor(leaf) for leaf in leaves]) * scale if measured else None
        results, injected = leaves, self.canaries.injected
        if injected:
            results = self._reader.add_canaries(leaves, took_part, limit / scale, step)
        self._reader.hold(results, step)
        self._is_scale_stated = divided_by is not None
        self._divided_by = scale
        if self._clipper is not None and self._dataset is not None:
            self._clipper.unit = limit
            if isinstance(leaves[0], Tensor):
                self._clipper.device = self._dataset.device = leaves[0].device
        self._begun = StepRecord(
            step=step,
            noise_multiplier=0.0,
            max_grad_norm=limit,
            sample_rate=self._rate,
            accounted_rate=self._rate,
            coordinates=coordinates,
            names=self._layout.names,
            present=present,
            took_part=took_part,
            injected=injected,
            tensor_norms=None if norms is None else norms / limit,
            precision=max(map(precision, leaves)),
            measured_sum=None if norm is None else (norm, 0),
        )
        new = {
            p: after
            for p, before, after in zip(paths, leaves, results, strict=True)
            if after is not before
        }
        return replaced(tree, new) if new else tree

    def observe(
        self,
        released: Any,
        *,
        noise_multiplier: float,
        divided_by: float = 1.0,
        batch_size: int | None = None,
        indices: Any = None,
    ) -> bool:
        """Take the noised gradient, and return `violated`.

        Args:
            noise_multiplier: σ as your accountant is told.
            divided_by: what the noised sum has been divided by, such as the expected batch size.
            batch_size: the number of records in this step.
            indices: which records they were. It gives ``batch_size``.
        """
        if (begun := self._begun) is None:
            raise InputError("call add_canaries() on the clipped sum before observe()")
        sigma = require_number("noise_multiplier", noise_multiplier)
        scale = require_number("divided_by", divided_by, strict=True)
        batch, leaves = self._batch(batch_size, indices), self._layout.match(listed(released))[1]
        rows, self._begun = batch.get("rows"), None
        samples = self._guard.run(lambda: self._reader.with_held(leaves, begun.step))
        if samples is None:
            return self.violated
        clipped, noised = samples
        record = dataclasses.replace(
            begun,
            clipped=clipped * self._divided_by,
            noise_multiplier=sigma,
            noised=noised * scale,
            precision=max(begun.precision, *map(precision, leaves)),
            measured_sum=None
            if rows is None or not begun.measured_sum
            else (begun.measured_sum[0], rows),
            **batch,
        )
        expected = None if self._dataset is None else self._rate * len(self._dataset)
        for need in ("sizes", "draws"):
            if getattr(record, need) is not None:
                self._unmet.pop(need, None)
        abilities = Abilities(dataset=self._dataset, record_clipper=self._clipper)
        with np.errstate(all="ignore"), one_blas_thread():
            self._wiring.require_sound(
                record, batch=expected, divided_by=scale, scale_stated=self._is_scale_stated
            )
            self._guard.run(lambda: self._examine(record, abilities, begun))
        self._audit.outlets.deliver()
        return self.violated

    def _examine(self, record: StepRecord, abilities: Abilities, begun: StepRecord) -> None:
        if self._clipper is not None and self._dataset is not None and self._divided_by != 1:
            assert record.from_records is not None
            sampled = float(np.linalg.norm(record.from_records))
            real_length = begun.measured_sum[0] if begun.measured_sum else sampled
            self._clipper.find_scale(self._dataset, self._divided_by, real_length)
        self._audit.examine(record, abilities)

    def _batch(self, size: int | None, indices: Any) -> dict[str, Any]:
        """The step record's fields on the batch."""
        fields: dict[str, Any] = {}
        if indices is not None:
            if self._dataset is None:
                raise InputError("indices needs the data set's size; give LoopMonitor records=")
            drawn = self._as_clipped(checked_indices(indices, len(self._data)))
            size, units = len(drawn), len(self._dataset)
            if self._is_by_user is None:
                return {"rows": 0}
            fields["draws"] = Draws(
                records=units, batches=(drawn,), used=(drawn,), by_user=self._is_by_user
            )
        if size is not None:
            fields["rows"] = size = require_count("batch_size", size, 0)
            if self._dataset is not None:
                fields["sizes"] = Sizes(
                    records=(size,), trials=(len(self._dataset),), rate=self._rate
                )
        return fields

    def _as_clipped(self, drawn: Indices) -> Indices:
        """A loop that draws whole users is taken to clip each as one, which the checks test."""
        if self._owners is None:
            return drawn
        if self._is_by_user is None and len(drawn):
            self._is_by_user = draws_whole_users(drawn, self._owners, self._rate)
            if self._is_by_user and self._dataset is not None:
                users = Users(self._data, self._owners)
                self._dataset = SandboxedRecords(users, self._dataset.device)
                if self._clipper is not None:
                    self._clipper.function = by_users(self._clipper.function)
        return np.unique(self._owners[drawn]) if self._is_by_user else drawn

    def report(self) -> RunReport:
        """Audit the scores so far and gather all findings. Ask once, at the end."""
        return self._audit.report(Abilities(), self._unmet, (), self._guard.gaps)

    def state_dict(self) -> dict[str, Any]:
        """Canaries, scores, evidence and spent budget. It loads with ``weights_only=True``."""
        return self._audit.state_dict({}, {"wiring": self._wiring})

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a saved state. This monitor must have the settings of the saved one."""
        self._audit.load_state_dict(state, {}, {"wiring": self._wiring})
        self._reader = ArrayReader(self._audit.coordinates, self.canaries.coordinates.numpy())


def _checked_dataset(dataset: Any, records: int | None) -> Any:
    """The data set, or a stand-in of its length; None if neither was given."""
    if dataset is None:
        return None if records is None else range(require_count("records", records))
    if not (hasattr(dataset, "__len__") and hasattr(dataset, "__getitem__") and len(dataset)):
        raise InputError("dataset must hold records by index, as a list or a torch Dataset does")
    if records not in (None, len(dataset)):
        raise InputError(f"records is {records}, but the data set holds {len(dataset):,}")
    return dataset
