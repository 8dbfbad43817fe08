"""Versioned .npz files of ours: plain arrays, and a string of JSON about them."""

import json
import zipfile
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Any

import numpy as np

from fdp_torch.errors import InputError, require_format
from fdp_torch.storage.atomic import replacing


def write_archive(
    path: Path, version: int, about: Mapping[str, Any], arrays: Mapping[str, Any]
) -> None:
    """For the owner alone: scores reveal noise, and weights and canaries who is a member."""
    with replacing(path, private=True) as file:
        np.savez(file, **arrays, about=json.dumps({"format_version": version, **about}))


def read_archive(
    path: Path, version: int, keys: Iterable[str], names: Iterable[str], advice: str
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The JSON with these ``keys``, and all arrays, among which must be these ``names``."""
    try:
        with path.open("rb") as file, np.load(file, allow_pickle=False) as archive:
            # NumPy verifies a checksum only if the array's header leads it to the entry's end.
            if archive.zip.testzip() is not None:
                raise zipfile.BadZipFile
            about = json.loads(str(archive["about"]))
            require_format(str(path), about, version, keys)
            return about, {name: archive[name] for name in {*names, *archive.files} - {"about"}}
    except (InputError, MemoryError):
        raise
    except (PermissionError, FileNotFoundError, IsADirectoryError) as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    except Exception:  # Damage can surface as almost any error of zipfile, a codec or NumPy.
        raise InputError(f"{path} is damaged; {advice}") from None
