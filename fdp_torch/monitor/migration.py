"""Reading a monitor's saved state: one of any version goes in, and the current form comes out.

A state that lacks a key of its own version is refused as damaged, and one that was saved with
other settings is refused with the difference.
"""

import contextlib
import re
from collections.abc import Iterator, Mapping
from typing import Any

from fdp_torch.errors import InputError, require_format, require_same
from fdp_torch.monitor.options import Options
from fdp_torch.results.kinds import STATISTICAL_CHECKS

STATE_VERSION = 4

_CHECKS_OF_VERSION_1 = (
    "noise_scale",
    "noise_mean",
    "noise_depends_on_data",
    "shared_noise",
    "repeated_noise",
    "sampling_rate",
    "not_poisson",
)
_SETTINGS_NEW_IN_VERSION_3 = {"passive": False, "neighbours": "add_remove", "owners": None}
# The keys that each version added. An older state takes them from an audit that has just begun.
_NEW_KEYS = {
    2: (
        "journal.warnings",
        "journal.explained",
        "adapter.wiring",
        "checks.reuse.shared",
        "checks.forward_pass",
        "checks.neighbours",
        "checks.ruined_steps",
    ),
    3: (
        "journal.departures",
        "measurer",
        "setup",
        "whole_run.passed_over",
        "checks.forward_pass.setup",
        "checks.neighbours.setup",
        "checks.noise.since",
    ),
    4: (
        "is_noise_seeded",
        "gap",
        "quantiles",
        "measurer.count",
        "adapter.wiring.overlap",
        "adapter.wiring.weight",
        "checks.sampling.unpaired",
        "checks.processes_alike.totals",
        "checks.record_rates.memory",
        "checks.replayed_batches.memory",
    ),
}
# The first states of version 3 lack these too, and the edition of their tests.
_LATE_IN_VERSION_3 = ("pace", "one_step.waiting", "one_step.least_sigma", "measurer.norms")


class DamagedStateError(InputError):
    """A saved state lacks a key of its version, or holds a value that cannot be ours."""

    def __init__(self, cause: str) -> None:
        super().__init__(f"the monitor's state is damaged: {cause}")


@contextlib.contextmanager
def naming_damage() -> Iterator[None]:
    """Turn what goes wrong while a state is read into a `DamagedStateError`."""
    try:
        yield
    except KeyError as error:
        raise DamagedStateError(f"it lacks the key {error}") from None
    except InputError as error:
        raise DamagedStateError(str(error)) from None
    except (AttributeError, IndexError, RuntimeError, TypeError) as error:
        raise DamagedStateError("a value is of the wrong kind") from error


def resumed_options(saved: dict[str, Any], options: Options, set_up: Mapping[str, Any]) -> Options:
    """The options with which a saved monitor goes on.

    Args:
        options: those of the monitor that loads it. What they leave open is taken from the state.
        set_up: what else the two must share, such as the tensors' shapes.
    """
    require_format("the monitor's state", saved, STATE_VERSION, ("settings", "state"))
    with naming_damage():
        settings = saved["settings"]
        if saved["format_version"] <= 2:
            settings = settings | _SETTINGS_NEW_IN_VERSION_3
        options = options.resumed(settings)
        expected = {**options.to_dict(), **set_up}
        if missing := expected.keys() - settings.keys():
            raise KeyError(min(missing))
    require_same("the saved monitor", settings, expected)
    return options


def current_state(saved: dict[str, Any], start: dict[str, Any]) -> dict[str, Any]:
    """The ``state`` of a saved monitor, in the current version.

    Args:
        start: the state of a new audit with the same settings. It fills in the keys that came
            after the saved version, and no others.
    """
    version = saved["format_version"]
    state = saved["state"]
    if version == 1:
        state = _from_version_1(state, start["budget"])
    if version <= 2:
        state = _from_version_2(state)
    added = [path for later, paths in _NEW_KEYS.items() if later > version for path in paths]
    if version <= 3 and "pace" not in state and "edition" not in state["whole_run"]:
        state = state | {"whole_run": state["whole_run"] | {"edition": 1}}
        added += _LATE_IN_VERSION_3
    for path in added:
        state = _filled(state, start, path.split("."))
    if version <= 3:
        state = state | {"measurer": _measurer_from_version_3(state["measurer"])}
    return state


def _measurer_from_version_3(measurer: dict[str, Any]) -> dict[str, Any]:
    """It left out the parts that a run did not need, which are None from version 4 on."""
    has_draws = "draws" in measurer or "layout" in measurer
    unneeded = ["followers"] if has_draws else ["followers", "draws", "layout"]
    return dict.fromkeys(unneeded) | measurer


def _filled(state: Any, start: Any, path: list[str]) -> Any:
    """``state`` with the value that ``start`` has at ``path``, unless that part is switched off."""
    key, *rest = path
    if start is None or key not in start:
        return state
    if not rest:
        return state | {key: start[key]}
    if key not in state:
        return state
    return state | {key: _filled(state[key], start[key], rest)}


def _from_version_2(state: dict[str, Any]) -> dict[str, Any]:
    """Its findings may quote a record's token. The records that its checks kept are ignored."""

    def without_token(value: Any) -> Any:
        if isinstance(value, dict):
            return {key: without_token(part) for key, part in value.items()}
        if isinstance(value, tuple | list):
            return type(value)(map(without_token, value))
        if isinstance(value, str):
            return re.sub(r"every token set to -?\d+", "every token set to one value", value)
        return value

    return state | {"journal": without_token(state["journal"])}


def _from_version_1(state: dict[str, Any], budget: dict[str, float]) -> dict[str, Any]:
    """Version 1 spent the direct checks' part of ``budget`` on seven checks.

    Those keep their shares, so that the run's level holds, and the later ones get none.
    """
    shares = {name: share for name, share in budget.items() if name not in STATISTICAL_CHECKS}
    checks = {}
    if old := state["checks"]:
        each = sum(budget[name] for name in STATISTICAL_CHECKS) / len(_CHECKS_OF_VERSION_1)
        shares |= dict.fromkeys(_CHECKS_OF_VERSION_1, each)
        checks = {name: old[name] for name in ("noise", "reuse", "sampling", "applied")}
    return {
        **{part: state[part] for part in ("canaries", "scoreboard", "whole_run", "one_step")},
        # What was untested is derived now, from the set-up that goes on.
        "journal": state["journal"] | {"untested": {}},
        "timeline": state["timeline"],
        "budget": shares,
        "checks": checks,
        "steps_seen": dict.fromkeys(checks, state["scoreboard"]["steps"]),
        "failures": {},
        "adapter": {"ledger": state["ledger"]} if state.get("ledger") else {},
    }
