"""Finding the Opacus objects that a user has wired into a framework, and what it is doing."""

import inspect
import traceback
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from opacus import PrivacyEngine
from opacus.accountants import IAccountant
from opacus.optimizers import DPOptimizer
from torch.optim import Optimizer

from fdp_torch.errors import InputError


def running_method(trainer_class: Any, variable: str) -> dict[str, Any] | None:
    """The variables of the nearest running method of a trainer that has this ``variable``.

    Frameworks tell their callbacks less than an audit needs, such as a checkpoint's path.
    """
    for frame, _ in traceback.walk_stack(None):
        is_the_frameworks = frame.f_globals.get("__name__") == trainer_class.__module__
        if is_the_frameworks and {"self", variable} <= frame.f_locals.keys():
            return dict(frame.f_locals)
    return None


def _attributes(owners: Iterable[Any]) -> list[Any]:
    return [value for owner in owners for value in getattr(owner, "__dict__", {}).values()]


def _distinct(values: Iterable[Any], kind: type) -> list[Any]:
    return list({id(value): value for value in values if isinstance(value, kind)}.values())


def find_optimizer(optimizers: Sequence[Any], owners: Sequence[Any]) -> DPOptimizer:
    """The one DP optimizer among the framework's ``optimizers``, or else kept by the ``owners``."""
    for candidates in optimizers, _attributes(owners):
        # The frameworks' wrappers keep the real one as ``optimizer``, and may pose as its class.
        wrappers = _distinct(candidates, Optimizer)
        found = _distinct((getattr(each, "optimizer", each) for each in wrappers), DPOptimizer)
        if len(found) > 1:
            raise InputError(
                f"AuditCallback follows one DP optimizer, but this training has {len(found)}; "
                "call fdp_torch.attach on each instead"
            )
        if found:
            return found[0]
    names = ", ".join(type(getattr(each, "optimizer", each)).__name__ for each in optimizers)
    raise InputError(
        f"the trainer steps {names or 'no optimizer'}, and has no Opacus DPOptimizer to audit; "
        "give it the optimizer that make_private returns"
    )


def find_accountant(optimizer: DPOptimizer, owners: Sequence[Any]) -> IAccountant | None:
    """The accountant whose ε the user reads; None if there is none, or no telling which."""
    kept = _accountants(_attributes(owners))
    hooked = hooked_accountants(optimizer.step_hook)
    if hooked and hooked[0] not in kept:
        # A restored accountant that the hook no longer reaches is the one that gives a wrong ε.
        kept = [accountant for accountant in kept if accountant.history] or hooked
    if len(kept) == 1:
        return kept[0]
    return hooked[0] if hooked else None


def enclosed_in(hook: Any) -> Mapping[str, Any]:
    """The variables that a step hook took with it from the function that made it."""
    return inspect.getclosurevars(hook).nonlocals if inspect.isfunction(hook) else {}


def hooked_accountants(hook: Any) -> list[IAccountant]:
    return _accountants(enclosed_in(hook).values())


def _accountants(values: Iterable[Any]) -> list[IAccountant]:
    opened = (value.accountant if isinstance(value, PrivacyEngine) else value for value in values)
    return _distinct(opened, IAccountant)
