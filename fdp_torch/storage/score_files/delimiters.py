"""What separates the columns of a text file."""

import csv
import re

from fdp_torch.storage.score_files.cells import GROUPED, NUMBER, counts_up, meant_as_number
from fdp_torch.storage.score_files.options import DELIMITERS
from fdp_torch.storage.score_files.source import Source, quoted

# Stands in for the delimiter of a one-column file.
NO_DELIMITER = "\x1f"
EXCEL_HINT = re.compile(r'"?sep=(.)"?[\s,;]*', re.IGNORECASE)

_DECIMAL_COMMA = re.compile(r"[-+−–]?\d[\d\xa0\u202f]*(,\d+)?([eE][-+]?\d+)?|.*\d\.\d{3},\d+")
_ONE_NUMBER = re.compile(r'"?[-+−–]?(\d*[.,]?\d+|\d{1,3}([.,]\d{3})+[.,]\d+)([eE][-+]?\d+)?"?')
# No whole number is written as -0 or 05.
_NOT_TWO_INTEGERS = re.compile(r"^[-−]0,|,0\d|,\d+[eE]|^[^,]*$")


def split(line: str, delimiter: str, *, strict: bool = False) -> list[str]:
    """The trimmed cells of one line. Bad quoting gives one cell, or if ``strict`` an error."""
    if delimiter == " ":
        # Columns that are aligned with spaces have no empty cells.
        line = line.replace("\t", " ").strip()
    if '"' not in line and delimiter != " ":
        return [cell.strip() for cell in line.split(delimiter)]
    reader = csv.reader([line], delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        return [cell.strip() for cell in next(reader)] or [""]
    except csv.Error:
        if strict:
            raise
        return [line]


def find_delimiter(source: Source, lines: dict[int, str]) -> str:
    """The delimiter, from the first non-blank lines by their numbers."""
    if source.options.delimiter:
        return source.options.delimiter
    texts = list(lines.values())
    if hint := EXCEL_HINT.fullmatch(texts[0]):
        return hint[1]
    # Titles are at the top, so the lower half speaks for the data.
    with_digits = [text[:20_000] for text in texts if re.search(r"\d", text)]
    best = _likeliest(with_digits[len(with_digits) // 2 :], texts[0])
    if best == "," and _commas_are_in_numbers(source, lines):
        return NO_DELIMITER
    return best


def _likeliest(sample: list[str], first_line: str) -> str:
    """The delimiter that finds the most numbers, apart from those in a name such as "record 7"."""
    usable = [each for each in DELIMITERS.values() if _numbers_found(sample, each)[0]]
    words = [word for line in sample for word in line.split() if not _ONE_NUMBER.fullmatch(word)]
    # Unlike commas and spaces, these are rare in a name. A tab after a comma is only padding.
    rare = [each for each in usable if each == "\t" or (each in ";|" and each in first_line)]
    if rare and not all(word.endswith((",", ";")) for word in words):
        return rare[0]
    if usable[1:] and usable[-1] == " " and re.search("[,;|]", "".join(words)):
        usable.pop()
    # The first of equals wins, and commas and spaces come last because cells may hold them.
    return max(usable, key=lambda each: _numbers_found(sample, each), default=NO_DELIMITER)


def _numbers_found(sample: list[str], delimiter: str) -> tuple[int, int]:
    """How many cells are numbers and, to break ties, how few start with a piece of one."""
    rows = [row for line in sample if len(row := split(line, delimiter)) > 1]
    if 2 * len(rows) < len(sample):
        return 0, 0
    cells = [cell for row in rows for cell in row]
    pieces = sum(bool(re.match(r"\d+\s", cell)) for cell in cells) if delimiter == "," else 0
    return sum(bool(NUMBER.fullmatch(cell)) for cell in cells), -pieces


def _commas_are_in_numbers(source: Source, lines: dict[int, str]) -> bool:
    """Whether lines such as 3,25 hold one number and not two. Raises if the file does not tell."""
    data = {
        number: line.strip() for number, line in lines.items() if NUMBER.fullmatch(line.strip())
    }
    others = [line for number, line in lines.items() if number not in data]
    if not data or sum(meant_as_number(split(line, ",")[-1]) for line in others) > len(data):
        return False
    texts = list(data.values())
    decimal = all(_DECIMAL_COMMA.fullmatch(text) for text in texts)
    grouped = all(GROUPED["."].fullmatch(text) for text in texts if "," in text)
    if source.options.decimal:
        return decimal if source.options.decimal == "," else grouped
    if not decimal and not grouped:
        return False

    first = min(data)
    above = [line for number, line in lines.items() if number < first]
    names = split(above[-1], ",") if above else []
    # A comma with a space after it may belong to a title.
    named_columns = len(names) > 1 and ", " not in above[-1]
    pairs = [text.split(",") for text in texts]
    starts = [pair[0] for pair in pairs]
    # Membership, after a row number in a file of labels and otherwise after a whole score.
    marks = {pair[-1] for pair in pairs} == {"0", "1"}
    if named_columns or (marks and (source.holds_labels or not (names or counts_up(starts)))):
        return False
    if any(_NOT_TWO_INTEGERS.search(text) for text in texts):
        return True
    # Under a single name, a first part that repeats is no row number.
    if len(names) == 1 and len(set(starts)) < len(starts):
        return True
    thousands = ", or read.decimal=point if the comma separates thousands" if grouped else ""
    raise source.error(
        f"{quoted(data[first])} may be one number or two columns. Set read.decimal=comma for "
        f"decimal commas, or read.delimiter=comma for columns{thousands}.",
        f"line {first}",
    )
