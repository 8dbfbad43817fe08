"""Clipping made-up gradients and chosen records with the user's own optimizer, model and loss."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.workbench import Workbench
from fdp_torch.adapters.reader import length
from fdp_torch.adapters.sketch import as_vector, is_sketched
from fdp_torch.errors import CannotTestError
from fdp_torch.instrument.model_state import ModelState
from fdp_torch.instrument.probing.probe import Probe
from fdp_torch.instrument.probing.sandbox import Sandbox, sandbox
from fdp_torch.instrument.tensors import as_array
from fdp_torch.monitor.abilities import Records, RowCount, State
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.wealth import Array
from fdp_torch.runtime.accelerator import upload

# The step's own per-record gradients are still held, so a large model's probes take few records.
_MOST_ENTRIES = 2**26
_FEW_RECORDS = 4
# The sum of more equal squares than this would lose a part in a hundred in float32.
_MOST_SPREAD = 2**20

_Spots = dict[int, Tensor | slice]
"""Some flat entries of each parameter, by its id."""


class OpacusRows:
    """Puts made-up gradients where ``backward()`` leaves the real ones.

    Attributes:
        one_by_one: whether the training clips each record in a pass of its own.
    """

    def __init__(self, gradients: Gradients) -> None:
        self._gradients = gradients
        self.rows_per_record = 1
        self.one_by_one = False

    def _plant(self, spots: _Spots, amounts: np.ndarray) -> None:
        parameters = self._gradients.optimizer.params
        column = torch.from_numpy(np.repeat(amounts, self.rows_per_record))[:, None]
        kinds = {(parameter.dtype, parameter.device) for parameter in parameters}
        rows = {(dtype, device): upload(column.to(dtype), device) for dtype, device in kinds}
        for parameter in parameters:
            sample = parameter.new_zeros(len(column), parameter.numel())
            sample[:, spots[id(parameter)]] = rows[parameter.dtype, parameter.device]
            parameter.grad_sample = sample.view(-1, *parameter.shape)
            # As backward() leaves it, for clipping that starts from the batch's gradient.
            parameter.grad = parameter.grad_sample.mean(dim=0)

    def _clipped(
        self,
        spots: _Spots,
        steps: Sequence[Sequence[float]],
        read: Callable[[list[Tensor]], Array],
    ) -> Array:
        """What ``read`` makes of the flat sums of the last of some steps, in units of C."""
        gradients = self._gradients
        limit = gradients.arguments.clipping_norm()

        def clip() -> Array:
            device = gradients.parameters[0].device
            owned = [gradients.optimizer, gradients.arguments.values]
            with sandbox(owned, device=device) as box, torch.no_grad():
                gradients.empty(box, [], {})
                for amounts in steps[:-1]:
                    self._plant(spots, np.multiply(amounts, limit))
                    gradients.clip()
                    gradients.end_step()
                    box.reseed()
                self._plant(spots, np.multiply(steps[-1], limit))
                sums = gradients.clip()
                gradients.drop_rows()
                return read([total.reshape(-1) for total in sums])

        return gradients.with_room(clip) / limit

    def clip_rows(
        self, spots: Sequence[Indices], amounts: Sequence[float], after: Sequence[float] = ()
    ) -> Array:
        if self.one_by_one and len(amounts) > 1:
            return np.sum([self.clip_rows(spots, [each], after) for each in amounts], axis=0)
        parameters = self._gradients.parameters
        joined = upload(torch.from_numpy(np.concatenate(spots)), parameters[0].device)
        pairs = zip(parameters, joined.split([len(spot) for spot in spots]), strict=True)
        places = {id(parameter): spot.to(parameter.device) for parameter, spot in pairs}

        def read(sums: list[Tensor]) -> Array:
            found = []
            for total, parameter in zip(sums, self._gradients.optimizer.params, strict=True):
                # The spots are read exactly, and only the rest is sketched.
                if is_sketched(total):
                    found.append(total[places[id(parameter)]])
                    total.index_fill_(0, places[id(parameter)], 0)
            return as_vector([*found, *sums], exact=False)

        return self._clipped(dict(places), [after, amounts] if after else [amounts], read)

    def tensor_norms(self) -> Array | None:
        """Each tensor's own norm in units of C, if what it keeps does not depend on the others."""
        parameters = self._gradients.optimizer.params

        def norms(sums: list[Tensor]) -> Array:
            return as_array(torch.stack([total.float().norm() for total in sums]))

        def kept(chosen: Sequence[Tensor]) -> Array:
            ids = set(map(id, chosen))
            spots: _Spots = {id(p): slice(int(id(p) in ids)) for p in parameters}
            return self._clipped(spots, [[1e3]], norms)

        together = kept(parameters)
        if len(parameters) < 2 or not np.allclose(kept(parameters[::2])[::2], together[::2], 0.02):
            return None
        return together if np.allclose(kept(parameters[1::2])[1::2], together[1::2], 0.02) else None

    def takes_norms_from_rows(self) -> bool:
        """Whether the clipping cuts a long made-up row and a longer one to the same length.

        Otherwise its arguments may hold the real rows' norms or factors, which fit no other rows.
        """
        spots: _Spots = {id(p): slice(1) for p in self._gradients.optimizer.params}

        def read(sums: list[Tensor]) -> Array:
            return as_array(torch.cat([total[:1].float() for total in sums]))

        empty, long, longer = (self._clipped(spots, [[size]], read) for size in (0, 1e2, 1e3))
        return bool(np.linalg.norm(longer - long) < np.linalg.norm(long - empty))

    def clip_spread_row(self, size: float) -> float:
        parameters = self._gradients.optimizer.params
        entries = sum(min(parameter.numel(), _MOST_SPREAD) for parameter in parameters)
        spots: _Spots = {id(parameter): slice(_MOST_SPREAD) for parameter in parameters}

        def read(sums: list[Tensor]) -> Array:
            return np.array(length([total.float() for total in sums]))

        return float(self._clipped(spots, [[size / entries**0.5]], read))


def records_in_batch(rows: RowCount, physical_rows: int) -> int:
    """How many records a real batch held that became ``physical_rows``."""
    return (physical_rows - rows.extra) // rows.each if rows.each else physical_rows


def batch_size_for(gradients: Gradients, rows: RowCount, physical_rows: int) -> int:
    """The most records that a made-up batch may hold: those of a real one, but two at least."""
    size = records_in_batch(rows, physical_rows)
    if not gradients.is_ghost:
        entries = sum(parameter.numel() for parameter in gradients.parameters)
        size = min(size, max(_MOST_ENTRIES // entries, _FEW_RECORDS))
    return max(size, 2)


class OpacusRecords:
    """Collates records as the loader does, calls the user's probe, and clips what it leaves.

    Attributes:
        one_by_one: whether the training takes each record in a pass of its own.
    """

    def __init__(self, probe: Probe, bench: Workbench) -> None:
        self._probe, self._bench, self._gradients = probe, bench, bench.gradients
        self.batch_size = 2
        self.one_by_one = False
        self.is_adaptive = self.is_coarse = self.is_on_accelerator = False
        self.can_scale_gradient: bool | None = False
        self.rows: RowCount | None = None

    @property
    def unit(self) -> float:
        return self._gradients.arguments.clipping_norm()

    def calibrate(self, data: Records, physical_rows: int) -> RowCount:
        """Find how records become rows, and how many a call may take. Raises if the probe fails."""
        first, last = data.fetch([0, len(data) - 1])
        one, two = self._rows_of_one_and_two(first, last, physical_rows)
        self.rows = RowCount(max(two - one, 0), max(2 * one - two, 0))
        self.batch_size = batch_size_for(self._gradients, self.rows, physical_rows)
        return self.rows

    def _rows_of_one_and_two(self, first: Any, last: Any, physical_rows: int) -> tuple[int, int]:
        try:
            one = self._count([first])
        except Exception:
            # A bare squeeze() breaks on one record, and some losses ask for the usual size.
            try:
                two = self._count([first, last])
            except Exception:
                two = 2 * self._count([first] * max(physical_rows, 2)) // max(physical_rows, 2)
            return max(two // 2, 1), two
        # A real batch of several rows has already shown that records are not merged.
        if one == 1 and physical_rows > 1:
            return 1, 2
        try:
            return one, self._count([first, last])
        except torch.OutOfMemoryError:
            # Then the training cannot take two records together either.
            return one, 2 * one

    def _count(self, records: Sequence[Any]) -> int:
        def count() -> int | None:
            with self._emptied() as box:
                self.can_scale_gradient = self._backward(records, box)
                return self._gradients.rows()

        if (rows := self._gradients.with_room(count)) is None:
            raise CannotTestError("it left no per-record gradients; it must call backward()")
        return rows

    @contextlib.contextmanager
    def _emptied(self, seed: int = 0) -> Iterator[Sandbox]:
        with self._bench.emptied(self._probe.owned, [self._probe.function], seed) as box:
            yield box
            self.is_coarse |= box.is_coarse
            self.is_on_accelerator |= box.is_on_accelerator

    def _backward(self, records: Sequence[Any], box: Sandbox, gain: float = 1.0) -> bool:
        """Run the probe, and say whether the gain took effect."""
        limit = float(self._gradients.optimizer.max_grad_norm)
        with self._bench.gained(gain) as hook:
            self._probe.run(self._bench.collate(list(records)), box)
        self.is_adaptive |= float(self._gradients.optimizer.max_grad_norm) != limit
        hook.require_effect()
        return hook.has_fired

    def clipped_sum(
        self,
        records: Sequence[Any],
        *,
        gain: float = 1.0,
        seed: int = 0,
        exact: bool = False,
        after: Sequence[Any] = (),
    ) -> Array:
        gradients = self._gradients

        def clip(batch: Sequence[Any], earlier: Sequence[Any]) -> Array:
            with self._emptied(seed) as box:
                if earlier:
                    self._backward(earlier, box, gain)
                    gradients.clip()
                    gradients.end_step()
                    box.reseed()
                self._backward(batch, box, gain)
                limit = gradients.arguments.clipping_norm()
                sums = gradients.clip()
                gradients.drop_rows()
                return as_vector(sums, exact=exact) / limit

        passes = [(records, after)]
        if self.one_by_one:
            passes = [(records[k : k + 1], after[k : k + 1]) for k in range(len(records))]
        sums = [gradients.with_room(functools.partial(clip, *each)) for each in passes]
        return sum(sums[1:], sums[0])

    def changed_state(self, records: Sequence[Any]) -> State:
        def changes() -> State:
            before = ModelState(self._bench.root())
            with self._emptied() as box:
                self._backward(records[:1] if self.one_by_one else records, box)
                return before.changes(box)

        return self._gradients.with_room(changes)
