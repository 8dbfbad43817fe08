"""Finding the Opacus optimizer and accountant that a user has wired into a framework.

A framework hands its callbacks neither. They are looked for among its optimizers, in the
optimizer's step hook, and among the attributes of some ``owners``, such as the user's module.
"""

from collections.abc import Iterable, Sequence
from typing import TypeVar

from opacus import PrivacyEngine
from opacus.accountants import IAccountant
from opacus.optimizers import DPOptimizer
from torch.optim import Optimizer

from fdp_torch.errors import InputError
from fdp_torch.runtime.internals.opacus_ import enclosed_in

_Kind = TypeVar("_Kind")


def find_optimizer(optimizers: Sequence[object], owners: Sequence[object]) -> DPOptimizer:
    """The one DP optimizer among the framework's ``optimizers``, or else kept by the ``owners``."""
    for candidates in optimizers, _attributes(owners):
        found = _distinct(map(_unwrapped, _distinct(candidates, Optimizer)), DPOptimizer)
        if len(found) > 1:
            raise InputError(
                f"AuditCallback follows one DP optimizer, but this training has {len(found)}; "
                "call fdp_torch.attach on each instead"
            )
        if found:
            return found[0]
    names = ", ".join(type(_unwrapped(each)).__name__ for each in optimizers)
    raise InputError(
        f"the trainer steps {names or 'no optimizer'}, and has no Opacus DPOptimizer to audit; "
        "give it the optimizer that make_private returns"
    )


def find_accountant(optimizer: DPOptimizer, owners: Sequence[object]) -> IAccountant | None:
    """The accountant whose ε the user reads; None if there is none, or no telling which."""
    kept = _accountants(_attributes(owners))
    hooked = hooked_accountants(optimizer.step_hook)
    if hooked and hooked[0] not in kept:
        # A restored accountant that the hook no longer reaches is the one that gives a wrong ε.
        kept = [accountant for accountant in kept if accountant.history] or hooked
    if len(kept) == 1:
        return kept[0]
    return hooked[0] if hooked else None


def hooked_accountants(hook: object) -> list[IAccountant]:
    """Those that an optimizer's step hook refers to."""
    return _accountants(enclosed_in(hook).values())


def _accountants(values: Iterable[object]) -> list[IAccountant]:
    opened = (value.accountant if isinstance(value, PrivacyEngine) else value for value in values)
    return _distinct(opened, IAccountant)


def _unwrapped(optimizer: object) -> object:
    """The frameworks' wrappers keep the real one as ``optimizer``, and may pose as its class."""
    return getattr(optimizer, "optimizer", optimizer)


def _attributes(owners: Iterable[object]) -> list[object]:
    return [value for owner in owners for value in getattr(owner, "__dict__", {}).values()]


def _distinct(values: Iterable[object], kind: type[_Kind]) -> list[_Kind]:
    """Each of this ``kind`` once."""
    return list({id(value): value for value in values if isinstance(value, kind)}.values())
