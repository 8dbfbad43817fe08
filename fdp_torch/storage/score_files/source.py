"""A file on disk, the size limits, and messages that name the file."""

import os
from dataclasses import dataclass, field
from pathlib import Path
from zipfile import ZipFile

from fdp_torch.errors import InputError
from fdp_torch.storage.score_files.options import ReadOptions

MAX_BYTES = 400_000_000
MAX_ROWS = 10_000_000
MAX_COLUMNS = 1_000
MAX_DEPTH = 100


@dataclass(frozen=True)
class Source:
    """One file being read, and the notes taken on the way."""

    path: Path
    options: ReadOptions
    holds_labels: bool = False
    notes: list[str] = field(default_factory=list)

    def error(self, problem: str, place: str = "") -> InputError:
        return InputError(f"{self.path}{', ' if place else ''}{place}: {problem}")

    def note(self, sentence: str) -> None:
        self.notes.append(f"{self.path.name}: {sentence}")

    def require_within(self, count: int, limit: int, unit: str) -> None:
        if count > limit:
            raise self.error(
                f"the file holds more than the limit of {limit:,} {unit}. "
                "Save only the scores, or a random part of them."
            )

    def is_same_file(self, other: "Source") -> bool:
        return all(map(os.path.isfile, (self.path, other.path))) and self.path.samefile(other.path)

    def read_bytes(self) -> bytes:
        try:
            with self.path.open("rb") as file:
                data = file.read(MAX_BYTES + 1)
        except FileNotFoundError:
            raise self.error(f"there is no such file in {self.path.absolute().parent}.") from None
        except OSError as error:
            raise self.error(f"the file cannot be read ({error.strerror}).") from None
        self.require_within(len(data), MAX_BYTES, "bytes")
        return data


def unpack(archive: ZipFile, name: str) -> bytes:
    """One member, never unpacked beyond the size that the archive declares for it."""
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size)


def quoted(text: str) -> str:
    """The user's text, cut short enough for a message."""
    return repr(text if len(text) <= 40 else text[:37] + "...")
