"""Making Hydra's command line forgiving: paths need no quoting, and errors name their cause."""

import difflib
import hashlib
import itertools
import os
import re
from collections.abc import Iterator
from importlib import resources
from pathlib import Path
from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.override_parser.overrides_parser import OverridesParser
from hydra.core.override_parser.types import Quote, QuotedString
from hydra.errors import MissingConfigException, OverrideParseException
from omegaconf import OmegaConf
from omegaconf.errors import GrammarParseError, InterpolationResolutionError, MissingMandatoryValue

from fdp_torch.cli.config_files import find_config_file, read_config_file
from fdp_torch.errors import InputError
from fdp_torch.storage.run_settings import may_change

_PATHS = {"in_scores", "out_scores", "scores", "labels", "run", "output_dir", "data.path", "merge"}
# Sections that can name code of the user's own, each with the key that does. The section's further
# keys are then the arguments of that code.
TARGET_KEYS = {
    "model": "_target_",
    "data": "_target_",
    "optimizer": "_target_",
    "on_step": "_target_",
    "classifier": "_target_",
    "mechanism": "target",
}
_SWEEP_FLAGS = {"-m", "--multirun", "hydra.mode=MULTIRUN"}
_NOT_A_NAME = r"[-+.\d][-+.\de]*|true|false|null|"
_HELP_FLAGS = ({"-h"}, {"--help"})
_FOLDER_FLAGS = ("--config-dir", "-cd", "--config-path", "-cp")
_NAME_FLAGS = ("--config-name", "-cn")
_FLAGS_WITH_VALUE = ("--cfg", "-c", "--package", "-p", "--info", "-i", "--experimental-rerun")
_SHOWING_FLAGS = ("--cfg", "-c", "--info", "-i", "--help", "-h", "--shell-completion", "-sc")
_HOW_TO_RUN = ("-m", "--multirun", "hydra/launcher=", "hydra.launcher.", "shard=")
# Hydra composes every job's configuration before it starts the first.
_MOST_JOBS = 100_000
_EXTRAS = {"joblib": "joblib", "submitit_local": "slurm", "submitit_slurm": "slurm"}


def _take_flag(arguments: list[str], spellings: tuple[str, ...]) -> list[str]:
    """Remove a flag and its value from ``arguments``, and return those one or two words."""
    places = [k for k, word in enumerate(arguments) if word.partition("=")[0] in spellings]
    if not places:
        return []
    if len(places) > 1:
        raise InputError(f"give {spellings[0]} only once")
    words = [arguments.pop(places[0])]
    if "=" not in words[0]:
        if places[0] == len(arguments):
            raise InputError(f"{words[0]} needs a value")
        words.append(arguments.pop(places[0]))
    return words


def _flag_value(words: list[str]) -> str:
    return words[1] if len(words) == 2 else words[0].partition("=")[2]


def _config_flags(arguments: list[str], command: str) -> list[str]:
    """Remove and check the flags that name a config file of the user's."""
    folder = _take_flag(arguments, _FOLDER_FLAGS)
    name = _take_flag(arguments, _NAME_FLAGS)
    if folder and folder[0].startswith(("--config-path", "-cp")):
        # To Hydra this is a folder within our package, in place of the built-in files.
        folder = ["--config-dir", _flag_value(folder)]
    if not name or _flag_value(name) == command:
        return folder + name
    if not folder:
        raise InputError(f"--config-name {_flag_value(name)} needs --config-dir, with its folder")
    path = find_config_file(Path(_flag_value(folder)), _flag_value(name))
    if path is None:
        raise InputError(f"there is no config file {_flag_value(name)} in {_flag_value(folder)}")
    if not read_config_file(path).get("defaults"):
        raise InputError(f"{path} must begin with the line 'defaults: [{command}, _self_]'")
    return folder + name


def _require_few_jobs(arguments: list[str]) -> None:
    jobs = 1.0
    ranges = [word for word in arguments if re.fullmatch(r"[\w.]+=range\(.*\)", word)]
    for override in OverridesParser.create().parse_overrides(ranges):
        sweep: Any = override.value()
        jobs *= abs((sweep.stop - sweep.start) / (sweep.step or 1))
    if jobs > _MOST_JOBS:
        raise InputError(f"this sweep has {jobs:,.0f} jobs, and the limit is {_MOST_JOBS:,}")


def key_of(override: str) -> str:
    return override.partition("=")[0].lstrip("+~")


def _with_own_classifier(overrides: list[str]) -> list[str]:
    """A classifier that is given arguments becomes a section, with its path as ``_target_``."""
    if not any(key_of(word).startswith("classifier.") for word in overrides):
        return overrides
    return [re.sub(r"^classifier=", "classifier._target_=", word) for word in overrides]


def _with_added_keys(overrides: list[str]) -> list[str]:
    """Let the arguments of the user's own code through, whether or not they begin with a plus."""
    keys = {key_of(word) for word in overrides}
    opened = {name for name, target in TARGET_KEYS.items() if f"{name}.{target}" in keys}
    result = []
    for word in overrides:
        section, dot, _ = key_of(word).partition(".")
        if word.startswith("~") or section.startswith("hydra"):
            result.append(word)
        elif dot and section in TARGET_KEYS and (section in opened or word.startswith("+")):
            result.append("++" + word.lstrip("+"))
        else:
            # Adding or overriding any other option can only mean overriding it.
            result.append(word.removeprefix("++"))
    return result


def _require_usable(override: str) -> None:
    key, _, value = override.partition("=")
    section = re.split(r"[./@]", key_of(override))[0]
    if key.startswith(("+", "~")) and section not in ("hydra", *TARGET_KEYS):
        raise InputError(f"options cannot be added or removed; write {override.lstrip('+~')}")
    group = resources.files("fdp_torch.conf") / key
    if key.isidentifier() and group.is_dir() and re.fullmatch(_NOT_A_NAME, value.lower()):
        names = sorted(option.name.removesuffix(".yaml") for option in group.iterdir())
        hint = ", or set claim.mu" if key == "claim" else ""
        raise InputError(f"{override} does not exist; choose from {', '.join(names)}{hint}")


def checked(arguments: list[str], command: str) -> list[str]:
    """Refuse what Hydra would ignore or crash on, and put the overrides together, as it needs."""
    arguments = list(arguments)
    config_flags = _config_flags(arguments, command)
    _require_few_jobs(arguments)
    flags: list[str] = []
    overrides: list[str] = []
    for previous, word in itertools.pairwise(["", *arguments]):
        is_value = previous in _FLAGS_WITH_VALUE and "=" not in word
        (flags if word.startswith("-") or is_value else overrides).append(word)
    overrides = _with_added_keys(_with_own_classifier(overrides))
    for override in overrides:
        _require_usable(override)
    return overrides + config_flags + flags


def only_shows(arguments: list[str]) -> bool:
    """Whether Hydra is asked to print something, and to run nothing."""
    return any(word.partition("=")[0] in _SHOWING_FLAGS for word in arguments)


def default_name(arguments: list[str]) -> str:
    """Names the default output_dir, so that a command resumes, however and wherever it is run."""

    def digest(words: list[str]) -> str:
        return hashlib.sha256(repr(sorted(words)).encode()).hexdigest()[:8]

    words = [word for word in arguments if not word.startswith(_HOW_TO_RUN)]
    # A stored run may have a folder that is named after all its arguments.
    if any(Path("outputs").glob(f"*-{digest(words)}")):
        return digest(words)
    return digest([word for word in words if not may_change(key_of(word))])


def _literal(path: str) -> str:
    """A path that exists means itself, even if it looks like an interpolation."""
    path = os.path.expanduser(path)
    return re.sub(r"(\\*)\$\{", r"\1\1\\${", path) if os.path.exists(path) else path


def quote_paths(arguments: list[str]) -> list[str]:
    """Quote paths, and the file reader's options, whose spaces and commas Hydra would parse."""
    sweeping = not _SWEEP_FLAGS.isdisjoint(arguments)
    quoted = []
    for argument in arguments:
        key, _, value = argument.partition("=")
        text = key_of(key) in _PATHS or (key.startswith("read.") and not value.isalnum())
        if text and value not in ("", "null") and value[0] not in "'\"":
            swept = sweeping and key != "output_dir" and not os.path.exists(value)
            argument = f"{key}=" + ",".join(
                QuotedString(_literal(part), Quote.single).with_quotes()
                for part in (value.split(",") if swept else [value])
            )
        quoted.append(argument)
    return quoted


def as_typed(overrides: list[str]) -> list[str]:
    """Overrides as a user would type them, without what `checked` and `quote_paths` have added."""
    keys = {key_of(word) for word in overrides}
    words = []
    for word in overrides:
        key, equals, value = word.partition("=")
        section = key_of(key).partition(".")[0]
        if f"{section}.{TARGET_KEYS.get(section)}" in keys:
            key = key.removeprefix("++")
        if key_of(key) in _PATHS and (plain := re.fullmatch(r"'([^'\"\\]+)'", value)):
            value = plain[1]
        words.append(key + equals + value)
    return words


def help_text(command: str, arguments: list[str]) -> str | None:
    """What a plain ``--help`` prints. Hydra takes three times as long, to list unused groups."""
    if {argument for argument in arguments if argument.startswith("-")} not in _HELP_FLAGS:
        return None
    overrides = [argument for argument in arguments if not argument.startswith("-")]
    with initialize_config_module("fdp_torch.conf", version_base="1.3"):
        config = compose(command, overrides, return_hydra_config=True)
    options = OmegaConf.masked_copy(config, [str(key) for key in config if key != "hydra"])
    return config.hydra.help.template.replace("$CONFIG", OmegaConf.to_yaml(options))


def _keys(node: Any, prefix: str = "") -> Iterator[str]:
    for key, value in node.items():
        yield f"{prefix}{key}"
        if isinstance(value, dict):
            yield from _keys(value, f"{prefix}{key}.")


def _unknown_option(key: str, command: str) -> str:
    group, _, field = key.partition(".")
    folder = resources.files("fdp_torch.conf") / group
    if field and folder.is_dir():
        owners = sorted(
            f"{group}={option.name.removesuffix('.yaml')}"
            for option in folder.iterdir()
            # As a list, since a config denies having a key whose value is missing.
            if option.is_file() and field in list(OmegaConf.create(option.read_text("utf-8")))
        )
        if owners:
            return f"the option {key} goes with {' or '.join(owners)}"
    with initialize_config_module("fdp_torch.conf", version_base="1.3"):
        known = list(_keys(OmegaConf.to_container(compose(command))))
    close = difflib.get_close_matches(key, known, n=1) or [
        name for name in known if name.endswith(f".{key}")
    ]
    hint = f"did you mean {close[0]}?" if close else f"fdp-{command} --help lists the options"
    if group in TARGET_KEYS:
        what = "an argument of your own code" if field else "a file of your own"
        hint += f" (for {what}, write +{key}=…)"
    return f"unknown option {key}; {hint}"


def explain(error: Exception, command: str) -> str:
    """One line for an error of Hydra or OmegaConf."""
    text = str(error).strip()
    if isinstance(error, MissingMandatoryValue):
        return f"{error.full_key} needs a value: add {error.full_key}=…"
    if isinstance(error, MissingConfigException) and error.missing_cfg_file:
        group, _, choice = error.missing_cfg_file.rpartition("/")
        if group == "hydra/launcher" and choice in _EXTRAS:
            return f"this launcher is not installed: pip install 'fdp-torch[{_EXTRAS[choice]}]'"
        if error.options:
            return f"{group}={choice} does not exist; choose from {', '.join(error.options)}"
    if isinstance(error, InterpolationResolutionError | GrammarParseError):
        return f"{error.full_key} holds a ${{ that cannot be resolved; if it is text, write \\${{"
    if isinstance(error, OverrideParseException):
        return (
            f"cannot read the argument {error.override!r}. Write key=value, and quote a value with "
            "spaces, commas or accents twice, as in \"key='my value'\""
        )
    if unknown := re.match(r"Could not override '([^']+)'", text):
        return _unknown_option(unknown[1], command)
    if ambiguous := re.match(r"Ambiguous value for argument '(.+)'", text):
        return (
            f"{ambiguous[1]} holds a comma. Write decimals with a point, a list as [a,b], "
            "or add --multirun to sweep"
        )
    lines = text.splitlines() or [f"a list of defaults is malformed: {type(error).__name__}"]
    # A line that ends in a colon has its cause in the next.
    return " ".join(lines[:2]) if lines[0].endswith(":") else lines[0]
