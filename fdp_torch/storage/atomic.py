"""Writing files so that a crash or a full disk leaves the earlier version whole."""

import contextlib
import json
import math
import os
import secrets
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

from filelock import Timeout

from fdp_torch.errors import InputError, require_format
from fdp_torch.storage.locks import locked, require_still_held

# Where the files of a result wait until all of them are written.
STAGING = ".fdp-staging"
_PARTIAL = ".fdp-{}.partial"


def cannot_write(path: Path, error: OSError) -> InputError:
    shown = path.parent.with_name(path.name) if path.parent.name == STAGING else path
    return InputError(
        f"cannot write {shown}: {error.strerror or error}. What was saved before is unchanged."
    )


def owner_only(path: str, flags: int) -> int:
    """An ``opener`` for `open`. A file that it creates can be read by its owner alone."""
    return os.open(path, flags, 0o600)


def make_directory(path: Path) -> None:
    try:
        path.mkdir(parents=True, exist_ok=True)
    except OSError as error:
        raise cannot_write(path, error) from None


@contextlib.contextmanager
def replacing(
    path: Path, called: Path | None = None, *, private: bool = False
) -> Iterator[BinaryIO]:
    """A file that replaces ``path`` in one step.

    Args:
        called: the name for an error to use.
        private: only the owner can read the file, from its first byte on.
    """
    require_still_held(path)
    # From the system, since two processes may have seeded Python's generator alike.
    partial = path.with_name(_PARTIAL.format(secrets.token_hex(8)))
    try:
        with open(partial, "xb", opener=owner_only if private else None) as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        os.replace(partial, path)
    except OSError as error:
        raise cannot_write(called or path, error) from None
    finally:
        with contextlib.suppress(OSError):
            partial.unlink()


def write_atomically(
    path: Path,
    content: bytes | memoryview | str,
    called: Path | None = None,
    *,
    private: bool = False,
) -> None:
    with replacing(path, called, private=private) as file:
        file.write(content.encode(errors="replace") if isinstance(content, str) else content)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def write_json(path: Path, content: dict[str, Any], *, private: bool = False) -> None:
    """Write strict JSON, in which an infinite number becomes null."""
    text = json.dumps(_finite(content), indent=2, ensure_ascii=False) + "\n"
    write_atomically(path, text, private=private)


def read_json(path: Path, version: int, keys: tuple[str, ...] = ()) -> dict[str, Any]:
    """Read a JSON file of ours, checking its format version."""
    try:
        content = json.loads(path.read_bytes())
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except ValueError:
        content = None
    require_format(str(path), content, version, keys)
    return content


@contextlib.contextmanager
def exclusive_directory(path: Path) -> Iterator[Path]:
    """Create ``path`` and keep other runs out of it. The lock ends with the process."""
    with contextlib.ExitStack() as stack:
        try:
            path.mkdir(parents=True, exist_ok=True)
            stack.enter_context(locked(path))
            # What a killed run was writing may be as large as a checkpoint.
            for leftover in path.glob(_PARTIAL.format("*")):
                leftover.unlink(missing_ok=True)
        except Timeout:
            raise InputError(
                f"another run is using {path}; wait, or choose another output_dir"
            ) from None
        except OSError as error:
            raise InputError(f"cannot use {path} as output_dir: {error.strerror}") from None
        yield path
