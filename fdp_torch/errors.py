"""Our error, our warning and our exit statuses, and the argument checks that raise the error."""

import contextlib
import logging
import math
import os
from collections.abc import Callable, Iterable, Mapping
from numbers import Integral, Real
from pathlib import Path
from typing import Any

NO_VIOLATION = 0
# Also of an audit that is inconclusive.
BAD_INPUT = 2
VIOLATION = 3

# An error's message may quote a record, so these reach no log unless `fdp-watch --verbose` asks.
CAUGHT_ERRORS = logging.getLogger("fdp_torch.caught_errors")
CAUGHT_ERRORS.propagate = False


class InputError(ValueError):
    """Bad input or configuration. The message names the cause and is fit to show as it is."""


class CannotTestError(Exception):
    """A test was tried and cannot go on. The message is our own, so it is safe to show."""


class LevelWarning(UserWarning):
    """The chosen test may reject a true claim more often than its significance says."""


def log_caught(error: BaseException) -> None:
    """Hand the traceback of an error that the audit survives to `CAUGHT_ERRORS`."""
    CAUGHT_ERRORS.debug("the audit caught this error:", exc_info=error)


def quietly(work: Callable[..., object], *arguments: object) -> None:
    """Do some of the audit's work inside the user's program, which no error of it may reach."""
    try:
        work(*arguments)
    except Exception as error:
        log_caught(error)


def is_out_of_memory(error: Exception) -> bool:
    """Whether an allocation has failed. On the CPU, torch raises a plain RuntimeError."""
    signs = "can't allocate memory", "not enough memory", "out of memory"
    return isinstance(error, MemoryError) or any(sign in str(error) for sign in signs)


def require_number(
    name: str, value: object, low: float = 0.0, high: float = math.inf, *, strict: bool = False
) -> float:
    """Return ``value`` if it is finite and in [low, high], or in (low, high) when ``strict``."""
    if isinstance(value, Real) and not isinstance(value, bool):
        # A whole number may be too large for a float.
        with contextlib.suppress(OverflowError):
            number = float(value)
            if math.isfinite(number) and (low < number < high if strict else low <= number <= high):
                return number
    if math.isinf(high):
        wanted = f"above {low:g}" if strict else f"of {low:g} or more"
    else:
        wanted = f"{'strictly ' if strict else ''}between {low:g} and {high:g}"
    raise InputError(f"{name} must be a finite number {wanted}, not {value!r}")


def require_count(name: str, value: object, low: int = 1) -> int:
    """Return ``value`` if it is a whole number of at least ``low``."""
    if isinstance(value, Integral) and not isinstance(value, bool) and int(value) >= low:
        return int(value)
    raise InputError(f"{name} must be a whole number of {low} or more, not {value!r}")


def require_path(name: str, value: object) -> Path:
    """Return ``value`` if it could be the path of a file."""
    if not isinstance(value, str | os.PathLike):
        raise InputError(f"{name} must be the path of a file, not {type(value).__name__}")
    if Path(value).name in ("", "..") or "\0" in os.fspath(value):
        raise InputError(f"{name} must be the path of a file, not {os.fspath(value)!r}")
    return Path(value)


def require_format(what: str, stored: Any, version: int, keys: Iterable[str] = ()) -> None:
    """Check that ``stored`` is a dict with these keys, in a format that this release knows."""
    found = stored.get("format_version") if isinstance(stored, Mapping) else None
    if isinstance(found, int) and found > version:
        raise InputError(
            f"{what} has format version {found}, but this release reads up to version {version}; "
            "upgrade fdp-torch"
        )
    if not isinstance(found, int) or any(key not in stored for key in keys):
        raise InputError(f"{what} is damaged or was not written by fdp-torch")


def differences(saved: Any, current: Any, path: str = "") -> list[str]:
    """Where two nested settings differ, as ``key was x and is now y``."""
    if isinstance(saved, Mapping) and isinstance(current, Mapping):
        return [
            line
            for key in {**saved, **current}
            for line in differences(saved.get(key), current.get(key), f"{path}.{key}".lstrip("."))
        ]
    return [] if saved == current else [f"{path} was {saved!r:.60} and is now {current!r:.60}"]


def require_same(what: str, saved: Any, current: Any, advice: str = "") -> None:
    """Refuse to go on from a state that was saved with other settings."""
    if changed := differences(saved, current):
        raise InputError(f"{what} has other settings: {'; '.join(changed[:5])}{advice}")
