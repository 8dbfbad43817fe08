"""The torch model behind an optimizer: finding it, and running its forward pass again."""

import contextlib
import weakref
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook
from torch.utils._pytree import tree_leaves, tree_map_only

from fdp_torch.instrument.model_state import ModelState, outside_state, plain_name
from fdp_torch.instrument.probing.local_model import run_alone
from fdp_torch.instrument.probing.sandbox import in_sandbox, sandbox
from fdp_torch.instrument.tensors import as_array
from fdp_torch.monitor.abilities import State
from fdp_torch.monitor.wealth import Array
from fdp_torch.runtime.accelerator import upload

_KEPT_ROWS = 5
# A hook on all modules slows every pass down, so it stays for a few updates at most.
_UPDATES_LISTENED = 5


def _tensors(tree: Any) -> list[Tensor]:
    return [leaf for leaf in tree_leaves(tree) if isinstance(leaf, Tensor)]


def _axis_of(shape: torch.Size, rows: int | None, likely: int) -> int | None:
    """Which of the first two axes holds the records."""
    return next((a for a in (likely, 1 - likely) if a < len(shape) and shape[a] == rows), None)


def _leading(inputs: Sequence[Tensor]) -> Tensor:
    """The input whose rows are varied: the first, unless it may be the offsets of a longer one."""
    flat = [tensor for tensor in inputs if tensor.ndim == 1 and not tensor.is_floating_point()]
    return max(flat, key=len) if flat and flat[0] is inputs[0] else inputs[0]


@dataclass(frozen=True)
class _Rows:
    """The first records of an input that holds them along ``axis``."""

    values: Tensor
    axis: int


class RecordedPass:
    """The inputs and the mode of one forward pass that trained.

    Attributes:
        rows: how many records are kept; 0 until `cut` has found them.
    """

    def __init__(
        self, model: nn.Module, inputs: Any, outputs: Any, start: ModelState | None
    ) -> None:
        self._model, self._start = model, start
        self._inputs = tree_map_only(Tensor, Tensor.detach, inputs)
        self._output_shapes = [tensor.shape for tensor in _tensors(outputs)]
        self._modes = {part: part.training for part in model.modules()}
        self._device = next(model.parameters()).device
        kind = self._device.type
        self._autocast = kind, torch.get_autocast_dtype(kind), torch.is_autocast_enabled(kind)
        self.rows = self._axis = self._batch_size = 0

    def cut(self, rows: int | None, *, batch_first: bool) -> None:
        """Keep a few records of the batch, which became ``rows`` gradients."""
        inputs = [tensor for tensor in _tensors(self._inputs) if tensor.ndim]
        if not inputs:
            return
        shape = _leading(inputs).shape
        self._axis = _axis_of(shape, rows, int(not batch_first)) or 0
        self._batch_size = shape[self._axis]
        self.rows = min(self._batch_size, _KEPT_ROWS)
        self._output_axes = [_axis_of(s, self._batch_size, self._axis) for s in self._output_shapes]
        self._inputs = tree_map_only(Tensor, self._cut_one, self._inputs)

    def _cut_one(self, tensor: Tensor) -> Tensor | _Rows:
        axis = self._axis if tensor.ndim > self._axis else 0
        if not tensor.ndim or tensor.shape[axis] != self._batch_size:
            return tensor
        return _Rows(tensor.narrow(axis, 0, self.rows).clone(), axis)

    def _select(self, rows: Sequence[int]) -> Any:
        """The inputs, filled with copies of these rows.

        Each keeps its shape and its order, since one input may hold positions in another, as the
        offsets of an ``EmbeddingBag`` or a graph's edges do.
        """
        index = torch.from_numpy(np.sort(np.resize(rows, self._batch_size)))

        def select(kept: _Rows) -> Tensor:
            return kept.values.index_select(kept.axis, upload(index, kept.values.device))

        return tree_map_only(_Rows, select, self._inputs)

    def outside_state(self) -> tuple[State, set[str]]:
        return outside_state(self._model)

    def replay(self, rows: Sequence[int]) -> tuple[list[Array], State] | None:
        if max(rows) >= self.rows:
            return None
        (args, kwargs), model = self._select(rows), self._model
        start = self._start or ModelState(model)
        with sandbox([model], device=self._device) as box:
            if self._start is not None:
                box.go_back_to(self._start.rollback)
            run_alone(box, model)
            for part, training in self._modes.items():
                part.training = training
            with torch.no_grad(), torch.autocast(*self._autocast):
                # Opacus's wrapper may expect a backward pass.
                outputs = getattr(model, "_module", model)(*args, **kwargs)
            pairs = zip(_tensors(outputs), self._output_axes, strict=False)
            firsts = [x.movedim(axis, 0)[:1] for x, axis in pairs if axis is not None]
            return [as_array(first) for first in firsts[:4]], start.changes(box)


class ModelFinder:
    """An optimizer does not know its model, so take the first module that runs its parameters.

    A hook stays on the model for one pass only, since it would be pickled with it.

    Attributes:
        recorded: a recent pass on two records or more.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.model: nn.Module | None = None
        self.recorded: RecordedPass | None = None
        self._wanted = set(map(id, parameters))
        self._modules: list[nn.Module] = []
        self._heard: RecordedPass | None = None
        self._start: ModelState | None = None
        self._updates_left = 0
        self._hooks = contextlib.ExitStack()
        weakref.finalize(self, self._hooks.close)

    def listen(self) -> None:
        """Record the next pass that trains."""
        self._updates_left = _UPDATES_LISTENED
        self._hook_all_modules()

    def stop(self) -> None:
        self._updates_left = 0
        self._hooks.close()

    def _hook_all_modules(self) -> None:
        self._hooks.close()
        hook = self._as_hook(ModelFinder._before_pass)
        self._hooks.callback(register_module_forward_pre_hook(hook).remove)

    def _as_hook(self, method: Callable[..., None]) -> Any:
        finder = weakref.ref(self)

        @torch.compiler.disable
        def hook(*arguments: Any) -> None:
            # The training must not pay for a model that cannot be recorded.
            with contextlib.suppress(Exception):
                if (found := finder()) is not None and not in_sandbox():
                    method(found, *arguments)

        return hook

    def _before_pass(self, module: nn.Module, _inputs: Any) -> None:
        if self.model is None and not self._wanted.isdisjoint(map(id, module.parameters())):
            self.model, self._modules = module, list(module.modules())
            # A layer may set itself from the first batch alone.
            if not any(hasattr(parameter, "to_local") for parameter in module.parameters()):
                self._start = ModelState(module, restorable=True)
        if module is self.model and torch.is_grad_enabled():
            self._hooks.close()
            hook = self._as_hook(ModelFinder._after_pass)
            self._hooks.callback(module.register_forward_hook(hook, with_kwargs=True).remove)

    def _after_pass(self, module: nn.Module, args: Any, kwargs: Any, outputs: Any) -> None:
        self._hooks.close()
        if self._start is not None and not self._start.changes():
            self._start = None
        self._heard = RecordedPass(module, (args, kwargs), outputs, self._start)

    def note_update(self, rows: int | None, *, batch_first: bool) -> None:
        """Take the pass that was heard in this step, whose first batch became ``rows`` rows."""
        if not self._updates_left:
            return
        heard, self._heard = self._heard, None
        self._updates_left -= 1
        if heard is not None:
            heard.cut(rows, batch_first=batch_first)
            self.recorded = heard if heard.rows > 1 else self.recorded
        if not self._updates_left or (heard is not None and heard.rows > 2):
            self._start = None
            self.stop()
        else:
            self._hook_all_modules()

    def modes(self) -> tuple[bool, ...]:
        """Which of the model's modules are in training mode."""
        return tuple(module.training for module in self._modules)

    def names(self) -> dict[Tensor, str]:
        named = self.model.named_parameters() if self.model is not None else ()
        return {parameter: plain_name(name) for name, parameter in named}
