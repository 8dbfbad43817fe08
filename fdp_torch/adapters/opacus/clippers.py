"""Clipping made-up gradients and chosen records with the user's own optimizer, model and loss."""

import contextlib
import functools
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from fdp_torch.adapters.model import ModelWatch
from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.adapters.opacus.processes import Processes
from fdp_torch.adapters.probing.sketch import as_vector
from fdp_torch.adapters.reader import length, local_part
from fdp_torch.adapters.snapshot import Snapshot, restored
from fdp_torch.adapters.stillness import held_still, seeded_globals
from fdp_torch.errors import InputError
from fdp_torch.monitor.abilities import State
from fdp_torch.monitor.coordinates import Indices
from fdp_torch.monitor.evidence import Array

# The step's own per-record gradients are still held, so a probe's must be few beside them.
_MOST_ENTRIES, _LEAST_BATCH = 2**26, 4

Aside = Callable[[], AbstractContextManager[None]]
"""Makes the monitor ignore the optimizer's stages for a while."""


class OpacusRows:
    """Puts made-up gradients where ``backward()`` leaves the real ones."""

    def __init__(self, gradients: Gradients, aside: Aside) -> None:
        self._gradients, self._aside = gradients, aside
        self.rows_per_record = 1

    def clip_rows(self, spots: Sequence[Indices], amounts: Sequence[float]) -> Array:
        gradients = self._gradients
        limit = float(gradients.optimizer.max_grad_norm)
        rows = np.repeat(amounts, self.rows_per_record) * limit
        places = {
            id(p): torch.as_tensor(spot, device=p.device)
            for p, spot in zip(gradients.parameters, spots, strict=True)
        }
        with self._aside(), gradients.emptied(), torch.no_grad():
            for parameter in gradients.optimizer.params:
                sample = parameter.new_zeros(len(rows), parameter.numel())
                if id(parameter) in places:
                    sample[:, places[id(parameter)]] = sample.new_tensor(rows.tolist())[:, None]
                parameter.grad_sample = sample.view(-1, *parameter.shape)
                # As backward() leaves it, for clipping that starts from the batch's gradient.
                parameter.grad = parameter.grad_sample.mean(dim=0)
            sums = gradients.clip()
            pairs = zip(sums, places.values(), strict=True)
            found = as_vector([total.reshape(-1)[spot] for total, spot in pairs], exact=True)
            whole = length(sums)
        rest = whole**2 - found @ found
        return np.r_[found, rest**0.5 if rest > (0.1 * whole) ** 2 else 0] / limit


def _scale_gradient(gain: float, _module: nn.Module, _inputs: Any, outputs: Any) -> None:
    """Acts as a record with a huge or tiny loss, which a normalised model has no input for."""
    live = [x for x in tree_leaves(outputs) if isinstance(x, Tensor) and x.requires_grad]
    # A loss beside the logits is made from them, and would be scaled twice.
    for output in [x for x in live if x.ndim] or live:
        output.register_hook(lambda gradient: gradient * gain)


class OpacusRecords:
    """Collates records as the loader does, calls the user's probe, and clips what it leaves.

    All processes make the same calls and get the first one's answers, as a probe may talk to
    the others.
    """

    def __init__(
        self,
        probe: Callable[[Any], Any],
        loader: Any,
        gradients: Gradients,
        watch: ModelWatch,
        processes: Processes,
        aside: Aside,
    ) -> None:
        self._probe, self._loader, self._gradients = probe, loader, gradients
        self._watch, self._processes, self._aside = watch, processes, aside
        self.batch_size, self.is_adaptive, self.is_coarse = _LEAST_BATCH, False, False
        self.rows: tuple[int, int] | None = None

    @property
    def can_scale_gradient(self) -> bool:
        return self._watch.model is not None

    def calibrate(self, physical_rows: int) -> None:
        """Find how records become rows, and how many a call may take. Raises if the probe fails."""
        data, processes = self._loader.dataset, self._processes
        with self.session(0):
            first, last = data[0], data[len(data) - 1]
        if processes.count > 1:
            mark = zlib.crc32(repr((len(data), first, last)).encode())
            if len(set(processes.gather(mark))) > 1:
                raise InputError("the processes' data sets differ, so they cannot probe in step")
        physical_rows = min(processes.gather(physical_rows))
        self.rows = one, two = self._rows_of_one_and_two(first, last, physical_rows)
        size = physical_rows // one if two == 2 * one else physical_rows
        if not self._gradients.is_ghost:
            size = min(size, _MOST_ENTRIES // sum(p.numel() for p in self._gradients.parameters))
        self.batch_size = max(size, _LEAST_BATCH)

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
        return one, 2 if one == 1 and physical_rows > 1 else self._count([first, last])

    def _count(self, records: Sequence[Any]) -> int:
        with self._backward(records):
            rows = self._gradients.rows()
        if rows is None:
            raise InputError("it left no per-record gradients; it must call backward()")
        return rows

    def session(self, seed: int) -> AbstractContextManager[None]:
        return seeded_globals(seed, self._gradients.parameters[0].device)

    @contextlib.contextmanager
    def _backward(
        self, records: Sequence[Any], gain: float = 1.0, seed: int = 0
    ) -> Iterator[Snapshot]:
        """Inside, the optimizer holds what the probe left. Afterwards nothing has changed."""
        gradients, model = self._gradients, self._watch.model
        # Without its wrapper, the model that Opacus has hooked may be larger than the one found.
        root = getattr(gradients.hooks, "_module", model) or nn.Module()
        collate = getattr(self._loader.collate_fn, "wrapped_collator_fn", None)
        with contextlib.ExitStack() as stack:
            stack.enter_context(self._aside())
            snapshot = stack.enter_context(restored(root))
            stack.enter_context(gradients.emptied(tuple(root.parameters())))
            for module in root.modules():
                # The hooks ignore a layer in eval mode, as after a validation before step().
                if hasattr(module, "activations"):
                    vars(module).update(activations=[], training=True)
                    vars(module).pop("norm_sample", None)
            if gain != 1 and model is not None:
                stack.enter_context(
                    model.register_forward_hook(functools.partial(_scale_gradient, gain))
                )
            limit = float(gradients.optimizer.max_grad_norm)
            with held_still(seed, gradients.parameters[0].device) as still, torch.enable_grad():
                self._probe((collate or self._loader.collate_fn)(list(records)))
            self.is_coarse |= still.is_coarse
            self.is_adaptive |= float(gradients.optimizer.max_grad_norm) != limit
            yield snapshot

    def clipped_sum(
        self, records: Sequence[Any], *, gain: float = 1.0, seed: int = 0, exact: bool = False
    ) -> Array:
        gradients, processes = self._gradients, self._processes
        with self._backward(records, gain, seed):
            limit = float(gradients.optimizer.max_grad_norm)
            total = as_vector([local_part(part) for part in gradients.clip()], exact=exact) / limit
        if gradients.is_sharded:
            return np.concatenate(processes.gather_arrays(total))
        return processes.add_up(total * (processes.rank == 0))

    def changed_state(self, records: Sequence[Any]) -> State:
        with self._backward(records) as snapshot:
            return snapshot.changes()
