"""All that a program's modules and optimizers hold, under the names that its author knows."""

import sys
from collections.abc import Iterator
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim.lr_scheduler import ReduceLROnPlateau

from fdp_torch.instrument.model_state import saved_tensors
from fdp_torch.instrument.patches import Patches
from fdp_torch.records.vocabulary import Vocabulary
from fdp_torch.watch.twins.trace import Role, Value, of_numbers, of_plain

# These say nothing of what they hold.
_BLAND = {"self", "module", "_module", "m", "_", "fn", "original", "owner"}


def program_variables() -> Iterator[tuple[str, Any]]:
    """The variables of the running functions but ours and torch's, the outermost first."""
    frames, frame = [], sys._getframe().f_back
    while frame is not None:
        if str(frame.f_globals.get("__name__")).partition(".")[0] not in ("fdp_torch", "torch"):
            frames.append(frame)
        frame = frame.f_back
    for frame in reversed(frames):
        yield from list(frame.f_locals.items())


def _known_names() -> dict[int, str]:
    names: dict[int, str] = {}
    variables = list(program_variables())
    held = [
        vars(value).items()
        for name, value in variables
        if name == "self" and hasattr(value, "__dict__")
    ]
    for name, value in (*variables, *(item for items in held for item in items)):
        if name not in _BLAND and issubclass(type(value), nn.Module | torch.optim.Optimizer):
            names.setdefault(id(value), name)
    return names


def _is_setting(value: Any) -> bool:
    values = value if isinstance(value, list | tuple) else [value]
    return all(isinstance(each, int | float) or getattr(each, "ndim", 1) == 0 for each in values)


def _of_setting(value: Any) -> Value:
    values = value if isinstance(value, list | tuple) else [value]
    return of_plain([each.tolist() if hasattr(each, "tolist") else each for each in values])


class LiveState:
    """Hears of each module that is made or copied, and keeps those that hold tensors.

    Attributes:
        roles: what each name stands for.
    """

    def __init__(self, patches: Patches, vocabulary: Vocabulary) -> None:
        self._vocabulary = vocabulary
        self._fresh: list[nn.Module] = []
        self._roots: dict[str, nn.Module] = {}
        self._known: dict[int, nn.Module] = {}
        self._optimizers: dict[str, Any] = {}
        self._plateaus: list[Any] = []
        self._trained: dict[int, Role] = {}
        self.roles: dict[str, Role] = {}
        self.tensors: dict[int, Tensor] = {}
        for name in "__init__", "__setstate__":
            patches.wrap(nn.Module, name, self._noting(self._fresh))
        patches.wrap(ReduceLROnPlateau, "__init__", self._noting(self._plateaus))

    @staticmethod
    def _noting(found: list[Any]) -> Any:
        def around(original: Any, made: Any, *args: Any, **kwargs: Any) -> None:
            original(made, *args, **kwargs)
            found.append(made)

        return around

    def add_module(self, module: nn.Module) -> None:
        """One that is older than the run."""
        self._fresh.append(module)

    def add_optimizer(self, optimizer: Any, role: Role, known_as: Any = None) -> str:
        """Say that its parameters have this ``role``, and get its name."""
        for group in optimizer.param_groups:
            self._trained |= dict.fromkeys(map(id, group["params"]), role)
        for name, each in self._optimizers.items():
            if each is optimizer:
                return name
        name = _known_names().get(id(known_as or optimizer), type(optimizer).__name__)
        return self._enter(self._optimizers, name, optimizer)

    @staticmethod
    def _enter(table: dict[str, Any], name: str, value: Any) -> str:
        table[name := name if name not in table else f"{name}#{len(table) + 1}"] = value
        return name

    def _name_new_modules(self) -> None:
        fresh = [each for each in self._fresh if id(each) not in self._known]
        self._fresh.clear()
        inner = {id(part) for each in fresh for part in each.children()}
        inner |= {id(part) for root in self._roots.values() for part in root.modules()}
        roots = [each for each in fresh if id(each) not in inner and saved_tensors(each)]
        names = _known_names() if roots else {}
        for root in roots:
            if id(root) not in self._known:
                self._known |= {id(part): part for part in root.modules()}
                bare = getattr(root, "_module", root)
                name = names.get(id(root)) or names.get(id(bare)) or type(bare).__name__
                self._enter(self._roots, name, root)

    def _named_tensors(self) -> Iterator[tuple[str, Tensor]]:
        self._name_new_modules()
        for root_name, root in self._roots.items():
            for key, tensor in saved_tensors(root).items():
                yield f"{root_name}.{self._vocabulary.path(root, key)}", tensor
        for name, optimizer in self._optimizers.items():
            tensors = (p for group in optimizer.param_groups for p in group["params"])
            yield from ((f"tensor {k} of {name}", p) for k, p in enumerate(tensors))

    def values(self, *, sampled: bool = False) -> dict[str, Value]:
        found: dict[str, Value] = {}
        self.tensors = {}
        for name, tensor in self._named_tensors():
            if id(tensor) in self.tensors or nn.parameter.is_lazy(tensor) or tensor.is_meta:
                continue
            self.tensors[id(tensor)] = tensor
            found[name] = of_numbers(tensor, sampled=sampled)
            found[f"the shape of {name}"] = of_plain(tensor.shape)
            self.roles[name] = self._trained.get(id(tensor), Role.STATE)
            self.roles[f"the shape of {name}"] = Role.STATE
        settings = dict(self._settings())
        self.roles |= dict.fromkeys(settings, Role.SCHEDULE)
        return found | settings

    def _settings(self) -> Iterator[tuple[str, Value]]:
        for name, optimizer in self._optimizers.items():
            for number, group in enumerate(optimizer.param_groups):
                owner = f"group {number} of {name}" if number else name
                for key, value in group.items():
                    if key != "params" and _is_setting(value):
                        what = "learning rate" if key == "lr" else key
                        yield f"the {what} of {owner}", _of_setting(value)
        # Its patience may be longer than a twin run, so its memory is compared too.
        for number, plateau in enumerate(self._plateaus):
            name = "the best value of ReduceLROnPlateau" + f"#{number + 1}" * bool(number)
            yield name, _of_setting(vars(plateau).get("best", 0))
