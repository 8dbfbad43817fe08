"""Where the table in a text file starts, and what its columns are called."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

from fdp_torch.storage.score_files.cells import (
    INTEGER,
    NUMBER,
    counts_up,
    is_fraction,
    meant_as_number,
)
from fdp_torch.storage.score_files.column import MEMBERSHIP_NAMES, SCORE_WORDS, name_key
from fdp_torch.storage.score_files.source import MAX_COLUMNS, Source, quoted

# Cells by line number.
Rows = dict[int, list[str]]

# R calls a bare vector x.
_FAMILIAR_NAMES = SCORE_WORDS | MEMBERSHIP_NAMES | {"x", "value", "in_scores", "out_scores"}
_WORD_AND_NUMBER = re.compile(r"\w+ [-+]?\d+[.,]\d+")


@dataclass(frozen=True)
class Layout:
    """The first line of data, some rows as wide as the table, and the column names if any."""

    start: int
    body: list[list[str]]
    names: list[str] | None


def is_comment(row: list[str], body: list[list[str]]) -> bool:
    """Whether a line is a comment or a code fence. A record's name may start like one."""
    if row[0] != "#" and not row[0].startswith(("# ", "```")):
        return False
    fits = len(row) == len(body[0]) and any(map(NUMBER.fullmatch, row[1:]))
    return not fits or bool(NUMBER.fullmatch(body[0][0]))


def find_layout(source: Source, rows: Rows) -> Layout:
    """The layout, from the first non-blank rows."""
    numeric = [row for row in rows.values() if any(map(meant_as_number, row))]
    if not numeric:
        raise source.error("no scores were found; no cell in the first lines is a number.")
    body = numeric[len(numeric) // 2 :]
    width = Counter(map(len, body)).most_common(1)[0][0]
    body = [row for row in body if len(row) == width]

    start, header = _start_and_header(source, rows, body)
    names = None if header is None else _aligned(rows[header], body)
    if header is not None and names is None and source.options.header is True:
        raise source.error(
            f"the header has {len(rows[header])} cells, but the rows have {width}. Give the "
            "header's line number as read.header, or check read.delimiter.",
            f"line {header}",
        )
    for number, row in rows.items():
        if number < start and (number != header or names is None):
            source.note(f"line {number} ({_shown(row)}) is above the table and was skipped.")
    if names and width == 1 and name_key(names[0]) not in _FAMILIAR_NAMES:
        source.note(f"line {header} ({_shown(names)}) was read as the header.")
    return Layout(start, body, names)


def _start_and_header(source: Source, rows: Rows, body: list[list[str]]) -> tuple[int, int | None]:
    wanted = source.options.header
    if wanted:
        header = min(rows) if wanted is True else wanted
        if header not in rows:
            raise source.error(f"read.header={wanted} is not one of the first lines with text.")
        return header + 1, header

    start = _first_data_line(rows, body)
    if wanted is not None:
        return start, None
    # A comment may be the header, as in numpy.savetxt, but not one that states a figure.
    remarks = [at for at, row in rows.items() if row[0][:1] == "#" and any(map(is_fraction, row))]
    fitting = [at for at in rows if at < start and at not in remarks and _aligned(rows[at], body)]
    if _is_numbered_header(source, start, rows, fitting):
        return start + 1, start
    if not fitting:
        return start, None
    familiar = [number for number in fitting if _FAMILIAR_NAMES & {*map(name_key, rows[number])}]
    header = (familiar or fitting)[-1]
    # Any text between the header and the numbers is a damaged row, and is reported as one.
    return header + 1, header


def _first_data_line(rows: Rows, body: list[list[str]]) -> int:
    width = len(body[0])
    places = [
        place
        for place in range(min(width, MAX_COLUMNS))
        if 2 * sum(meant_as_number(row[place]) for row in body) > len(body)
    ]
    start = None
    for number, row in rows.items():
        cells = [row[place] for place in places if place < len(row)]
        if is_comment(row, body) or (row[0][:2] == "# " and body[0][0][:2] != "# "):
            continue
        if any(cells) and all(meant_as_number(cell) for cell in cells if cell):
            return start or number
        # Damaged data, unless a line of names follows it.
        start = (start or number) if len(row) >= width and _is_damaged(row, cells, body) else None
    return start or max(rows)


def _is_damaged(row: list[str], number_cells: list[str], body: list[list[str]]) -> bool:
    """Whether a row whose numbers are not all in order is still more like data than a title."""
    if any(meant_as_number(cell) or _WORD_AND_NUMBER.fullmatch(cell) for cell in number_cells):
        return True
    repeated = any(
        cell and cell == below for cells in body for cell, below in zip(row, cells, strict=False)
    )
    return not any(row) or (repeated and not any(number_cells))


def _is_numbered_header(source: Source, start: int, rows: Rows, fitting: list[int]) -> bool:
    """pandas calls unnamed columns 0, 1, ..., which look like data. Raises if it may be either.

    ``fitting`` has the lines above ``start`` that could be the header instead.
    """
    row = rows[start]
    below = [cells for at, cells in rows.items() if at > start and len(cells) == len(row)]
    below = [cells for cells in below if cells != row]
    if not below or MEMBERSHIP_NAMES & {name_key(cell) for at in fitting for cell in rows[at]}:
        return False
    columns = list(zip(row, zip(*below, strict=True), strict=True))
    if not meant_as_number(row[0]) and below[0][0] == "0" and counts_up(columns[0][1]):
        return True
    numbers = list(filter(meant_as_number, row))
    numbered = bool(numbers) and numbers == [str(place) for place in range(len(numbers))]
    stands_out = any(_stands_out(cell, cells) for cell, cells in columns)
    word_repeats = any(cell.isalpha() and cell in cells for cell, cells in columns)
    if word_repeats or not (numbered or stands_out):
        return False
    if named := [cells for cell, cells in columns if _is_name_for(cell, cells)]:
        # Above fractions alone, a name or a gap is rather a damaged score.
        return stands_out or not any(map(is_fraction, chain(*named)))
    # A label too many shows when the labels are counted.
    if source.holds_labels or (fitting and not (stands_out and numbered and numbers == row)):
        return False
    raise source.error(
        f"{_shown(row)} may be data, or a header such as pandas writes for unnamed columns. "
        f"Set read.header={start} for a header, or read.header=false for data.",
        f"line {start}",
    )


def _stands_out(cell: str, below: Sequence[str]) -> bool:
    """Whether a cell is the only whole number in a column of fractions."""
    return set(filter(INTEGER.fullmatch, [cell, *below])) == {cell} and any(map(is_fraction, below))


def _is_name_for(cell: str, below: Sequence[str]) -> bool:
    """Whether a cell is a word above numbers, or a gap above a full column."""
    return not meant_as_number(cell) and all(map(meant_as_number if cell else bool, below))


def _aligned(row: list[str], body: list[list[str]]) -> list[str] | None:
    """The row as one name for each column, or None if it does not fit the table."""
    width = len(body[0])
    # numpy.savetxt writes its header as a comment.
    names = row[1:] if row[0] == "#" and len(row) > width else row[:]
    while names and not names[-1]:
        names.pop()
    filled = max(place for cells in body for place, cell in enumerate(cells, 1) if cell)
    if len(row) == len(names) == filled - 1 and _has_row_names(body):
        # R's write.table leaves the row names without a name.
        names.insert(0, "")
    return names + [""] * (width - len(names)) if filled <= len(names) <= width else None


def _has_row_names(rows: list[list[str]]) -> bool:
    firsts = [row[0] for row in rows]
    return len(set(firsts)) == len(firsts) and not any(map(is_fraction, firsts))


def _shown(row: list[str]) -> str:
    return quoted(" ".join(row).strip())
