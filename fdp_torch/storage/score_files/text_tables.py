"""CSV, TSV and plain text."""

import csv
import re
from array import array
from collections.abc import Iterator, Sequence
from itertools import chain, islice

from fdp_torch.storage.score_files.cells import NUMBER, is_fraction, meant_as_number
from fdp_torch.storage.score_files.column import JOINT, Column, name_key, pieces
from fdp_torch.storage.score_files.delimiters import EXCEL_HINT, find_delimiter, split
from fdp_torch.storage.score_files.headers import Layout, find_layout, is_comment
from fdp_torch.storage.score_files.membership import words_as_digits
from fdp_torch.storage.score_files.source import MAX_COLUMNS, MAX_ROWS, Source, quoted

_SAMPLE_LINES = 400
_BLOCK_CELLS = 1 << 16
_BLANK = " \t\xa0\u200b\f,;|"
_OPEN_QUOTE = re.compile(r'(^|[,;|\t] ?)"[^"]*(""[^"]*)*\Z')
_SUMMARY = re.compile("totals?|grand_total|sum|mean|average|avg|median|std|count")


def read_text_table(source: Source, text: str) -> list[Column]:
    """The columns of delimited text whose lines end in a line feed."""
    source.require_within(text.count("\n") - _SAMPLE_LINES, MAX_ROWS, "lines")
    if source.holds_labels:
        text = words_as_digits(text)
    sample = dict(islice(_lines(text), _SAMPLE_LINES))
    if not sample:
        raise source.error("the file holds nothing but separators.")
    delimiter = find_delimiter(source, sample)
    # Refuse a very wide table before its cells are made.
    cell_count = sum(line.count(delimiter) for line in sample.values())
    source.require_within(cell_count, MAX_ROWS, "values in its first lines")
    rows = {
        number: split(line, delimiter)
        for number, line in sample.items()
        if not EXCEL_HINT.fullmatch(line) and not re.fullmatch(r"```\w*", line)
    }
    layout = find_layout(source, rows)
    width = len(layout.body[0])
    if layout.names is None and width > 1 and max(rows) == layout.start:
        first, *rest = rows[layout.start]
        if first == "0" and all(map(is_fraction, rest)):
            problem = "the first value may be a row number. Remove it, or write it as 0.0."
            raise source.error(problem, f"line {layout.start}")
        source.note(f"the values on line {layout.start} were read as one list of scores.")
        return [Column(None, 1, JOINT.join(rows[layout.start]).rstrip(JOINT), delimiter=delimiter)]
    source.require_within(width, MAX_COLUMNS, "columns")

    texts, lines = _joined_columns(_data_rows(source, text, delimiter, layout), width)
    if not lines:
        raise source.error("there are no scores below the header.")
    _check_ending(source, text, texts, lines)
    columns = [
        Column(layout.names[index] if layout.names else None, index + 1, cells, lines, delimiter)
        for index, cells in enumerate(texts)
    ]
    # Spreadsheets pad a table with empty columns.
    return [column for column in columns if column.name or str(column.values).strip(JOINT)]


def _lines(text: str) -> Iterator[tuple[int, str]]:
    """The lines that are not blank, by their numbers. A line goes on until its quotes close."""
    numbered = enumerate(pieces(text, "\n"), 1)
    for number, line in numbered:
        if line.count('"') % 2 and _OPEN_QUOTE.search(line):
            parts = [line]
            for _, more in numbered:
                parts.append(more)
                if more.count('"') % 2:
                    break
            line = "\n".join(parts)
        if line.strip(_BLANK):
            yield number, line


def _data_rows(
    source: Source, text: str, delimiter: str, layout: Layout
) -> Iterator[tuple[int, list[str]]]:
    """Each row of the table, by its line number."""
    width = len(layout.body[0])
    names = layout.names or []
    # A frame that was appended brings its own header, which is ",0" if it has no names.
    headers = [names, ["", *map(str, range(width - 1))]] if names[:1] == [""] else [names]
    only_numbers = all(map(meant_as_number, names))
    if only_numbers and not any(map(is_fraction, chain(*layout.body))):
        headers = []
    skipped = expected = 0
    for number, line in _lines(text):
        if number < layout.start:
            continue
        if line[0] in "#`" and is_comment(split(line, delimiter), layout.body):
            continue
        try:
            row = split(line, delimiter, strict=True)
            if "\n" in line and any(_holds_rows(cell, delimiter, width) for cell in row):
                raise csv.Error("a quoted cell runs on through the rows below")
        except csv.Error as error:
            problem = f"the row cannot be read ({error}). Check its quotation marks."
            raise source.error(problem, f"line {number}") from None
        if row in headers:
            if not only_numbers:
                continue
            problem = "this may be a score, or the header again. Save the table with column names."
            raise source.error(problem, f"line {number}")
        skipped += number - (expected or number)
        expected = number + 1 + line.count("\n")
        yield number, row if len(row) == width else _fitted(source, row, layout, number)
    if skipped:
        source.note(f"empty, comment or header lines between the rows were skipped ({skipped:,}).")


def _holds_rows(cell: str, delimiter: str, width: int) -> bool:
    """Whether a cell reaches from a stray quotation mark in one row to one in a later row."""
    parts = cell.replace("\n", delimiter).split(delimiter)
    return len(parts) == cell.count("\n") * width + 1 > 1 and any(map(NUMBER.fullmatch, parts))


def _joined_columns(
    rows: Iterator[tuple[int, list[str]]], width: int
) -> tuple[list[str], Sequence[int]]:
    """Each column's joined cells, and each row's line number."""
    lines = array("q")
    blocks: list[list[str]] = []
    while block := dict(islice(rows, _BLOCK_CELLS // width)):
        lines.extend(block)
        blocks.append([JOINT.join(cells) for cells in zip(*block.values(), strict=True)])
    return [JOINT.join(parts) for parts in zip(*blocks, strict=True)], lines


def _fitted(source: Source, row: list[str], layout: Layout, number: int) -> list[str]:
    """A row that differs from the others only by separators at its end."""
    width = len(layout.body[0])
    missing = layout.names[len(row) :] if layout.names else ["?"] * (width - len(row))
    if any(missing) or any(row[width:]):
        raise source.error(
            f"this row has {len(row)} cells ({quoted(' '.join(row))}), but the table has "
            f"{width} columns. Correct it, or check read.delimiter and read.decimal.",
            f"line {number}",
        )
    return (row + missing)[:width]


def _check_ending(source: Source, text: str, texts: list[str], lines: Sequence[int]) -> None:
    """A summary row, or a number that was cut off, would pass for a score."""
    tails = [cells[-2_000:].split(JOINT)[-20:] for cells in texts]
    for tail in tails:
        for back, cell in enumerate(tail[:-9:-1], 1):
            if _SUMMARY.fullmatch(name_key(cell)) and tail.count(cell) == 1:
                problem = f"{quoted(cell)} marks a summary row, not a score. Remove the row."
                raise source.error(problem, f"line {lines[-back]}")
    *earlier, last = (len(re.sub(r"^[^.,]*", "", cell.strip())) for cell in tails[-1])
    if text[-1] != "\n" and len(earlier) >= 10 and min(earlier) == max(earlier) > max(last, 4):
        raise source.error(
            f"the file seems cut off: it ends in {quoted(tails[-1][-1])}, with fewer digits than "
            "the rows above. Remove the line, or add a line end if it is complete.",
            f"line {lines[-1]}",
        )
