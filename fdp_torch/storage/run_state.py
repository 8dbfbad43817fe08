"""How far a training run has come, and what it was asked to do, from its small JSON files."""

import shlex
import sys
from collections.abc import Collection
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Literal, TypeVar

from fdp_torch.errors import InputError
from fdp_torch.storage.atomic import read_json
from fdp_torch.storage.earlier_options import earlier_defaults, with_values
from fdp_torch.storage.run_settings import (
    changed_settings,
    stored_settings,
    without,
    without_built_in_keys,
)

RUN_FILE = "run.json"
RUN_VERSION = 3
STATUS_FILE = "status.json"
STATUS_VERSION = 1
_STATUS_KEYS = (
    "state",
    "step",
    "cause",
    "command",
    "data",
    "epsilon",
    "audited_epsilon",
    "finding",
)
# A run stores these as it found them, so they cannot be told from a configuration.
_FOUND_AT_THE_START = ("data", "device", "processes", "canary_seed", "layers")

State = Literal["finished", "unfinished", "failed"]
Kind = TypeVar("Kind")


@dataclass(frozen=True, kw_only=True)
class RunState:
    """What is known of a run without its checkpoint. None stands for what its files do not say.

    Attributes:
        state: "finished" once the report is written, whatever its verdict. A run that is training
            or was killed is "unfinished", and one that met an error has "failed".
        step: the step of its last checkpoint.
        cause: why it failed.
        epsilon: what it had spent at that step.
        audited_epsilon: the last bound that it showed while it trained.
        finding: a sentence on its first violation.
        settings: those of run.json; empty if that is damaged.
        command: the line that began it.
        data: the options of the group ``data``, as far as they are known.
    """

    state: State
    step: int | None
    cause: str | None
    epsilon: float | None
    audited_epsilon: float | None
    finding: str | None
    settings: dict[str, Any]
    command: str | None
    data: dict[str, Any]

    @property
    def steps(self) -> int | None:
        """The steps that were planned."""
        return _field(_field(self.settings, "training", dict) or {}, "steps", int)

    @property
    def overrides(self) -> dict[str, str]:
        """The text of each ``key=value`` in the command."""
        return overrides_in(self.command)

    def is_run_of(self, config: dict[str, Any], typed: Collection[str]) -> bool:
        """Whether this is the run that ``config`` asks for, in which ``typed`` were set by hand.

        The data is known by its options here. The run itself checks its hash and its device.
        """
        if not self.settings:
            return False
        config = without_built_in_keys(config, typed)
        config = with_values(config, earlier_defaults(config, self.settings, typed))
        stored = without(self.settings, _FOUND_AT_THE_START)
        current = without(stored_settings(config), _FOUND_AT_THE_START)
        return self._has_data(config["data"]) and not changed_settings(stored, current)

    def _has_data(self, options: dict[str, Any]) -> bool:
        asked = without({"_target_": None} | options, ["download"])
        known = without(self.data, ["download"])
        # Only a status file has this key, and it holds all options.
        if "_target_" in known:
            return known == asked
        texts = {key: "null" if value is None else str(value) for key, value in asked.items()}
        return asked["_target_"] is None and known.items() <= texts.items()


def _field(content: dict[str, Any], key: str, kind: type[Kind]) -> Kind | None:
    value = content.get(key)
    return value if isinstance(value, kind) else None


def _intact(path: Path, version: int, keys: tuple[str, ...]) -> dict[str, Any]:
    """The file's content; empty if it is missing or cannot be read."""
    try:
        return read_json(path, version, keys)
    except (InputError, RecursionError):
        return {}


def overrides_in(command: str | None) -> dict[str, str]:
    """The text of each ``key=value`` in a command line."""
    try:
        words = shlex.split(command or "")
    except ValueError:
        return {}
    pairs = [word.split("=", 1) for word in words if "=" in word and not word.startswith("-")]
    return {key.lstrip("+"): value for key, value in pairs}


def _data_in_report(command: str | None, details: dict[str, Any]) -> dict[str, str]:
    typed = overrides_in(command).items()
    options = {key.removeprefix("data."): text for key, text in typed if key.startswith("data.")}
    if name := _field(details, "data", str):
        options["name"] = name
    return options


def read_run_state(directory: Path, report: dict[str, Any] | None = None) -> RunState | None:
    """The state of the run in ``directory``; None if no training run has begun there.

    Args:
        report: the content of its report.json, if the caller has read that already.
    """
    if not any((directory / name).is_file() for name in (RUN_FILE, STATUS_FILE, "checkpoint.pt")):
        return None
    if report is None:
        report = _intact(directory / "report.json", sys.maxsize, ("verdict",))
    details = _field(report, "details", dict) or {}
    record = _intact(directory / RUN_FILE, RUN_VERSION, ("settings",))
    # A run that has no status file is known by its report alone.
    status = _intact(directory / STATUS_FILE, STATUS_VERSION, _STATUS_KEYS) or {
        "state": "finished",
        "step": details.get("steps"),
        "command": report.get("command"),
    }
    state: State = "unfinished"
    if status["state"] == "failed":
        state = "failed"
    elif status["state"] == "finished" and report:
        state = "finished"
    command = _field(status, "command", str)
    return RunState(
        state=state,
        step=_field(status, "step", int),
        cause=_field(status, "cause", str),
        epsilon=_field(status, "epsilon", float),
        audited_epsilon=_field(status, "audited_epsilon", float),
        finding=_field(status, "finding", str),
        settings=_field(record, "settings", dict) or {},
        command=command,
        data=_field(status, "data", dict) or _data_in_report(command, details),
    )
