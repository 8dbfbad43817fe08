"""CSV, TSV and plain text."""

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import islice

from fdp_torch.storage.score_files.column import JOINT, Column, name_key
from fdp_torch.storage.score_files.delimiters import EXCEL_HINT, find_delimiter, split, tidy
from fdp_torch.storage.score_files.headers import Layout, find_layout
from fdp_torch.storage.score_files.source import MAX_COLUMNS, MAX_ROWS, Source, quoted

_SAMPLE_LINES = 400
_BLOCK_CHARACTERS = 1 << 20
_BLOCK_CELLS = 1 << 16
_BLANK = " \t\xa0\u200b\f,;|"
_COMMENT = ("# ", "```")
_SUMMARIES = {"total", "totals", "grand_total", "sum", "mean", "average", "median", "std", "count"}


def read_text_table(source: Source, text: str) -> list[Column]:
    """The columns of delimited text whose lines end in a line feed."""
    source.require_within(text.count("\n") - _SAMPLE_LINES, MAX_ROWS, "lines")
    numbered = (pair for pair in enumerate(_lines(text), 1) if pair[1].strip(_BLANK))
    sample = dict(islice(numbered, _SAMPLE_LINES))
    if not sample:
        raise source.error("the file holds nothing but separators.")
    delimiter = find_delimiter(source, sample)
    _check_sample_size(source, sample, delimiter)
    rows = {
        number: split(line, delimiter)
        for number, line in sample.items()
        if not EXCEL_HINT.fullmatch(line) and not line.startswith("```")
    }
    layout = find_layout(source, rows)
    if layout.names is None and layout.width > 1 and max(rows) == layout.start:
        source.note(f"the values on line {layout.start} were read as one list of scores.")
        cells = JOINT.join(rows[layout.start]).rstrip(JOINT)
        return [Column(None, 1, cells, delimiter=delimiter)]
    source.require_within(layout.width, MAX_COLUMNS, "columns")

    texts, lines = _read_body(source, text, delimiter, layout)
    _check_ending(source, text, texts, lines)
    columns = [
        Column(layout.names[index] if layout.names else None, index + 1, cells, lines, delimiter)
        for index, cells in enumerate(texts)
    ]
    # Spreadsheets pad a table with empty columns.
    return [column for column in columns if column.name or str(column.values).strip(JOINT)]


def _lines(text: str) -> Iterator[str]:
    """The lines, without ever holding all of them."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK_CHARACTERS)
        end = len(text) if end < 0 else end
        yield from text[start:end].split("\n")
        start = end + 1


def _check_sample_size(source: Source, sample: dict[int, str], delimiter: str) -> None:
    """Refuse a very wide table before its cells are made."""
    cells = sum(line.count(delimiter) for line in sample.values())
    source.require_within(cells, MAX_ROWS, "values in its first lines")


def _read_body(
    source: Source, text: str, delimiter: str, layout: Layout
) -> tuple[list[str], Sequence[int]]:
    """Each column's joined cells, and each row's line number."""
    reader = csv.reader(
        (
            tidy(line, delimiter) if line.strip(_BLANK) and not line.startswith(_COMMENT) else ""
            for line in islice(_lines(text), layout.start - 1, None)
        ),
        delimiter=delimiter,
        skipinitialspace=True,
        strict=True,
    )
    width, lines = layout.width, array("q")
    blocks: list[list[str]] = []
    cells: list[str] = []
    number = layout.start - 1
    try:
        for row in reader:
            number = layout.start - 1 + reader.line_num
            if not row:
                continue
            if len(row) != width:
                row = _fitted(source, row, layout, number)
            if len(cells) >= _BLOCK_CELLS:
                blocks.append([JOINT.join(cells[index::width]) for index in range(width)])
                cells = []
            cells += row
            lines.append(number)
    except csv.Error as error:
        problem = f"the row cannot be read ({error}). Check its quotation marks."
        raise source.error(problem, f"line {number + 1}") from None
    if not lines:
        raise source.error("there are no scores below the header.")
    blocks.append([JOINT.join(cells[index::width]) for index in range(width)])
    if skipped := lines[-1] - lines[0] + 1 - len(lines):
        source.note(f"empty or comment lines between the rows were skipped ({skipped:,}).")
    return [JOINT.join(parts) for parts in zip(*blocks, strict=True)], lines


def _fitted(source: Source, row: list[str], layout: Layout, number: int) -> list[str]:
    """A row that differs from the others only by separators at its end."""
    missing = layout.names[len(row) :] if layout.names else ["?"] * (layout.width - len(row))
    if any(missing) or any(cell.strip() for cell in row[layout.width :]):
        raise source.error(
            f"this row has {len(row)} cells ({quoted(' '.join(row))}), but the table has "
            f"{layout.width} columns. Correct it, or check read.delimiter and read.decimal.",
            f"line {number}",
        )
    return (row + missing)[: layout.width]


def _check_ending(source: Source, text: str, texts: list[str], lines: Sequence[int]) -> None:
    """A summary row, or a number that was cut off, would pass for a score."""
    tails = [cells[-2_000:].split(JOINT)[-20:] for cells in texts]
    for tail in tails:
        for back, cell in enumerate(tail[:-5:-1], 1):
            if name_key(cell) in _SUMMARIES and tail.count(cell) == 1:
                problem = f"{quoted(cell)} marks a summary row, not a score. Remove the row."
                raise source.error(problem, f"line {lines[-back]}")
    *earlier, last = (len(re.sub(r"^[^.,]*", "", cell.strip())) for cell in tails[-1])
    if text[-1] != "\n" and len(earlier) >= 10 and min(earlier) == max(earlier) > max(last, 4):
        raise source.error(
            f"the file seems cut off: it ends in {quoted(tails[-1][-1])}, with fewer digits than "
            "the rows above. Remove the line, or add a line end if it is complete.",
            f"line {lines[-1]}",
        )
