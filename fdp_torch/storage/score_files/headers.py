"""Where the table in a text file starts, and what its columns are called."""

import re
from collections import Counter
from dataclasses import dataclass

from fdp_torch.storage.score_files.cells import INTEGER, NUMBER, meant_as_number
from fdp_torch.storage.score_files.column import MEMBERSHIP_NAMES, SCORE_WORDS, name_key
from fdp_torch.storage.score_files.source import MAX_COLUMNS, Source, quoted

# Cells by line number.
Rows = dict[int, list[str]]

# R calls a bare vector x.
_FAMILIAR_NAMES = SCORE_WORDS | MEMBERSHIP_NAMES | {"x", "value", "in_scores", "out_scores"}
_WORD_AND_NUMBER = re.compile(r"\w+ [-+]?\d+[.,]\d+")


@dataclass(frozen=True)
class Layout:
    """The first line of data, its number of cells, and the column names if there are any."""

    start: int
    width: int
    names: list[str] | None


def find_layout(source: Source, rows: Rows) -> Layout:
    """The layout, from the first non-blank rows."""
    numeric = [row for row in rows.values() if any(map(meant_as_number, row))]
    if not numeric:
        raise source.error("no scores were found; the first lines hold no numbers.")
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
    return Layout(start, width, names)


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
    if _is_numbered_header(source, start, rows):
        return start + 1, start
    fitting = [number for number in rows if number < start and _aligned(rows[number], body)]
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
        if row[0].startswith("# "):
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


def _is_numbered_header(source: Source, start: int, rows: Rows) -> bool:
    """pandas calls unnamed columns 0, 1, ..., which look like a row of data."""
    row = rows[start]
    below = [cells for number, cells in rows.items() if number > start and len(cells) == len(row)]
    names = row[1:] if row[0] == "" else row
    if not below or not names or names != [str(place) for place in range(len(names))]:
        return False
    if row[0] == "":
        return _has_row_names(below)
    above = {name_key(cell) for number, cells in rows.items() if number < start for cell in cells}
    if above & MEMBERSHIP_NAMES:
        return False
    whole = [
        [bool(INTEGER.fullmatch(cell)) for cell in cells] for cells in zip(*below, strict=True)
    ]
    if not all(map(any, whole)):
        raise source.error(
            f"{_shown(row)} may be data, or the header that pandas writes for unnamed columns. "
            f"Set read.header={start} for a header, or read.header=false for data.",
            f"line {start}",
        )
    if all(map(all, whole)) and not above & _FAMILIAR_NAMES:
        source.note(f"line {start} was read as data; if it is a header, set read.header={start}.")
    return False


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
    fractional = any(NUMBER.fullmatch(cell) and not INTEGER.fullmatch(cell) for cell in firsts)
    return len(set(firsts)) == len(firsts) and not fractional


def _shown(row: list[str]) -> str:
    return quoted(" ".join(row).strip())
