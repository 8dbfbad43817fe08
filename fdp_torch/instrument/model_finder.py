"""Finding the torch model behind an optimizer, and recording one of its forward passes.

An optimizer knows only its parameters. So a hook on all modules waits for the first one that runs
any of them. A hook on that model then takes the inputs and outputs of one pass that trains.
"""

import contextlib
import weakref
from collections.abc import Callable, Sequence

import torch
from torch import Tensor, nn
from torch.nn.modules.module import register_module_forward_pre_hook

from fdp_torch.instrument.model_state import ModelState, plain_name
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.instrument.recorded_pass import RecordedPass
from fdp_torch.instrument.tensors import is_sharded
from fdp_torch.runtime.internals.torch_ import in_function_transform, without_transforms

# A hook on all modules slows every pass down, so it stays for a few updates at most.
_UPDATES_LISTENED = 5
# A pass can be replayed on other rows if it has two. With three, no better one is waited for.
_LEAST_ROWS = 2
_ENOUGH_ROWS = 3


class ModelFinder:
    """Call `listen`, and then `note_update` after each update.

    A hook stays on the model for one pass only, since it would be pickled with it.

    Attributes:
        model: the first module that was seen to run the ``parameters``.
        recorded: a recent pass on two records or more.
    """

    def __init__(self, parameters: Sequence[Tensor]) -> None:
        self.model: nn.Module | None = None
        self.recorded: RecordedPass | None = None
        self._wanted = set(map(id, parameters))
        self._parameters = [weakref.ref(parameter) for parameter in parameters]
        self._modules: list[nn.Module] = []
        self._pass_of_this_step: RecordedPass | None = None
        # The model before its first pass, kept only if that pass changes it.
        self._start: ModelState | None = None
        self._updates_left = 0
        self._hooks = contextlib.ExitStack()
        weakref.finalize(self, self._hooks.close)

    def listen(self) -> None:
        """Record the next pass that trains."""
        self._updates_left = _UPDATES_LISTENED
        self._hook_all_modules()

    def stop(self) -> None:
        """Remove any hook."""
        self._updates_left = 0
        self._hooks.close()

    def note_update(self, rows: int | None, *, batch_first: bool) -> None:
        """Take the pass of this step, whose first batch became so many ``rows`` of gradients."""
        if not self._updates_left:
            return
        self._updates_left -= 1
        latest = self._pass_of_this_step
        self._pass_of_this_step = None
        kept_rows = 0
        if latest is not None:
            latest.keep_first_rows(rows, batch_first=batch_first)
            kept_rows = latest.rows
        if kept_rows >= _LEAST_ROWS:
            self.recorded = latest
        if self._updates_left and kept_rows < _ENOUGH_ROWS:
            self._hook_all_modules()
        else:
            self._start = None
            self.stop()

    def modes(self) -> tuple[bool, ...]:
        """Which of the model's modules are in training mode."""
        return tuple([module.training for module in self._modules])

    def names(self) -> dict[Tensor, str]:
        """The name of each of the model's parameters."""
        if self.model is None:
            return {}
        return {parameter: plain_name(name) for name, parameter in self.model.named_parameters()}

    def _hook_all_modules(self) -> None:
        self._hooks.close()
        hook = self._as_hook(ModelFinder._before_pass)
        self._hooks.callback(register_module_forward_pre_hook(hook).remove)

    def _as_hook(self, method: Callable[..., None]) -> Callable[..., None]:
        """A hook that does not keep this finder alive."""
        reference = weakref.ref(self)

        @torch.compiler.disable
        def hook(*arguments: object) -> None:
            finder = reference()
            if finder is not None and not in_sandbox():
                # The training must not pay for a model that cannot be recorded.
                with contextlib.suppress(Exception):
                    method(finder, *arguments)

        return hook

    def _before_pass(self, module: nn.Module, _inputs: object) -> None:
        if in_function_transform():
            # Such a pass has stand-ins for its parameters and inputs, so it cannot be recorded.
            if self.model is None and self._runs_on_stand_ins(module):
                self.model = module
                self._modules = list(module.modules())
            return
        if self.model is None and not self._wanted.isdisjoint(map(id, module.parameters())):
            self.model = module
            self._modules = list(module.modules())
            # A layer may set itself from the first batch alone.
            if not any(map(is_sharded, module.parameters())):
                self._start = ModelState(module, restorable=True)
        if module is self.model and torch.is_grad_enabled():
            self._hooks.close()
            hook = self._as_hook(ModelFinder._after_pass)
            self._hooks.callback(module.register_forward_hook(hook, with_kwargs=True).remove)

    def _runs_on_stand_ins(self, module: nn.Module) -> bool:
        """``functional_call`` puts in the parameters themselves, or views of their memory."""
        alive = (reference() for reference in self._parameters)
        wanted = {parameter.data_ptr() for parameter in alive if parameter is not None}
        return any(without_transforms(each).data_ptr() in wanted for each in module.parameters())

    def _after_pass(
        self,
        module: nn.Module,
        args: tuple[object, ...],
        kwargs: dict[str, object],
        outputs: object,
    ) -> None:
        self._hooks.close()
        if self._start is not None and not self._start.changes():
            self._start = None
        self._pass_of_this_step = RecordedPass(module, (args, kwargs), outputs, self._start)
