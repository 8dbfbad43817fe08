"""Where an Opacus optimizer keeps the gradients of a step, in each of its modes.

``backward()`` leaves each record's gradient in a parameter's ``grad_sample``. The clipping stage
adds them up in ``summed_grad``, and the noising stage writes ``grad``. Under ghost clipping,
``backward()`` leaves only each record's norm, and the clipped sum in ``grad``.
"""

from collections.abc import Callable
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar, cast

import torch
from torch import Tensor

from fdp_torch.adapters.opacus.parking import Room
from fdp_torch.adapters.opacus.stage_arguments import StageArguments
from fdp_torch.instrument.tensors import is_sharded
from fdp_torch.runtime.internals.opacus_ import (
    GRADIENT_SLOTS,
    NORM_SLOT,
    GhostHooks,
    Hooks,
    adapts_norm,
    ghost_norms,
    hooked_model,
)

if TYPE_CHECKING:
    from opacus.optimizers import DPOptimizer

_Result = TypeVar("_Result")
# Opacus has had it since 1.5.
_GHOST_OPTIMIZER = "DPOptimizerFastGradientClipping"


class KeptNorm(NamedTuple):
    """The length of ghost clipping's longest clipped gradient, and why that may be too long."""

    length: Tensor
    cause: str


class Gradients:
    """Reads each parameter that the optimizer has trained since attach. Frozen ones give None.

    Attributes:
        parameters: those parameters, in the order in which they began to train.
        is_ghost: clipping happens in ``backward()``, and the optimizer only adds up the result.
        is_sharded: FSDP has cut each parameter, and averages the processes' sums.
        hooks: those that compute the per-record gradients, once they have been found.
        keeps_sums: whether the loop was seen to begin a step with the last step's clipped sums.
        arguments: what the loop passes to the optimizer's stages.
    """

    def __init__(self, optimizer: "DPOptimizer") -> None:
        from opacus import optimizers

        self.optimizer = optimizer
        self.parameters: list[Tensor] = optimizer.params
        self.is_ghost = isinstance(optimizer, getattr(optimizers, _GHOST_OPTIMIZER, ()))
        self.is_sharded = is_sharded(self.parameters[0])
        self.hooks: Hooks | None = None
        self.keeps_sums = False
        self.arguments = StageArguments(optimizer)
        self._room = Room()

    @property
    def device(self) -> torch.device:
        return self.parameters[0].device

    @property
    def clip_stage(self) -> str:
        """The optimizer's method that adds a physical batch to the clipped sums."""
        return "accumulate" if self.is_ghost else "clip_and_accumulate"

    @property
    def adapts_norm(self) -> bool:
        """Whether Opacus's adaptive clipping chooses the norm, from noised counts."""
        return adapts_norm(self.optimizer)

    @property
    def sum_unit(self) -> int:
        """What `sums` and the noise have been divided by, ahead of the scaling stage."""
        is_averaged = self.is_sharded and self.optimizer.loss_reduction == "mean"
        return self.optimizer.world_size if is_averaged else 1

    def take_in_new(self) -> list[Tensor]:
        """The parameters that have become trainable since the last call. They go last."""
        known = set(map(id, self.parameters))
        new = [parameter for parameter in self.optimizer.params if id(parameter) not in known]
        if new:
            self.parameters = self.parameters + new
        return new

    def held(self, slot: str) -> list[Any]:
        """Each parameter's attribute of this name, such as ``grad``."""
        return [getattr(p, slot, None) if p.requires_grad else None for p in self.parameters]

    def sums(self) -> list[Tensor | None]:
        """The clipped sums so far."""
        # The optimizer for FSDP keeps them apart from the parameters.
        state = getattr(self.optimizer, "grad_state", None)
        if state is None:
            return self.held("summed_grad")
        return [state[p]["summed_grad"] if p.requires_grad else None for p in self.parameters]

    def rows(self) -> int | None:
        """How many per-record gradients wait to be clipped; None if that cannot be seen."""
        passes = self._per_record(0)
        return None if passes is None else sum([len(rows) for rows in passes])

    def only_some_rows_finite(self) -> bool:
        """Whether some records' gradients are finite and others' are not."""
        are_finite: set[bool] = set()
        for rows in self._per_record(-1) or ():
            if torch.is_tensor(rows) and len(rows):
                are_finite.update(rows.reshape(len(rows), -1).isfinite().all(dim=1).tolist())
        return are_finite == {True, False}

    def _per_record(self, place: int) -> list[Tensor] | None:
        """One parameter's per-record gradients or norms, from each backward pass since a step."""
        if self.is_sharded:
            layers = hooked_model(self.hooks).modules() if self.hooks is not None else ()
            norms: Any = (layer.norm_sample for layer in layers if hasattr(layer, "norm_sample"))
            held = next(norms, [None])[0]
        else:
            slot = NORM_SLOT if self.is_ghost else "grad_sample"
            held = getattr(self.optimizer.params[place], slot, None)
        return held if held is None or isinstance(held, list) else [held]

    def kept_norm(self) -> KeptNorm | None:
        """None except under ghost clipping, whose factors show what they leave of each record."""
        if not self.is_ghost or not hasattr(self.hooks, "get_clipping_coef"):
            return None
        hooks = cast(GhostHooks, self.hooks)
        with torch.no_grad():
            norms, has_clipped = ghost_norms(hooks)
            kept = hooks.get_clipping_coef() * norms if has_clipped else norms
        if has_clipped:
            cause = "ghost clipping uses the module's max_grad_norm, and the noise the optimizer's"
        else:
            cause = "ghost clipping needs the loss of the criterion that make_private returns"
        return KeptNorm(kept.max() if len(kept) else kept.sum(), cause)

    def with_room(self, probe: Callable[[], _Result]) -> _Result:
        """Run a probe. If the device is too full, the step's gradients wait on the host."""
        return self._room.run(probe, self.optimizer.params)

    def discard(self) -> None:
        """Free all gradients for good."""
        for parameter in self.optimizer.params:
            vars(parameter).update(emptied_slots(parameter))
            parameter.grad = None


def emptied_slots(parameter: Tensor) -> dict[str, None]:
    """Each attribute in which this parameter holds something of a batch, with None for it."""
    return {slot: None for slot in GRADIENT_SLOTS if hasattr(parameter, slot)}
