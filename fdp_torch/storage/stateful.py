"""Saving the monitor's parts as values that ``torch.load(weights_only=True)`` accepts."""

import copy
from typing import Any

import numpy as np
import torch


class Stateful:
    """Saves and restores the attributes that a subclass lists in ``_saved``.

    An entry is an attribute's name, which without its leading underscore is also the stored key,
    or a pair of the attribute's name and the stored key. The keys are a file format, so an
    attribute that is renamed becomes a pair that keeps its key.
    """

    _saved: tuple[str | tuple[str, str], ...] = ()

    def saved_state(self) -> dict[str, Any]:
        return {key: pack(getattr(self, name)) for name, key in self._names_and_keys()}

    def _names_and_keys(self) -> list[tuple[str, str]]:
        return [
            (entry, entry.lstrip("_")) if isinstance(entry, str) else entry for entry in self._saved
        ]

    def restore(self, state: dict[str, Any]) -> None:
        """Raises a KeyError if ``state`` lacks a key. An older state must be migrated first."""
        for name, key in self._names_and_keys():
            current = getattr(self, name)
            saved = state[key]
            if isinstance(current, Stateful):
                current.restore(saved)
            elif isinstance(current, torch.Generator):
                current.set_state(saved.cpu())
            elif isinstance(current, np.ndarray):
                setattr(self, name, saved.cpu().numpy().copy())
            elif isinstance(current, torch.Tensor):
                setattr(self, name, saved.to(current.device, copy=True))
            else:
                setattr(self, name, copy.deepcopy(saved))


def pack(value: Any) -> Any:
    if isinstance(value, Stateful):
        return value.saved_state()
    if isinstance(value, torch.Generator):
        return value.get_state()
    if isinstance(value, np.ndarray):
        return torch.from_numpy(value.copy())
    if isinstance(value, torch.Tensor):
        return value.to("cpu", copy=True)
    return copy.deepcopy(value)
