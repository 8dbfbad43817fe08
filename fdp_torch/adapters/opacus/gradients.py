"""Where an Opacus optimizer keeps its gradients, and running its clipping on others."""

import itertools
from collections.abc import Callable
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from fdp_torch.adapters.opacus.parking import Room
from fdp_torch.adapters.opacus.stage_arguments import StageArguments
from fdp_torch.instrument.probing.sandbox import Sandbox

_Result = TypeVar("_Result")
_SLOTS = ("grad_sample", "summed_grad", "_norm_sample")
_ADAPTIVE = ("unclipped_num", "_adjusted_noise_multiplier")
# Opacus has had it since 1.5.
_GHOST_OPTIMIZER = "DPOptimizerFastGradientClipping"


def opacus_hooks(model: nn.Module | None) -> Any:
    """The object whose hooks compute ``model``'s per-record gradients, wrapper or not; or None."""
    for module in model.modules() if model is not None else ():
        for hook in module._forward_hooks.values():
            if hasattr(owner := getattr(hook, "__self__", None), "capture_backprops_hook"):
                return owner
    return None


class Gradients:
    """Reads each parameter that the optimizer has trained since attach. Frozen ones give None.

    Attributes:
        keeps_sums: whether the loop was seen to begin a step with the last step's clipped sums.
        is_ghost: clipping happens in ``backward()``, and the optimizer only adds up the result.
        is_sharded: FSDP has cut each parameter, and averages the processes' sums.
    """

    def __init__(self, optimizer: Any) -> None:
        from opacus import optimizers

        self.optimizer, self.parameters = optimizer, optimizer.params
        self.is_ghost = isinstance(optimizer, getattr(optimizers, _GHOST_OPTIMIZER, ()))
        self.is_sharded = hasattr(self.parameters[0], "placements")
        self.hooks: Any = None
        self.keeps_sums = False
        self.arguments = StageArguments(optimizer)
        self._room = Room()

    @property
    def clip_stage(self) -> str:
        """The optimizer's method that adds a physical batch to the clipped sums."""
        return "accumulate" if self.is_ghost else "clip_and_accumulate"

    @property
    def adapts_norm(self) -> bool:
        """Whether Opacus's adaptive clipping chooses the norm, from noised counts."""
        return any(hasattr(self.optimizer, name) for name in _ADAPTIVE)

    def take_in_new(self) -> list[Tensor]:
        """The parameters that have become trainable since the last call. They go last."""
        known = set(map(id, self.parameters))
        new = [parameter for parameter in self.optimizer.params if id(parameter) not in known]
        self.parameters = [*self.parameters, *new]
        return new

    def held(self, slot: str) -> list[Any]:
        return [getattr(p, slot, None) if p.requires_grad else None for p in self.parameters]

    def sums(self) -> list[Tensor | None]:
        """The clipped sums so far."""
        if not hasattr(self.optimizer, "grad_state"):
            return self.held("summed_grad")
        state = self.optimizer.grad_state
        return [state[p]["summed_grad"] if p.requires_grad else None for p in self.parameters]

    @property
    def sum_unit(self) -> int:
        """What `sums` and the noise have been divided by, ahead of the scaling stage."""
        averaged = self.is_sharded and self.optimizer.loss_reduction == "mean"
        return self.optimizer.world_size if averaged else 1

    def _per_record(self, place: int) -> Any:
        if not self.is_sharded:
            slot = "_norm_sample" if self.is_ghost else "grad_sample"
            return getattr(self.optimizer.params[place], slot, None)
        modules = self.hooks._module.modules() if self.hooks is not None else ()
        return next((m.norm_sample[0] for m in modules if hasattr(m, "norm_sample")), None)

    def rows(self) -> int | None:
        """How many per-record gradients wait to be clipped; None if that cannot be seen."""
        if (held := self._per_record(0)) is None:
            return None
        return sum(map(len, held)) if isinstance(held, list) else len(held)

    def some_rows_spoilt(self) -> bool:
        """Whether some records' gradients are finite and others' are not."""
        held = self._per_record(-1)
        parts = [p for p in (held if isinstance(held, list) else [held]) if torch.is_tensor(p)]
        rows = [p.reshape(len(p), -1).isfinite().all(dim=1).tolist() for p in parts if len(p)]
        return len(set(itertools.chain(*rows))) == 2

    def with_room(self, probe: Callable[[], _Result]) -> _Result:
        """Run a probe. If the device is too full, the step's gradients wait on the host."""
        return self._room.run(probe, self.optimizer.params)

    def drop_rows(self) -> None:
        """In a sandbox: free all gradients but the clipped sums."""
        for parameter in self.optimizer.params:
            parameter.grad = parameter.grad_sample = None

    def discard(self) -> None:
        """Free all gradients for good."""
        for parameter in self.optimizer.params:
            vars(parameter).update({slot: None for slot in _SLOTS if hasattr(parameter, slot)})
            parameter.grad = None

    def empty(self, box: Sandbox, others: list[Tensor], stand_ins: dict[Tensor, Tensor]) -> None:
        """In a sandbox: put ``stand_ins`` in their parameters' places, and drop all gradients."""
        optimizer = self.optimizer
        self.arguments.restore_norm(box)
        if stand_ins:
            groups = [
                group | {"params": [stand_ins.get(p, p) for p in group["params"]]}
                for group in optimizer.param_groups
            ]
            box.replace(optimizer.original_optimizer, param_groups=groups)
        if hasattr(optimizer, "grad_state"):
            box.replace(optimizer, grad_state={p: {"summed_grad": None} for p in optimizer.params})
        for parameter in {id(p): p for p in (*optimizer.params, *others)}.values():
            box.replace(parameter, **{slot: None for slot in _SLOTS if hasattr(parameter, slot)})
            parameter.grad = None

    def end_step(self) -> None:
        """In a sandbox: clear as much as the user's loop does between two steps."""
        if not self.keeps_sums:
            self.optimizer._is_last_step_skipped = False
            self.optimizer.zero_grad()
        self.drop_rows()

    @torch.no_grad()
    def clip(self) -> list[Tensor]:
        """In a sandbox: run the optimizer's own clipping on what is held, and return the sums."""
        parameters = self.optimizer.params
        if not self.is_ghost:
            args, kwargs = self.arguments.for_rows(self.rows() or 0)
            self.optimizer.clip_and_accumulate(*args, **kwargs)
        sums = [getattr(p, "grad" if self.is_ghost else "summed_grad", None) for p in parameters]
        pairs = zip(sums, parameters, strict=True)
        return [
            torch.zeros_like(parameter) if total is None else total for total, parameter in pairs
        ]

    @torch.no_grad()
    def kept_norm(self) -> tuple[Tensor, str] | None:
        """The length of ghost clipping's longest clipped gradient, and why it may be too long."""
        hooks = self.hooks
        if not self.is_ghost or not hasattr(hooks, "get_clipping_coef"):
            return None
        # Opacus stores the norms when they are asked for, as its loss does in order to clip.
        asked = getattr(hooks, "_per_sample_gradient_norms", NotImplemented)
        norms = hooks.get_norm_sample()
        unused = asked is None and hooks._per_sample_gradient_norms is not None
        kept = norms if unused else hooks.get_clipping_coef() * norms
        if unused:
            hooks._per_sample_gradient_norms = None
        return kept.max() if len(kept) else kept.sum(), (
            "ghost clipping needs the loss of the criterion that make_private returns"
            if unused
            else "ghost clipping uses the module's max_grad_norm, and the noise the optimizer's"
        )
