"""Per-step canary scores on disk: a line of JSON, the members, then one record a step."""

import itertools
import json
import os
import warnings
import zlib
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

import numpy as np

from fdp_torch.errors import InputError, require_format
from fdp_torch.storage.atomic import cannot_write, owner_only

FORMAT_VERSION = 2
FILE_NAME = "step_scores.bin"
_CHECKSUM_BYTES = 4


def _record(version: int, canaries: int) -> np.dtype:
    floats = [(name, "<f4", (canaries,)) for name in ("released", "residual")]
    checksum = [("crc32", "<u4")] if version > 1 else []
    return np.dtype([("step", "<i8"), *floats, ("took_part", "?", (canaries,)), *checksum])


def _checksum(row: np.ndarray) -> int:
    return zlib.crc32(row.tobytes()[:-_CHECKSUM_BYTES])


def _lead(version: int, member: np.ndarray) -> bytes:
    """All that comes before the first step."""
    header = {"format_version": version, "canaries": len(member)}
    if version > 1:
        header["crc32"] = zlib.crc32(member.tobytes())
    return json.dumps(header).encode() + b"\n" + member.tobytes()


class StoredSteps:
    """A run's `StepScores`, as NumPy arrays that ``torch.from_numpy`` takes.

    A field is copied from the file when it is first read. For a file that is larger than the
    memory, take a slice first, as in ``stored[-100:].residual``.

    Attributes:
        member: [canaries], which canaries may take part at all.
    """

    def __init__(self, rows: np.ndarray, member: np.ndarray) -> None:
        self._rows = rows
        self.member = member

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, steps: slice) -> "StoredSteps":
        if not isinstance(steps, slice):
            raise TypeError("stored steps take a slice; for one step, index a field")
        return StoredSteps(self._rows[steps], self.member)

    def __repr__(self) -> str:
        return f"<StoredSteps: {len(self):,} steps of {len(self.member):,} canaries>"

    def _field(self, name: str) -> np.ndarray:
        # The file's records are packed, and torch takes no view with such strides.
        return np.array(self._rows[name], order="C")

    @cached_property
    def step(self) -> np.ndarray:
        """[steps], counted from 1."""
        return self._field("step")

    @cached_property
    def released(self) -> np.ndarray:
        """[steps, canaries], in float32."""
        return self._field("released")

    @cached_property
    def residual(self) -> np.ndarray:
        """[steps, canaries], in float32."""
        return self._field("residual")

    @cached_property
    def took_part(self) -> np.ndarray:
        """[steps, canaries], boolean."""
        return self._field("took_part")


@dataclass(frozen=True)
class StepFile:
    """A file's records [rows], mapped into memory, and which of them are ``intact`` [rows]."""

    version: int
    member: np.ndarray
    rows: np.ndarray
    intact: np.ndarray


def open_step_file(path: str | os.PathLike[str]) -> StepFile:
    """Check the file's beginning, and each record. One that a crash cut short is left out."""
    damaged = InputError(f"{path} is damaged or was not written by fdp-torch")
    try:
        with open(path, "rb") as file:
            size = os.fstat(file.fileno()).st_size
            line = file.readline(1000)
            try:
                header = json.loads(line)
            except (ValueError, RecursionError):
                raise damaged from None
            require_format(str(path), header, FORMAT_VERSION, ("canaries",))
            version = header["format_version"]
            canaries = header["canaries"]
            if not isinstance(canaries, int) or not 0 < canaries <= size - len(line):
                raise damaged
            coins = file.read(canaries)
    except OSError as error:
        raise InputError(f"cannot read {path}: {error.strerror}") from None
    member = np.frombuffer(coins, dtype=np.uint8) != 0
    lead = _lead(version, member)
    if version < 1 or line + coins != lead:
        raise damaged
    record = _record(version, canaries)
    count = (size - len(lead)) // record.itemsize
    rows = np.memmap(path, record, "r", len(lead), (count,)) if count else np.empty(0, record)
    if version > 1:
        intact = [_checksum(row) == row["crc32"] for row in rows]
    else:
        # Without checksums, only an impossible record shows.
        intact = [row["step"] > 0 and not row["took_part"][~member].any() for row in rows]
    return StepFile(version, member, rows, np.array(intact, dtype=bool))


def read_step_scores(path: str | os.PathLike[str]) -> StoredSteps:
    """Open a file that was written by ``stream_to``.

    A step cut short by a crash is left out, and so is a damaged one, with a warning.
    """
    stored = open_step_file(path)
    rows = stored.rows
    if not stored.intact.all():
        rows = rows[stored.intact]
        warnings.warn(
            f"{path} is damaged; only {len(rows):,} of its {len(stored.rows):,} steps are read",
            stacklevel=2,
        )
    return StoredSteps(rows, stored.member)


class StepScoreWriter:
    """Appends steps to a file that only its owner can read, since the scores reveal noise.

    A resumed run first drops the steps that it is about to repeat, and keeps the file's version.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        # Known once the first step is written.
        self._version: int | None = None

    def _begin(self, step: int, member: np.ndarray) -> int:
        """Leave the file with the steps before ``step``, and return its version."""
        self._path.parent.mkdir(parents=True, exist_ok=True)
        version = self._version_to_continue(member)
        if version is None:
            self._move_earlier_audit()
            version = FORMAT_VERSION
        lead = _lead(version, member)
        with open(self._path, "ab", opener=owner_only) as file:
            # A crash may have cut it short.
            file.write(lead[file.tell() :])
            file.flush()
            file.truncate(len(lead) + self._bytes_before(step))
        return version

    def _version_to_continue(self, member: np.ndarray) -> int | None:
        """None if there is a file that does not begin as this audit's would."""
        if not self._path.exists():
            return FORMAT_VERSION
        for version in range(FORMAT_VERSION, 0, -1):
            lead = _lead(version, member)
            with self._path.open("rb") as file:
                if lead.startswith(file.read(len(lead))):
                    return version
        return None

    def _move_earlier_audit(self) -> None:
        """Keep another audit's steps as NAME.1, NAME.2 and so on. Any other file stays put."""
        try:
            open_step_file(self._path)
        except InputError:
            raise InputError(f"{self._path} holds something else; stream to another file") from None
        names = (Path(f"{self._path}.{number}") for number in itertools.count(1))
        self._path.rename(next(name for name in names if not os.path.lexists(name)))

    def _bytes_before(self, step: int) -> int:
        stored = open_step_file(self._path)
        earlier = np.flatnonzero(stored.intact & (stored.rows["step"] < step))
        return int(earlier.max(initial=-1) + 1) * stored.rows.itemsize

    def sync(self) -> None:
        """Put the steps so far on the disk, so that a checkpoint is never ahead of them."""
        if self._version is not None:
            try:
                with open(self._path, "ab", opener=owner_only) as file:
                    os.fsync(file.fileno())
            except OSError as error:
                raise cannot_write(self._path, error) from None

    def write(self, step: int, *fields: np.ndarray, member: np.ndarray) -> None:
        """Append a step's released, residual and took_part, each [canaries]."""
        content = np.array((step, *fields), _record(1, len(member))).tobytes()
        try:
            if self._version is None:
                self._version = self._begin(step, member)
            if self._version > 1:
                content += zlib.crc32(content).to_bytes(_CHECKSUM_BYTES, "little")
            with open(self._path, "ab", opener=owner_only) as file:
                file.write(content)
        except OSError as error:
            raise cannot_write(self._path, error) from None
