"""Stored settings and typed overrides as plain values that are fit to be handed on."""

import functools
import json
import math
import re
import shlex
from collections.abc import Mapping

from fdp_torch.runtime.masking import mask_secrets
from fdp_torch.storage.earlier_options import flattened
from fdp_torch.sweep_report.runs import Value

# These say where a job wrote and how it was launched.
_NO_SETTING = re.compile(r"output_dir$|shard$|canary_seed$|hydra[./]")
_WORDS = {"true": True, "false": False, "null": None}
_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.IGNORECASE)


@functools.lru_cache(maxsize=4096)
def _masked(name: str, text: str) -> str:
    word = f"{name}={shlex.quote(text)}"
    masked = mask_secrets(word)
    return text if masked == word else masked.partition("=")[2].strip("'")


def _plain(name: str, value: object) -> Value:
    if isinstance(value, float) and math.isnan(value):
        return None
    if value is None or isinstance(value, int | float):
        return value
    return _masked(name, value if isinstance(value, str) else json.dumps(value, ensure_ascii=False))


def plain_settings(settings: Mapping[str, object]) -> dict[str, Value]:
    """By dotted name, with a list as text, and with tokens and passwords masked."""
    flat = flattened(dict(settings))
    return {name: _plain(name, flat[name]) for name in flat if not _NO_SETTING.match(name)}


def _parsed(text: str) -> Value:
    if _NUMBER.fullmatch(text):
        return int(text) if text.lstrip("+-").isdigit() else float(text)
    if len(text) > 1 and text[0] == text[-1] and text[0] in "'\"":
        return text[1:-1]
    return _WORDS.get(text.lower(), text)


def plain_overrides(overrides: Mapping[str, str]) -> dict[str, Value]:
    """The text of a command's ``key=value`` arguments as values."""
    return plain_settings({name: _parsed(text) for name, text in overrides.items()})
