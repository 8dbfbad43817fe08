"""Finding a program's DP optimizers as they step, each with its loader, accountant and promise."""

import itertools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from types import ModuleType
from typing import Any

from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.adapters.opacus.setups import require_recent_opacus
from fdp_torch.errors import InputError
from fdp_torch.instrument.loaders import Loaders, has_records
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.results.findings import summarise


@dataclass(eq=False)
class Training:
    """What belongs to one DP optimizer.

    Attributes:
        number: its place among the program's, by their first steps; None until it has made one.
        promise: the (ε, δ) that ``make_private_with_epsilon`` was given.
    """

    finder: ModelFinder
    number: int | None = None
    loader: Any = None
    accountant: Any = None
    promise: tuple[float, float] | None = None


class Discovery:
    """Calls ``before_step(optimizer, training)`` whenever a DP optimizer is about to step.

    Programs copy ``make_private`` and skip ``DPOptimizer.__init__``, so only the step is relied
    on. An error of ours goes to ``on_obstacle``, and never to the program.
    """

    def __init__(
        self,
        patches: Patches,
        before_step: Callable[[Any, Training], Any],
        on_obstacle: Callable[[str], Any],
    ) -> None:
        self._patches, self._before_step, self._on_obstacle = patches, before_step, on_obstacle
        self.loaders, self.has_opacus = Loaders(patches), False
        self._trainings = WeakIdKeyDictionary()
        self._numbers, self._thread = itertools.count(), threading.local()
        patches.after_import("opacus", lambda opacus: self.guarded(self._patch, opacus))
        patches.callback(lambda: [each.finder.stop() for each in self._trainings.values()])

    def guarded(self, work: Callable[..., Any], *arguments: Any) -> None:
        try:
            work(*arguments)
        except InputError as error:
            self._on_obstacle(str(error))
        except Exception as error:
            self._on_obstacle(f"the audit failed ({summarise(error)})")

    def _patch(self, opacus: ModuleType) -> None:
        self.has_opacus = True
        require_recent_opacus()
        import torch._dynamo
        from opacus.optimizers import DPOptimizer

        wrap = self._patches.wrap_in_family
        # A compiled step must call us, not trace us.
        self._notice = torch.compiler.disable(self._notice_step)
        wrap(DPOptimizer, "__init__", self._after(lambda optimizer, *_: self._of(optimizer)))
        wrap(DPOptimizer, "attach_step_hook", self._after(self._note_hook))
        for name in "step", "pre_step":
            wrap(DPOptimizer, name, self._step)
        for name in "make_private", "make_private_with_epsilon":
            wrap(opacus.PrivacyEngine, name, self._after(self._note_parts))

    def _after(self, note: Callable[[Any, Any, dict[str, Any]], Any]) -> Callable[..., Any]:
        def around(original: Any, owner: Any, *args: Any, **kwargs: Any) -> Any:
            result = original(owner, *args, **kwargs)
            self.guarded(note, owner, result, kwargs)
            return result

        return around

    def _of(self, optimizer: Any) -> Training:
        if optimizer not in self._trainings:
            self._trainings[optimizer] = Training(finder := ModelFinder(optimizer.params))
            finder.listen()
        return self._trainings[optimizer]

    def _note_hook(self, optimizer: Any, *_: Any) -> None:
        from fdp_torch.integrations.discovery import hooked_accountants

        # One whose hook is overwritten later stays the one whose ε the program reads.
        for accountant in hooked_accountants(optimizer.step_hook)[:1]:
            self._of(optimizer).accountant = accountant

    def _note_parts(self, _engine: Any, parts: Any, options: dict[str, Any]) -> None:
        parts = parts if isinstance(parts, tuple | list) else [parts]
        for optimizer in (part for part in parts if hasattr(part, "original_optimizer")):
            training = self._of(optimizer)
            training.loader = next(filter(has_records, parts), training.loader)
            if options.get("target_epsilon") and options.get("target_delta"):
                training.promise = float(options["target_epsilon"]), float(options["target_delta"])

    def _step(self, original: Any, optimizer: Any, *args: Any, **kwargs: Any) -> Any:
        stepping = vars(self._thread).setdefault("stepping", set())
        # Lightning's and accelerate's wrappers may pose as the optimizer that they wrap.
        if id(optimizer) in stepping or "original_optimizer" not in vars(optimizer):
            return original(optimizer, *args, **kwargs)
        self.guarded(self._notice, optimizer)
        stepping.add(id(optimizer))
        try:
            return original(optimizer, *args, **kwargs)
        finally:
            stepping.discard(id(optimizer))

    def _notice_step(self, optimizer: Any) -> None:
        if in_sandbox():
            return
        training = self._of(optimizer)
        if training.number is None:
            training.number = next(self._numbers)
            self._note_hook(optimizer)
        training.loader = self.loaders.feeder(training.loader)
        self._before_step(optimizer, training)
