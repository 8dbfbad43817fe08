"""From cells to finite numbers."""

import re
from collections.abc import Sequence

import numpy as np

from fdp_torch.storage.score_files.column import JOINT, Column, pieces
from fdp_torch.storage.score_files.source import Source, quoted

# Scores with more distinct values than this count as continuous.
FEW_VALUES = 9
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
    if re.match(r"[-+−–(]?[.,]?\d", cell) or _MISSING.fullmatch(cell.casefold()):
        return True
    return bool(cell) and not re.search(r"[^\W\d]|^[-=*]{3}|^#$", cell)


def is_fraction(cell: str) -> bool:
    """Whether a cell is a number with a decimal mark or an exponent."""
    return bool(NUMBER.fullmatch(cell)) and not INTEGER.fullmatch(cell)


def counts_up(cells: Sequence[str]) -> bool:
    """Whether the cells are row numbers, from 0 or from 1."""
    if not all(re.fullmatch(r"\d{1,18}(\.0*)?", cell) for cell in cells):
        return False
    return len(cells) > 1 and {float(cell) - row for row, cell in enumerate(cells)} in ({0}, {1})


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
    if column.lines and numbers[-1] % 1 and len(np.unique(numbers)) > FEW_VALUES:
        with np.errstate(all="ignore"):
            is_total = np.isclose(numbers[:-1].sum(), numbers[-1], rtol=1e-9, atol=0)
        if is_total:
            problem = "this is the sum of the scores above it, so it is a total. Remove the row."
            raise source.error(problem, column.place(len(numbers) - 1))
    return numbers


def _parse(source: Source, column: Column, text: str) -> np.ndarray:
    """NaN stands for a cell that is no number."""
    if not text.isascii():
        text = _SPACED_THOUSANDS.sub("", text).replace("−", "-").replace("–", "-")
    # float() would read the label 12_3 as 123.
    text = text.replace("_", "?")
    decimal = source.options.decimal or _decimal_mark(source, column, text)
    grouping = "," if decimal == "." else "."
    numbers = (_float_or_nan(cell, decimal, grouping) for cell in pieces(text, JOINT))
    return np.fromiter(numbers, np.float64, column.rows)


def _float_or_nan(cell: str, decimal: str, grouping: str) -> float:
    if grouping in cell and not GROUPED[decimal].fullmatch(cell.strip()):
        return np.nan
    try:
        return float(cell.replace(grouping, "").replace(decimal, "."))
    except ValueError:
        return np.nan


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
    if not cell:
        return "the score is missing. Correct it or remove the row."
    problem = f"{quoted(cell)} is not a finite number. Correct it or remove the row."
    if NUMBER.fullmatch(cell) and re.search("[.,]", cell):
        return f"{problem} Check read.decimal and read.delimiter too."
    if column.lines and row == 0 and not (column.name or _MISSING.fullmatch(cell.casefold())):
        return f"{problem} If the scores start below it, set read.header={column.lines[row]}."
    return problem
