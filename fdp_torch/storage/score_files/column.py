"""The form that every format is read into."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from fdp_torch.storage.score_files.source import quoted

# Joins a column's cells. Millions of separate strings would take three times the memory.
JOINT = "\0"
_BLOCK_CHARACTERS = 1 << 14

SCORE_WORDS = {"score", "scores", "loss", "losses"}
MEMBERSHIP_NAMES = {"member", "membership", "is_member", "ismember", "is_in", "in", "in_out"}
MEMBERSHIP_NAMES |= {"inout", "included", "is_included", "in_train", "in_training", "is_train"}


@dataclass(frozen=True, eq=False)
class Column:
    """A column of a table, or a named array.

    Attributes:
        name: None if the file has no names, and "" if only this column lacks one.
        position: Counted from 1.
        values: A numeric array of shape (rows,), or text cells joined by ``JOINT``.
        lines: Each row's line in a text file.
        delimiter: What separates the columns in a text file.
        problem: Why the values cannot be read. It is raised only if they are needed.
    """

    name: str | None
    position: int
    values: np.ndarray | str
    lines: Sequence[int] | None = None
    delimiter: str | None = None
    problem: str | None = None

    @property
    def key(self) -> str:
        return name_key(self.name or "")

    @property
    def words(self) -> set[str]:
        return set(self.key.split("_"))

    @property
    def title(self) -> str:
        return f"column {quoted(self.name) if self.name else self.position}"

    @property
    def rows(self) -> int:
        return self.values.count(JOINT) + 1 if isinstance(self.values, str) else len(self.values)

    def head(self, count: int = 200) -> list[str]:
        """The first cells, as text."""
        if isinstance(self.values, str):
            return [cell.strip() for cell in islice(pieces(self.values, JOINT), count)]
        return [str(value) for value in self.values[:count].tolist()]

    def place(self, row: int) -> str:
        place = f"entry {row + 1}" if self.lines is None else f"line {self.lines[row]}"
        return f"{place}, {self.title}" if self.name or self.position > 1 else place


def pieces(text: str, separator: str) -> Iterator[str]:
    """``text.split(separator)``, without ever holding all of it."""
    start = 0
    while (end := text.find(separator, start + _BLOCK_CHARACTERS)) >= 0:
        yield from text[start:end].split(separator)
        start = end + 1
    yield from text[start:].split(separator)


def name_key(name: str) -> str:
    """A name without its letter case and punctuation.

    >>> name_key(" Is-Member? ")
    'is_member'
    """
    return re.sub(r"[\W_]+", "_", name.casefold()).strip("_")
