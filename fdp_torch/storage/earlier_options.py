"""Going on with work that was stored before an option was added or a default changed."""

import copy
from collections.abc import Collection, Iterator
from typing import Any

# What each option was in earlier releases: its former default, or for a new option the value that
# does what was done without it. tests/formats/test_options.py fails if one is missing here.
EARLIER_VALUES: dict[str, Any] = {
    "method.name": "apt",
    "training.tf32": True,
    "training.autotune": False,
    "training.compile": False,
    "training.bfloat16": False,
    "records.canaries": 0,
    "records.kind": None,
    "sees": "steps",
    "claim.delta": 0.0,
    "mechanism.replace": True,
    "seed": 0,
    "model._target_": None,
    "data._target_": None,
    "optimizer._target_": None,
    "on_step._target_": None,
}


def _options(group: dict[str, Any], prefix: str = "") -> Iterator[tuple[str, dict[str, Any], str]]:
    """Each option's dotted name, the group that holds it, and its key there."""
    for key, value in group.items():
        if isinstance(value, dict):
            yield from _options(value, f"{prefix}{key}.")
        else:
            yield f"{prefix}{key}", group, key


def flattened(settings: dict[str, Any]) -> dict[str, Any]:
    """Nested settings by their dotted names."""
    return {name: group[key] for name, group, key in _options(settings)}


def _is_typed(name: str, typed: Collection[str]) -> bool:
    # Choosing a group, as in method=betting, sets its name.
    return name in typed or name.removesuffix(".name") in typed


def earlier_defaults(
    current: dict[str, Any], stored: dict[str, Any], typed: Collection[str]
) -> dict[str, Any]:
    """The options, by dotted name, that go back to the value that ``stored`` was made with.

    What the user has ``typed`` stays as it is.
    """
    now, then = flattened(current), flattened(stored)
    return {
        name: value
        for name, value in EARLIER_VALUES.items()
        if now.get(name, value) != value == then.get(name, value) and not _is_typed(name, typed)
    }


def with_values(settings: dict[str, Any], values: dict[str, Any]) -> dict[str, Any]:
    """A copy in which these dotted names have these values."""
    changed = copy.deepcopy(settings)
    for name, group, key in _options(changed):
        group[key] = values.get(name, group[key])
    return changed


def completed(stored: dict[str, Any], current: dict[str, Any], prefix: str = "") -> dict[str, Any]:
    """``stored``, with the options that it is too old to hold, so that it can be compared.

    One that has no earlier value takes the current one, since it cannot have been set otherwise.
    """
    filled = dict(stored)
    for key, value in current.items():
        if isinstance(value, dict) and isinstance(stored.get(key, {}), dict):
            filled[key] = completed(stored.get(key, {}), value, f"{prefix}{key}.")
        elif key not in stored:
            filled[key] = EARLIER_VALUES.get(f"{prefix}{key}", value)
    return filled
