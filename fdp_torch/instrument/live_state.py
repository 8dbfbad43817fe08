"""Finding all modules, optimizers and schedulers of a running program, and what they hold.

Each is named as its author knows it: by the variable that holds it, or else by its class.
"""

import weakref
from collections.abc import Callable, Iterator
from typing import TypeGuard, TypeVar

from torch import Tensor, nn
from torch.optim import Optimizer
from torch.optim.lr_scheduler import ReduceLROnPlateau
from torch.utils.weak import WeakIdKeyDictionary

from fdp_torch.instrument.model_state import saved_tensors
from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.variables import variable_names
from fdp_torch.records.vocabulary import Vocabulary
from fdp_torch.runtime.internals.opacus_ import bare_model

_Made = TypeVar("_Made")
# A model's class, the names of its tensors, and whether an optimizer has trained it.
_Kind = tuple[type, tuple[str, ...], bool]
# A federated script has a model and an optimizer for each client and round. To read them all after
# every update would take quadratic time, and keep them all alive. So of models with one
# architecture, only so many of the first and as many of the latest are followed, among the trained
# ones and among the others. The server's model is one of those. A model returns when it is trained.
_MODELS_AT_EACH_END = 4
_LATEST_OPTIMIZERS = 8


class LiveState:
    """Notices each module that is made, copied or loaded, and keeps those that hold tensors.

    Args:
        patches: it notices them until these are undone.
        vocabulary: marks the parts of a name that may be made of a record.
    """

    def __init__(self, patches: Patches, vocabulary: Vocabulary) -> None:
        self._vocabulary = vocabulary
        self._new_modules: list[nn.Module] = []
        self._known_modules = WeakIdKeyDictionary()
        self._model_names = WeakIdKeyDictionary()
        self._models_of_tensors = WeakIdKeyDictionary()
        self._taken_model_names: set[str] = set()
        # Those that are followed, by name, with what they are alike in. The latest are last.
        self._models: dict[str, tuple[nn.Module, _Kind]] = {}
        self._optimizer_names: weakref.WeakKeyDictionary[Optimizer, str]
        self._optimizer_names = weakref.WeakKeyDictionary()
        self._taken_optimizer_names: set[str] = set()
        self._optimizers: dict[Optimizer, str] = {}
        self._has_new_optimizers = False
        self._plateaus: list[ReduceLROnPlateau] = []
        patches.wrap(nn.Module, "__init__", _appending_to(self._new_modules))
        patches.wrap(nn.Module, "__setstate__", _appending_to(self._new_modules))
        patches.wrap(ReduceLROnPlateau, "__init__", _appending_to(self._plateaus))

    def add_module(self, module: nn.Module) -> None:
        """Include a module that may have been made before we began to look."""
        if module not in self._known_modules:
            self._new_modules.append(module)

    def add_optimizer(self, optimizer: Optimizer, wrapper: Optimizer | None = None) -> str:
        """Include an optimizer, and return its name. The program may hold only its ``wrapper``."""
        if optimizer not in self._optimizer_names:
            name = variable_names().get(id(wrapper or optimizer), type(optimizer).__name__)
            self._optimizer_names[optimizer] = _unique(name, self._taken_optimizer_names)
        if self._optimizers.pop(optimizer, None) is None:
            self._has_new_optimizers = True
        self._optimizers[optimizer] = self._optimizer_names[optimizer]
        if len(self._optimizers) > _LATEST_OPTIMIZERS:
            del self._optimizers[next(iter(self._optimizers))]
        return self._optimizers[optimizer]

    def leave_out(self, optimizer: Optimizer) -> None:
        """Stop following the schedulers of an optimizer that is not included."""
        self._plateaus[:] = [each for each in self._plateaus if each.optimizer is not optimizer]

    def tensors(self) -> dict[str, Tensor]:
        """Every parameter and saved buffer that holds values, each under its first name."""
        found: dict[str, Tensor] = {}
        seen: set[int] = set()
        for name, tensor in self._named_tensors():
            has_values = not (nn.parameter.is_lazy(tensor) or tensor.is_meta)
            if has_values and id(tensor) not in seen:
                seen.add(id(tensor))
                found[name] = tensor
        return found

    def settings(self) -> dict[str, list[object]]:
        """The optimizers' numeric settings, such as "the learning rate of adam", as numbers."""
        found: dict[str, list[object]] = {}
        for optimizer, name in self._optimizers.items():
            for number, group in enumerate(optimizer.param_groups):
                owner = f"group {number} of {name}" if number else name
                for key, value in group.items():
                    if key != "params" and _is_numeric(value):
                        setting = "learning rate" if key == "lr" else key
                        found[f"the {setting} of {owner}"] = _as_numbers(value)
        # Its patience may be longer than a short run, so its memory counts as a setting.
        for number, plateau in enumerate(self._plateaus, start=1):
            suffix = f"#{number}" if number > 1 else ""
            best = getattr(plateau, "best", 0)
            found[f"the best value of ReduceLROnPlateau{suffix}"] = _as_numbers(best)
        return found

    def _named_tensors(self) -> Iterator[tuple[str, Tensor]]:
        if self._new_modules or self._has_new_optimizers:
            self._name_new_models()
            self._choose_models()
        for name, (model, _) in self._models.items():
            for key, tensor in saved_tensors(model).items():
                yield f"{name}.{self._vocabulary.path(model, key)}", tensor
        for optimizer, name in self._optimizers.items():
            for number, parameter in enumerate(parameters_of(optimizer)):
                yield f"tensor {number} of {name}", parameter

    def _name_new_models(self) -> None:
        """A model is a module that holds tensors, and is no part of another module."""
        new = [each for each in self._new_modules if each not in self._known_modules]
        self._new_modules.clear()
        if not new:
            return
        parts = {id(part) for module in new for part in module.children()}
        parts |= {id(part) for model, _ in self._models.values() for part in model.modules()}
        models = [each for each in new if id(each) not in parts and saved_tensors(each)]
        names = variable_names() if models else {}
        for model in models:
            if model in self._known_modules:
                continue
            self._known_modules.update((part, None) for part in model.modules())
            bare = bare_model(model)
            name = names.get(id(model)) or names.get(id(bare)) or type(bare).__name__
            # Wrappers come and go, and a model keeps its name under each.
            if bare not in self._model_names:
                self._model_names[bare] = _unique(name, self._taken_model_names)
            for tensor in saved_tensors(bare).values():
                self._models_of_tensors[tensor] = weakref.ref(bare)
            self._follow(model, is_trained=False)

    def _follow(self, model: nn.Module, *, is_trained: bool) -> None:
        bare = bare_model(model)
        name = self._model_names[bare]
        if name in self._models:
            model, _ = self._models[name]
        self._models[name] = model, (type(bare), tuple(saved_tensors(bare)), is_trained)

    def _choose_models(self) -> None:
        """Those that the latest optimizers train, and the first and the latest of each kind."""
        self._has_new_optimizers = False
        in_training = set()
        for optimizer in self._optimizers:
            owners = {self._models_of_tensors.get(each) for each in parameters_of(optimizer)}
            models = [owner() for owner in owners if owner is not None]
            for model in sorted(filter(_is_alive, models), key=self._model_names.__getitem__):
                self._follow(model, is_trained=True)
                in_training.add(self._model_names[model])
        alike: dict[_Kind, list[str]] = {}
        for name, (_, kind) in self._models.items():
            alike.setdefault(kind, []).append(name)
        for names in alike.values():
            for name in set(names[_MODELS_AT_EACH_END:-_MODELS_AT_EACH_END]) - in_training:
                del self._models[name]


def _is_alive(model: nn.Module | None) -> TypeGuard[nn.Module]:
    return model is not None


def parameters_of(optimizer: Optimizer) -> list[Tensor]:
    """Those of all its groups."""
    return [parameter for group in optimizer.param_groups for parameter in group["params"]]


def _appending_to(found: list[_Made]) -> Callable[..., None]:
    """A wrapper for a constructor, which keeps each object that it has made."""

    def around(original: Callable[..., None], made: _Made, *args: object, **kwargs: object) -> None:
        original(made, *args, **kwargs)
        found.append(made)

    return around


def _unique(name: str, taken: set[str]) -> str:
    unique = f"{name}#{len(taken) + 1}" if name in taken else name
    taken.add(unique)
    return unique


def _entries(value: object) -> list[object]:
    return list(value) if isinstance(value, list | tuple) else [value]


def _is_numeric(value: object) -> bool:
    """Whether it is a number, a tensor of one number, or a sequence of those, as ``betas`` is."""
    return all(
        isinstance(entry, int | float) or getattr(entry, "ndim", None) == 0
        for entry in _entries(value)
    )


def _as_numbers(value: object) -> list[object]:
    return [entry.tolist() if hasattr(entry, "tolist") else entry for entry in _entries(value)]
