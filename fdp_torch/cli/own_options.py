"""Checking that every key of a user's own config files takes effect.

Hydra merges whatever a file holds, so a misspelt key would be carried along and never read.
"""

import copy
import difflib
import functools
import re
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field
from importlib import resources
from pathlib import Path
from typing import Any

from hydra.conf import HydraConf
from hydra.types import RunMode
from omegaconf import MISSING, DictConfig, OmegaConf

from fdp_torch.cli.arguments import TARGET_KEYS
from fdp_torch.cli.config_files import ORIGIN, read_config_file
from fdp_torch.errors import InputError
from fdp_torch.storage.earlier_options import flattened

Section = dict[str, Any]
_CONF = Path(str(resources.files("fdp_torch.conf")))
# The key that says which kind of claim, method, mechanism or data a section describes.
_KIND_KEYS = ("kind", "name")


@dataclass(frozen=True)
class OwnOptions:
    """A job's ``config``, and which of its options and groups came from the user's files."""

    config: DictConfig
    origins: dict[str, Path] = field(default_factory=dict)

    def with_origin(self, message: str) -> str:
        """An error's message, with the file of the option that it speaks of."""
        words = set(re.findall(r"\w+", message))
        for name, path in self.origins.items():
            if name.rpartition(".")[2] in words:
                return f"{message} ({name} is set in {path})"
        return message


@dataclass(frozen=True)
class OwnFile:
    """A user's file, whose ``content`` Hydra has put under the keys ``place``."""

    path: Path
    place: tuple[str, ...]
    content: Section

    @property
    def options(self) -> Section:
        """What it sets, nested as in the whole configuration."""
        options = {key: value for key, value in self.content.items() if key != "defaults"}
        for key in reversed(self.place):
            options = {key: options}
        return {key: value for key, value in options.items() if key != "hydra"}

    @property
    def chosen_groups(self) -> list[str]:
        entries = (entry for entry in self.content.get("defaults", ()) if isinstance(entry, dict))
        return [key.split()[-1].lstrip("/") for entry in entries for key in entry]


def _take_own_files(config: Section, place: tuple[str, ...] = ()) -> list[OwnFile]:
    """The files that went into ``config``, which no longer names them afterwards."""
    paths = map(Path, config.pop(ORIGIN, {}).values())
    files = [OwnFile(path, place, read_config_file(path)) for path in paths]
    for key, value in config.items():
        if isinstance(value, dict):
            files += _take_own_files(value, (*place, key))
    return files


def _require_unhidden(folder: Path) -> None:
    """Hydra looks among the built-in files first, and would pass over one of the same name."""
    for built_in in sorted(_CONF.rglob("*.yaml")):
        for suffix in ".yaml", ".yml":
            path = (folder / built_in.relative_to(_CONF)).with_suffix(suffix)
            if path.is_file() and path.read_bytes() != built_in.read_bytes():
                raise InputError(f"{path} is hidden by the built-in file of that name; rename it")


@functools.cache
def _parsed(path: Path) -> Any:
    """A built-in file's content. Each job of a sweep asks for it several times."""
    return OmegaConf.to_container(OmegaConf.load(path))


def _built_in(path: Path) -> Section:
    """A built-in file's options, with those of the files that it builds on."""
    content: Section = copy.deepcopy(_parsed(path))
    content.pop("hydra", None)
    options: Section = {}
    for entry in content.pop("defaults", ()):
        if isinstance(entry, str) and entry != "_self_":
            options |= _built_in(path.with_name(f"{entry}.yaml"))
    return options | content


def _groups(command: str) -> list[str]:
    defaults = _parsed(_CONF / f"{command}.yaml")["defaults"]
    groups = [key for entry in defaults if isinstance(entry, dict) for key in entry]
    return [group for group in groups if group != "experiment"]


def _names_own_code(name: str, section: Any) -> bool:
    return isinstance(section, dict) and section.get(TARGET_KEYS.get(name)) is not None


def _kind_options(group: str, section: Any, blamed: str) -> tuple[Section, Section]:
    """The built-in defaults for this section's kind, and all the options that this kind takes."""
    choices = {path.stem: _built_in(path) for path in sorted((_CONF / group).glob("*.yaml"))}
    if not isinstance(section, dict):
        raise InputError(
            f"{blamed}: {group} must hold indented 'key: value' lines, not {section!r}. To choose "
            f"one of {', '.join(choices)}, list 'override /{group}: NAME' under defaults"
        )
    if section.get("_target_") is not None and group in TARGET_KEYS:
        return {}, {}
    for key in _KIND_KEYS:
        kinds = sorted({choice[key] for choice in choices.values() if key in choice})
        if kinds and section.get(key) not in kinds:
            raise InputError(f"{blamed}: {group}.{key} must be one of {', '.join(kinds)}")
        if kinds:
            choices = {name: each for name, each in choices.items() if each[key] == section[key]}
    known = {key: value for choice in choices.values() for key, value in choice.items()}
    return next(iter(choices.values())), known


def _leaves(
    path: Path, options: Section, known: Section, prefix: str = ""
) -> Iterator[tuple[str, Any]]:
    """The dotted name and the value of each option that a file sets. Refuses any other key."""
    for key, value in options.items():
        name = f"{prefix}{key}"
        if key not in known:
            close = difflib.get_close_matches(str(key), known, n=1)
            hint = f"did you mean {prefix}{close[0]}?" if close else f"try {', '.join(known)}"
            raise InputError(f"{path}: {name!r} is not an option here; {hint}")
        # As text, "false" would count as true.
        if isinstance(known[key], bool) and isinstance(value, str) and "${" not in value:
            raise InputError(f"{path}: {name} must be true or false, without quotes, not {value!r}")
        if known[key] is None and isinstance(value, dict) and value:
            # An argument of the user's own code may hold anything.
            yield from flattened({name: value}).items()
        elif not isinstance(known[key], dict):
            yield name, value
        elif isinstance(value, dict):
            yield from _leaves(path, value, known[key], f"{name}.")
        else:
            raise InputError(f"{path}: {name} must hold indented 'key: value' lines, not {value!r}")


def _value_at(config: Section, name: str) -> Any:
    value: Any = config
    for key in name.split("."):
        value = value.get(key) if isinstance(value, dict) else None
    return value


def _fill_in_defaults(command: str, config: Section, files: list[OwnFile]) -> Section:
    """Add to ``config`` what a file's choice of a kind leaves out. Returns the known options."""
    known = _built_in(_CONF / f"{command}.yaml")
    groups = _groups(command)
    if lacking := [key for key in (*known, *groups) if key not in config]:
        raise InputError(
            f"{files[0].path} lacks {lacking[0]}; begin it with 'defaults: [{command}, _self_]'"
        )
    for group in groups:
        blamed = next((file for file in files[::-1] if group in file.options), files[0])
        defaults, of_kind = _kind_options(group, config[group], str(blamed.path))
        known[group] = known.get(group, {}) | of_kind
        config[group] = defaults | config[group]
    for name, section in config.items():
        if name in known and _names_own_code(name, section):
            known[name] = dict.fromkeys(section)
    return known


def _origins(
    config: Section, files: list[OwnFile], known: Section, overridden: Collection[str]
) -> dict[str, Path]:
    """The file of each option and group that one of them sets. Refuses a key with no effect."""
    settings: dict[str, list[tuple[Path, Any]]] = {}
    for file in files:
        for name, value in _leaves(file.path, file.options, known):
            settings.setdefault(name, []).append((file.path, value))
    origins = {group: file.path for file in files for group in file.chosen_groups}
    for name, candidates in settings.items():
        if name not in overridden and name.partition(".")[0] not in overridden:
            origins[name] = _file_that_took_effect(name, _value_at(config, name), candidates)
    return origins


def _file_that_took_effect(name: str, final: Any, candidates: list[tuple[Path, Any]]) -> Path:
    for path, value in reversed(candidates):
        if value == final:
            return path
    path, value = candidates[-1]
    if value == MISSING:
        raise InputError(f"{path}: {name} needs a value")
    raise InputError(
        f"{path} sets {name}, but a built-in file then sets it to {final!r}; "
        "set it in the file that comes last, with _self_ at the end of its defaults"
    )


def require_known_keys(command: str, config: Section, typed: Collection[str]) -> None:
    """Refuse a key that the command line has added where no code of the user's would get it."""
    known = _built_in(_CONF / f"{command}.yaml")
    groups = _groups(command)
    for key in sorted(typed):
        name, _, inner = key.partition(".")
        if name not in TARGET_KEYS:
            continue
        if name not in (*known, *groups):
            raise InputError(f"unknown option {key}; fdp-{command} --help lists the options")
        if not inner or _names_own_code(name, config.get(name)):
            continue
        options = known[name] if isinstance(known.get(name), dict) else {}
        if name in groups:
            options = options | _kind_options(name, config.get(name), key)[1]
        if inner.partition(".")[0] not in options:
            raise InputError(
                f"{key} cannot be added, since nothing would read it. Further keys are the "
                f"arguments of your own {name}, which {name}.{TARGET_KEYS[name]} names"
            )


def own_options(
    command: str, config: DictConfig, runtime: HydraConf, typed: Collection[str]
) -> OwnOptions:
    """Check the user's files, if there are any. ``typed`` has the keys on the command line."""
    folders = [Path(each.path) for each in runtime.runtime.config_sources if each.schema == "file"]
    for folder in folders:
        _require_unhidden(folder)
    values: Any = OmegaConf.to_container(config, resolve=False)
    if not (files := _take_own_files(values)):
        # In a sweep, the other jobs or the launcher may use the folder.
        if folders and runtime.mode != RunMode.MULTIRUN:
            raise InputError(
                f"no file in {folders[0]} was chosen; add --config-name NAME for NAME.yaml, or "
                "GROUP=NAME for GROUP/NAME.yaml"
            )
        return OwnOptions(config)
    known = _fill_in_defaults(command, values, files)
    # Choosing a file, as in +model=small, overrides nothing that the file sets.
    chosen = {file.place[0] for file in files if file.place}
    overridden = set(typed) - set(_groups(command)) - chosen
    origins = _origins(values, files, known, overridden)
    completed = OmegaConf.create(values)
    # A job on another machine cannot work out the default output_dir for itself.
    OmegaConf.copy_cache(config, completed)
    return OwnOptions(completed, origins)
