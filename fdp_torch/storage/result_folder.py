"""Putting the files of one result into a folder, all of them or none, and overwriting nothing.

The files are written to a hidden folder first, and then moved into place. An earlier result of
ours moves to ``earlier_results/N``. If a name is taken by a file that is not ours, the new result
goes to the subfolder ``fdp_results``.
"""

import contextlib
import filecmp
import itertools
import os
import shutil
from collections.abc import Callable, Sequence
from pathlib import Path

from fdp_torch.storage.atomic import STAGING, cannot_write, make_directory
from fdp_torch.storage.locks import locked

EARLIER = "earlier_results"
SUBFOLDER = "fdp_results"


def first_bytes(path: Path) -> bytes:
    """Enough of a file to tell who wrote it; nothing if it cannot be read."""
    with contextlib.suppress(OSError), path.open("rb") as file:
        return file.read(1000)
    return b""


def save_result(
    folder: Path,
    names: Sequence[str],
    write: Callable[[Path], None],
    is_ours: Callable[[Path], bool],
) -> Path:
    """Save a result, and return the folder that holds it. A failure changes nothing.

    Args:
        names: the files that a result of this kind can have. The last one arrives last and leaves
            first, so its presence means that the others are there.
        write: writes the result's files into the empty folder that it is given.
        is_ours: whether an existing file with one of these names belongs to an earlier result.
    """
    make_directory(folder)
    staging = folder / STAGING
    try:
        # The processes of one training may all write at once.
        with locked(folder, name=".results", wait=True):
            try:
                # A killed process may have left it.
                shutil.rmtree(staging, ignore_errors=True)
                staging.mkdir()
                write(staging)
                return _install(staging, folder, names, is_ours)
            finally:
                shutil.rmtree(staging, ignore_errors=True)
    except OSError as error:
        raise cannot_write(folder, error) from None


def folder_for(folder: Path, names: Sequence[str], is_ours: Callable[[Path], bool]) -> Path:
    """The folder in which a result with these files would be saved."""
    while any(_is_taken(folder / name, is_ours) for name in names):
        folder /= SUBFOLDER
    return folder


def _is_taken(path: Path, is_ours: Callable[[Path], bool]) -> bool:
    return os.path.lexists(path) and not (path.is_file() and is_ours(path))


def _install(
    staging: Path, folder: Path, names: Sequence[str], is_ours: Callable[[Path], bool]
) -> Path:
    new = [name for name in names if (staging / name).exists()]
    moves = []
    while True:
        present = [name for name in names if os.path.lexists(folder / name)]
        earlier = [name for name in present if not _is_taken(folder / name, is_ours)]
        identical = filecmp.cmpfiles(staging, folder, new, shallow=False)[0]
        if earlier == new == identical:
            break
        if earlier:
            archive = _next_archive(folder)
            moves += [(folder / name, archive / name) for name in reversed(earlier)]
        if all(name in earlier or name not in present for name in new):
            moves += [(staging / name, folder / name) for name in new]
            break
        folder /= SUBFOLDER
        folder.mkdir(exist_ok=True)
    _move_all(moves)
    return folder


def _next_archive(folder: Path) -> Path:
    candidates = (folder / EARLIER / str(number) for number in itertools.count(1))
    archive = next(path for path in candidates if not os.path.lexists(path))
    archive.mkdir(parents=True)
    return archive


def _move_all(moves: Sequence[tuple[Path, Path]]) -> None:
    """Make every move, or after an error or an interrupt take back those that were made."""
    begun = []
    try:
        for source, target in moves:
            begun.append((source, target))
            os.replace(source, target)
    except BaseException:
        for source, target in reversed(begun):
            if not os.path.lexists(source):
                os.replace(target, source)
        raise
