"""From cells to finite numbers."""

import re

import numpy as np

from fdp_torch.storage.score_files.column import JOINT, Column
from fdp_torch.storage.score_files.source import Source, quoted

INTEGER = re.compile(r"[-+]?\d+")
NUMBER = re.compile(r"[-+−–]?(\d[\d.,]*|[.,]\d+)([eE][-+−]?\d+)?")
# Keyed by the decimal mark.
GROUPED = {
    ".": re.compile(r"[-+]?[1-9]\d{0,2}(,\d{3})+(\.\d*)?"),
    ",": re.compile(r"[-+]?[1-9]\d{0,2}(\.\d{3})+(,\d*)?"),
}
_MISSING = re.compile(
    r"[-+]?(nan|inf|infinity)|<?na>?|n/a|null|none|missing|#[a-z/0]+[!?]|#n/a|#nv"
)
_SPACED_THOUSANDS = re.compile(r"(?<=\d)[\xa0\u202f\u2009](?=\d{3}(?!\d))")


def meant_as_number(cell: str) -> bool:
    """Whether a cell is a number, a damaged one or a mark for a missing one, and so not a name.

    >>> [meant_as_number(cell) for cell in ("1e-3", "NA", "12%", "score", "run 3", "-----")]
    [True, True, True, False, False, False]
    """
    if re.match(r"[-+−(]?[.,]?\d", cell) or _MISSING.fullmatch(cell.casefold()):
        return True
    return bool(cell) and not re.search(r"[^\W\d]|^[-=*]{3}|^#$", cell)


def read_numbers(source: Source, column: Column) -> np.ndarray:
    """The column as float64, shape (rows,)."""
    if column.problem:
        raise source.error(column.problem)
    if isinstance(column.values, str):
        numbers = _parse(source, column, column.values)
    else:
        numbers = column.values.astype(np.float64)
    if not len(numbers):
        raise source.error(f"{column.title} holds no scores.")
    finite = np.isfinite(numbers)
    if not finite.all():
        row = int(np.argmin(finite))
        cell = column.head(row + 1)[row]
        raise source.error(_not_a_number(column, row, cell), column.place(row))
    return numbers


def _parse(source: Source, column: Column, text: str) -> np.ndarray:
    """NaN stands for a cell that is no number."""
    if not text.isascii():
        text = _SPACED_THOUSANDS.sub("", text).replace("−", "-").replace("–", "-")
    # float() would read the label 12_3 as 123.
    text = text.replace("_", "?")
    decimal = source.options.decimal or _decimal_mark(source, column, text)
    grouping = "," if decimal == "." else "."
    if grouping in text:
        text = JOINT.join(_ungrouped(cell, decimal, grouping) for cell in text.split(JOINT))
    cells = text.replace(decimal, ".").split(JOINT)
    return np.fromiter(map(_float_or_nan, cells), np.float64, len(cells))


def _float_or_nan(cell: str) -> float:
    try:
        return float(cell)
    except ValueError:
        return np.nan


def _ungrouped(cell: str, decimal: str, grouping: str) -> str:
    if grouping not in cell:
        return cell
    return cell.replace(grouping, "") if GROUPED[decimal].fullmatch(cell.strip()) else ""


def _decimal_mark(source: Source, column: Column, text: str) -> str:
    # Semicolons hint at a locale in which 1.234 is a whole number.
    if "," not in text and (column.delimiter != ";" or "." not in text):
        return "."
    cells = [cell.strip() for cell in text.split(JOINT)]
    if "," in text and "." in text:
        for mark, grouped in GROUPED.items():
            if any(mark in cell and grouped.fullmatch(cell) for cell in cells):
                source.note(f"thousands separators were dropped, and {mark!r} is the decimal mark.")
                return mark
        mark = "," if text.count(",") <= text.count(".") else "."
        problem = "differs from other rows in its decimal mark. Correct it, or if that separates"
        problem += f" thousands, set read.decimal={'point' if mark == ',' else 'comma'}."
    else:
        mark, other = (",", ".") if "," in text else (".", ",")
        if not all(GROUPED[other].fullmatch(cell) for cell in cells if mark in cell):
            if mark == ",":
                source.note("commas were read as decimal marks.")
            return mark
        problem = "may have a decimal mark or a thousands separator. Name the decimal mark with"
        problem += " read.decimal=point or read.decimal=comma."
    row = next(row for row, cell in enumerate(cells) if mark in cell)
    raise source.error(f"{quoted(cells[row])} {problem}", column.place(row))


def _not_a_number(column: Column, row: int, cell: str) -> str:
    problem = f"{quoted(cell)} is not a finite number" if cell else "the score is missing"
    problem += ". Correct it or remove the row."
    if NUMBER.fullmatch(cell) and re.search("[.,]", cell):
        return f"{problem} Check read.decimal and read.delimiter too."
    if column.lines and row == 0 and not _MISSING.fullmatch(cell.casefold()):
        return f"{problem} If the scores start below it, set read.header={column.lines[row]}."
    return problem
