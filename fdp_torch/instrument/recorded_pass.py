"""One forward pass of the training, kept so that the checks can run it again on other rows.

The model's inputs and outputs go in. A few records of the inputs are kept, and `replay` gives the
model's output for a batch that is filled with copies of them.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from fdp_torch.instrument.model_state import ModelState, outside_state
from fdp_torch.instrument.probing.local_model import run_alone
from fdp_torch.instrument.probing.sandbox import sandbox
from fdp_torch.instrument.tensors import as_array
from fdp_torch.monitor.abilities import State
from fdp_torch.monitor.wealth import Array
from fdp_torch.runtime.accelerator import upload
from fdp_torch.runtime.internals.opacus_ import bare_model
from fdp_torch.runtime.internals.torch_ import tree_leaves, tree_map_only

# The most records that are kept of the batch, and the most output tensors that a replay returns.
_KEPT_ROWS = 5
_OUTPUTS_READ = 4

Inputs = tuple[tuple[object, ...], dict[str, object]]
"""The positional and the named arguments of a forward pass."""


@dataclass(frozen=True)
class _KeptRows:
    """The first records of an input that holds them along ``axis``."""

    values: Tensor
    axis: int


class RecordedPass:
    """The inputs and the mode of one forward pass that trained.

    Args:
        start: the model as it was before its first pass, if that pass changed it.

    Attributes:
        rows: how many records are kept; 0 until `keep_first_rows` has found them.
    """

    def __init__(
        self, model: nn.Module, inputs: Inputs, outputs: object, start: ModelState | None
    ) -> None:
        self._model = model
        self._start = start
        self._inputs = tree_map_only(Tensor, Tensor.detach, inputs)
        self._output_shapes = [tensor.shape for tensor in _tensors_in(outputs)]
        self._modes = {module: module.training for module in model.modules()}
        self._device = next(model.parameters()).device
        self._autocast_dtype = torch.get_autocast_dtype(self._device.type)
        self._is_autocast = torch.is_autocast_enabled(self._device.type)
        self.rows = 0
        self._axis = 0
        self._batch_size = 0

    def keep_first_rows(self, gradients: int | None, *, batch_first: bool) -> None:
        """Let go of all but a few records of the batch, which became so many ``gradients``."""
        inputs = [tensor for tensor in _tensors_in(self._inputs) if tensor.ndim]
        if not inputs:
            return
        shape = _leading(inputs).shape
        self._axis = _record_axis(shape, gradients, likely=0 if batch_first else 1) or 0
        self._batch_size = shape[self._axis]
        self.rows = min(self._batch_size, _KEPT_ROWS)
        self._inputs = tree_map_only(Tensor, self._first_rows_of, self._inputs)

    def _first_rows_of(self, tensor: Tensor) -> Tensor | _KeptRows:
        """An input that holds no records is kept whole."""
        axis = self._axis if tensor.ndim > self._axis else 0
        if not tensor.ndim or tensor.shape[axis] != self._batch_size:
            return tensor
        return _KeptRows(tensor.narrow(axis, 0, self.rows).clone(), axis)

    def outside_state(self) -> tuple[State, set[str]]:
        """What the model saves beside the trained parameters, and which of that has gradients."""
        return outside_state(self._model)

    def replay(self, rows: Sequence[int]) -> tuple[list[Array], State] | None:
        """Run the pass on these of the kept rows; None if too few are kept.

        Returns:
            The first row's outputs, and the saved tensors that the pass changed.
        """
        if max(rows) >= self.rows:
            return None
        args, kwargs = self._inputs_of(rows)
        start = self._start or ModelState(self._model)
        with sandbox([self._model], device=self._device) as box:
            if self._start is not None:
                box.go_back_to(self._start.rollback)
            run_alone(box, self._model)
            for module, is_training in self._modes.items():
                module.training = is_training
            autocast = torch.autocast(self._device.type, self._autocast_dtype, self._is_autocast)
            with torch.no_grad(), autocast:
                # Opacus's wrapper may expect a backward pass.
                outputs = bare_model(self._model)(*args, **kwargs)
            return self._first_records(outputs), start.changes(box)

    def _inputs_of(self, rows: Sequence[int]) -> Inputs:
        """The inputs, filled with copies of these rows.

        Each keeps its shape and its order, since one input may hold positions in another, as the
        offsets of an ``EmbeddingBag`` or a graph's edges do.
        """
        index = torch.from_numpy(np.sort(np.resize(rows, self._batch_size)))

        def filled(kept: _KeptRows) -> Tensor:
            return kept.values.index_select(kept.axis, upload(index, kept.values.device))

        return tree_map_only(_KeptRows, filled, self._inputs)

    def _first_records(self, outputs: object) -> list[Array]:
        firsts = []
        for output, shape in zip(_tensors_in(outputs), self._output_shapes, strict=False):
            axis = _record_axis(shape, self._batch_size, likely=self._axis)
            if axis is not None:
                firsts.append(output.movedim(axis, 0)[:1])
        return [as_array(first) for first in firsts[:_OUTPUTS_READ]]


def _tensors_in(tree: object) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _record_axis(shape: torch.Size, records: int | None, *, likely: int) -> int | None:
    """Which of the first two axes has this length, the ``likely`` one if both do."""
    for axis in likely, 1 - likely:
        if axis < len(shape) and shape[axis] == records:
            return axis
    return None


def _leading(inputs: Sequence[Tensor]) -> Tensor:
    """The input whose rows are varied: the first, unless it may be the offsets of a longer one."""
    indices = [tensor for tensor in inputs if tensor.ndim == 1 and not tensor.is_floating_point()]
    if indices and indices[0] is inputs[0]:
        return max(indices, key=len)
    return inputs[0]
