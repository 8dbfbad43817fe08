"""Reading the variables of the program that has called us, from the call stack."""

import inspect
import traceback
from collections.abc import Iterator

from torch import nn
from torch.optim import Optimizer

# These say nothing of what they hold.
_BLAND_NAMES = frozenset({"self", "module", "_module", "m", "_", "fn", "original", "owner"})


def program_variables() -> Iterator[tuple[str, object]]:
    """The variables of the running functions but ours and torch's, the outermost first."""
    frames = [frame for frame, _ in traceback.walk_stack(inspect.currentframe())]
    for frame in reversed(frames):
        package = str(frame.f_globals.get("__name__")).partition(".")[0]
        if package not in ("fdp_torch", "torch"):
            yield from list(frame.f_locals.items())


def variable_names() -> dict[int, str]:
    """What the program calls its modules and optimizers, by their ``id``."""
    variables = list(program_variables())
    attributes: list[tuple[str, object]] = []
    for name, value in variables:
        if name == "self":
            attributes += getattr(value, "__dict__", {}).items()
    names: dict[int, str] = {}
    for name, value in variables + attributes:
        # Not isinstance, which would wake a lazy proxy.
        if name not in _BLAND_NAMES and issubclass(type(value), nn.Module | Optimizer):
            names.setdefault(id(value), name)
    return names
