"""Finding a program's DP optimizers as they step, each with its loader, accountant and promise.

`Discovery` wraps Opacus's classes once the program has imported them. Before each step of a DP
optimizer it calls its owner with that optimizer and the `Training` that belongs to it.
"""

import itertools
import threading
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from types import ModuleType
from typing import TYPE_CHECKING, Any

import torch
from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.adapters.opacus.setups import require_recent_opacus
from fdp_torch.adapters.opacus.targets import Target, can_be_promised
from fdp_torch.errors import InputError
from fdp_torch.instrument.loaders import Loader, Loaders, has_records
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.instrument.patches import Around, Patches
from fdp_torch.instrument.probing.sandbox import in_sandbox
from fdp_torch.results.findings import summarise
from fdp_torch.runtime.imports import without_collections
from fdp_torch.watch.stated import Listener, Stated

if TYPE_CHECKING:
    from opacus.accountants import IAccountant
    from opacus.optimizers import DPOptimizer


@dataclass(eq=False)
class Training:
    """What belongs to one DP optimizer.

    Attributes:
        finder: finds its model.
        number: its place among the program's, by their first steps; None until it has made one.
        loader: the one that feeds its steps, if any does.
        accountant: the one in its step hook, if it has one.
        stated: what the program has stated for it, which may outlive it.
    """

    finder: ModelFinder
    number: int | None = None
    loader: Loader | None = None
    accountant: "IAccountant | None" = None
    stated: Stated = field(default_factory=Stated)

    @property
    def promise(self) -> Target | None:
        """The (ε, δ) that its noise was calibrated for."""
        return self.stated.target


class _Stepping(threading.local):
    """The ids of the optimizers whose step is under way in this thread."""

    def __init__(self) -> None:
        self.ids: set[int] = set()


class Discovery:
    """Programs copy ``make_private`` and skip ``DPOptimizer.__init__``, so only the step is sure.

    Args:
        patches: undoes the wrapping.
        before_step: is called whenever a DP optimizer is about to step.
        on_error: is given each error of ours, in words. None reaches the program.

    Attributes:
        loaders: the program's data loaders.
        promises: what the program states about its privacy.
        has_opacus: whether the program has imported Opacus.
    """

    def __init__(
        self,
        patches: Patches,
        before_step: Callable[["DPOptimizer", Training], object],
        on_error: Callable[[str], object],
    ) -> None:
        self._patches = patches
        self._before_step = before_step
        self._on_error = on_error
        self.loaders = Loaders(patches)
        self.promises = Listener(patches, self.guarded)
        self.has_opacus = False
        self._trainings = WeakIdKeyDictionary()
        self._numbers = itertools.count()
        self._stepping = _Stepping()
        patches.after_import("opacus", lambda opacus: self.guarded(self._wrap_opacus, opacus))
        patches.callback(self._stop_finders)

    def guarded(self, work: Callable[..., object], *arguments: object) -> None:
        """Do some of the audit's work inside the program, where it must never raise."""
        try:
            work(*arguments)
        except SystemExit:
            raise
        except InputError as error:
            self._on_error(str(error))
        except Exception as error:
            self._on_error(f"the audit failed ({summarise(error)})")

    def _stop_finders(self) -> None:
        for training in self._trainings.values():
            training.finder.stop()

    def _wrap_opacus(self, opacus: ModuleType) -> None:
        self.has_opacus = True
        require_recent_opacus()
        from opacus.optimizers import DPOptimizer

        # A compiled step must call us, not trace us. This imports the compiler.
        with without_collections():
            self._uncompiled_notice = torch.compiler.disable(self._notice_step)
        wrap = self._patches.wrap_in_family
        wrap(DPOptimizer, "__init__", self._after(self._note_optimizer))
        wrap(DPOptimizer, "attach_step_hook", self._after(self._note_accountant))
        for name in "step", "pre_step":
            wrap(DPOptimizer, name, self._step)
        for name in "make_private", "make_private_with_epsilon":
            wrap(opacus.PrivacyEngine, name, self._after(self._note_private_parts))

    def _after(self, note: Callable[..., object]) -> Around:
        """A wrapper that calls a method, and then ``note(its object, result, keywords)``."""

        def around(
            original: Callable[..., object], owner: object, *args: object, **kwargs: object
        ) -> object:
            result = original(owner, *args, **kwargs)
            self.guarded(note, owner, result, kwargs)
            return result

        return around

    def _of(self, optimizer: "DPOptimizer") -> Training:
        if optimizer not in self._trainings:
            finder = ModelFinder(optimizer.params)
            self._trainings[optimizer] = Training(finder)
            finder.listen()
        return self._trainings[optimizer]

    def _note_optimizer(
        self, optimizer: "DPOptimizer", _: object, options: Mapping[str, object]
    ) -> None:
        # As it was given, since adaptive clipping raises the optimizer's own.
        self._note_noise(optimizer, options.get("noise_multiplier"))

    def _note_noise(self, optimizer: "DPOptimizer", sigma: object) -> None:
        stated = self._of(optimizer).stated
        stated.target = self.promises.targets.of(sigma) or stated.target

    def _note_accountant(self, optimizer: "DPOptimizer", *_: object) -> None:
        # Imported here, since it imports Opacus.
        from fdp_torch.integrations.discovery import hooked_accountants

        # One whose hook is overwritten later stays the one whose ε the program reads.
        if accountants := hooked_accountants(optimizer.step_hook):
            training = self._of(optimizer)
            training.accountant = accountants[0]
            training.stated.accountant = self.promises.token_of(accountants[0])

    def _note_private_parts(
        self, _engine: object, returned: object, options: Mapping[str, Any]
    ) -> None:
        """After ``make_private``, which returns more or fewer parts by its mode and version."""
        parts = returned if isinstance(returned, tuple | list) else [returned]
        for optimizer in (part for part in parts if hasattr(part, "original_optimizer")):
            training = self._of(optimizer)
            training.loader = next(filter(has_records, parts), training.loader)
            epsilon = options.get("target_epsilon")
            delta = options.get("target_delta")
            if epsilon and delta and can_be_promised(epsilon, delta):
                training.stated.target = Target(float(epsilon), float(delta))

    def _step(
        self,
        original: Callable[..., object],
        optimizer: "DPOptimizer",
        *args: object,
        **kwargs: object,
    ) -> object:
        stepping = self._stepping.ids
        # Lightning's and accelerate's wrappers may pose as the optimizer that they wrap.
        is_wrapper = "original_optimizer" not in vars(optimizer)
        if is_wrapper or id(optimizer) in stepping:
            return original(optimizer, *args, **kwargs)
        self.guarded(self._uncompiled_notice, optimizer)
        stepping.add(id(optimizer))
        try:
            return original(optimizer, *args, **kwargs)
        finally:
            stepping.discard(id(optimizer))

    def _notice_step(self, optimizer: "DPOptimizer") -> None:
        if in_sandbox():
            return
        training = self._of(optimizer)
        if training.number is None:
            training.number = next(self._numbers)
            self._note_accountant(optimizer)
            self._note_noise(optimizer, getattr(optimizer, "noise_multiplier", None))
        training.loader = self.loaders.feeder(training.loader)
        self._before_step(optimizer, training)
