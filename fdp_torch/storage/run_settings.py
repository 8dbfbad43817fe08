"""Which options of ``fdp-train`` make a run what it is, and which may change while it goes on."""

import copy
from collections.abc import Collection
from typing import Any

from fdp_torch.errors import differences
from fdp_torch.storage.earlier_options import completed

# The groups that take a ``_target_``, each with the keys that describe its built-in choice.
BUILT_IN_KEYS = {
    "model": ("depth", "width", "groups", "base"),
    "data": ("name", "path", "download", "per_class", "classes"),
    "optimizer": (),
    "on_step": (),
}
# These say how a step is computed. They are stored, so that a run keeps its earlier defaults.
_SPEED = tuple(
    f"training.{key}" for key in ("physical_batch_size", "compile", "fast", "tf32", "autotune")
)
_NOT_STORED = (
    "output_dir",
    "checkpoint_seconds",
    "tensorboard",
    "on_step",
    "audit.stop_on_violation",
)


def may_change(name: str) -> bool:
    """Whether a run may go on with another value of the option of this dotted name."""
    name = name.lstrip("+~")
    return name in _SPEED + _NOT_STORED or name.partition(".")[0] in _NOT_STORED


def without(settings: dict[str, Any], names: Collection[str]) -> dict[str, Any]:
    """A copy that lacks these options, each a key or ``group.key``."""
    rest = copy.deepcopy(settings)
    for name in names:
        group, _, key = name.rpartition(".")
        holder = rest.get(group) if group else rest
        if isinstance(holder, dict):
            holder.pop(key, None)
    return rest


def has_target(config: dict[str, Any], group: str) -> bool:
    """Whether the user's own code takes the place of this group's built-in choice."""
    options = config.get(group)
    return isinstance(options, dict) and options.get("_target_") is not None


def without_built_in_keys(config: dict[str, Any], typed: Collection[str]) -> dict[str, Any]:
    """Leave out the built-in keys of each group with a ``_target_``, unless they were ``typed``."""
    groups = [group for group in BUILT_IN_KEYS if has_target(config, group)]
    names = {f"{group}.{key}" for group in groups for key in BUILT_IN_KEYS[group]}
    return without(config, names.difference(typed))


def stored_settings(config: dict[str, Any], **facts: Any) -> dict[str, Any]:
    """What a run records of its configuration. ``facts`` replace the options of their names."""
    return without(config | facts, _NOT_STORED)


def changed_settings(stored: dict[str, Any], current: dict[str, Any]) -> list[str]:
    """What makes ``current`` another run than ``stored``, in words; empty if nothing does."""
    # A target's argument that is not stored was not given. It is no option of a later release.
    own = {group: stored[group] for group in BUILT_IN_KEYS if has_target(stored, group)}
    return differences(without(completed(stored, current) | own, _SPEED), without(current, _SPEED))
