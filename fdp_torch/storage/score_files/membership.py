"""Which column holds the membership, and which of its rows are members."""

import re
from collections import Counter

import numpy as np

from fdp_torch.storage.score_files.column import JOINT, MEMBERSHIP_NAMES, Column, name_key, pieces
from fdp_torch.storage.score_files.selection import chosen_column, is_index, listing
from fdp_torch.storage.score_files.source import Source, quoted

_IN, _OUT, _SIGNED_OUT = "1", "0", "-1"
# These say by themselves which side they mean. A 1 or a "true" needs its column's name for that.
_SIDE_WORDS = {"in": _IN, "member": _IN, "train": _IN}
_SIDE_WORDS |= {"out": _OUT, "nonmember": _OUT, "non_member": _OUT, "test": _OUT}
_WORDS = _SIDE_WORDS | dict.fromkeys(("true", "t", "yes", "y"), _IN)
_WORDS |= dict.fromkeys(("false", "f", "no", "n"), _OUT)
# A column of these names may hold a class instead, so it is used only if no better one is there.
_VAGUE_NAMES = {"label", "labels", "y", "members", "mask", "member_mask"}
_AS_PYTHON = str.maketrans(",−–", ".--")
_WORD_CELL = re.compile(r'(?<![^,;|\t\n])( *)"?([A-Za-z][-A-Za-z_ ]*)"? *(?![^,;|\t\n])')


def named_membership(columns: list[Column]) -> list[Column]:
    return [column for column in columns if column.key in MEMBERSHIP_NAMES]


def holds_both_sides(column: Column, out: str = _OUT) -> bool:
    """Whether the column holds marks for members and non-members, and nothing else."""
    if column.problem or not all(_meaning(cell) in (_IN, out, "") for cell in column.head()):
        return False
    return {_IN, out} <= set(_distinct(column)[0])


def _binary(columns: list[Column]) -> list[Column]:
    """The columns of 1 and 0, or failing those of 1 and -1, which could also be scores."""
    return [column for column in columns if holds_both_sides(column)] or [
        column for column in columns if holds_both_sides(column, _SIGNED_OUT)
    ]


def has_membership(columns: list[Column]) -> bool:
    """Whether some column says who is a member, and so the rows are records."""
    return bool(named_membership(columns)) or any(map(_is_plain, _binary(columns)))


def membership_column(source: Source, columns: list[Column]) -> Column:
    """The column of membership, with a note unless its name leaves no doubt."""
    if chosen := chosen_column(source, columns, "member_column"):
        return chosen
    scores = chosen_column(source, columns, "score_column")
    rest = [column for column in columns if column is not scores]
    if len(columns) < 2:
        raise source.error(
            "there is only one column, so members cannot be told from non-members. Add a "
            "membership column or labels=FILE, or give two files as in_scores=IN out_scores=OUT."
        )
    named = named_membership(rest)
    if len(named) == 1:
        return named[0]
    binary = _binary(rest)
    if len(binary) == 1 and not named and _is_plain(binary[0]):
        source.note(f"membership is from {binary[0].title}.")
        return binary[0]
    candidates = named or binary or [c for c in rest if len(set(map(_meaning, c.head()))) <= 2]
    if not candidates:
        raise source.error(
            f"none of the columns {listing(rest)} says who is a member, as each holds more than "
            "two values. Add a membership column or labels=FILE. Two lists of scores must be "
            "named in and out."
        )
    example = candidates[-1]
    raise source.error(
        f"it is not clear which of the columns {listing(rest)} says who is a member. Name it, as "
        f"in read.member_column={example.key or example.position}, and add read.member_value "
        "unless members are marked 1, true or in. Two lists of scores must be named in and out."
    )


def label_column(source: Source, columns: list[Column]) -> Column:
    """The column of membership in a file that was given for that alone."""
    data = [column for column in columns if not is_index(column)] or columns
    if len(data) > 1 or source.options.member_column is not None:
        return membership_column(source, columns)
    if len(set(map(_meaning, data[0].head()))) > 3:
        raise source.error(
            "labels= takes a file that says who is a member, with 1/0, 1/-1 or true/false, but "
            "this one holds many values. Does it hold the scores, or each record's class?"
        )
    if _binary(data) and not has_membership(data) and source.options.member_value is None:
        source.note(f"1 or true in {data[0].title} was read as a member.")
    return data[0]


def words_as_digits(text: str) -> str:
    """A label file with 1 and 0 for true, in and the like, since a table is found by its numbers.

    A word that could be a column's name stays, unless it is repeated.
    """
    counts = Counter(name_key(cell[2]) for cell in _WORD_CELL.finditer(text))
    names = {key for key in (*MEMBERSHIP_NAMES, *_VAGUE_NAMES, *_SIDE_WORDS) if counts[key] == 1}

    def digit(cell: re.Match[str]) -> str:
        key = name_key(cell[2])
        # The space stays, since it tells "7, 1" from the number 7,1.
        return cell[1] + _WORDS[key] if key in _WORDS and key not in names else cell[0]

    return _WORD_CELL.sub(digit, text)


def _is_plain(column: Column) -> bool:
    """False for a column such as held_out, in which a 1 could mean either side."""
    unnamed = not column.key or column.key.isdigit()
    return unnamed or column.key in _VAGUE_NAMES or name_key(column.head()[0]) in _SIDE_WORDS


def read_membership(source: Source, column: Column) -> np.ndarray:
    """Whether each row is a member, shape (rows,)."""
    if column.problem:
        raise source.error(column.problem)
    meanings, codes = _distinct(column)
    wanted = source.options.member_value
    member = _IN if wanted is None else _meaning(str(wanted))
    # With read.member_value, the first other value is the one for non-members.
    others = (meaning for meaning in meanings if meaning not in (member, "", "nan", "na"))
    usual = _SIGNED_OUT if _SIGNED_OUT in meanings and _OUT not in meanings else _OUT
    other = usual if wanted is None else next(others, _OUT)
    if wanted is not None and member not in meanings:
        raise source.error(f"read.member_value={wanted} does not occur in {column.title}.")

    known = np.array([meaning in (member, other) for meaning in meanings], bool)[codes]
    if not known.all():
        row = int(np.argmin(known))
        cell = column.head(row + 1)[row]
        raise source.error(
            f"{quoted(cell) if cell else 'an empty cell'} marks neither a member nor a non-member. "
            "Use 1/0, 1/-1, true/false or in/out, or two values of your own and read.member_value.",
            column.place(row),
        )
    is_member = np.array([meaning == member for meaning in meanings], bool)[codes]
    if is_member.all() or not is_member.any():
        absent = "non-members" if is_member.any() else "members"
        raise source.error(f"{column.title} marks no {absent}. An audit needs both sides.")
    if wanted is not None or source.options.member_column is not None:
        mark = column.head(int(np.argmax(is_member)) + 1)[-1]
        source.note(f"rows with {quoted(mark)} in {column.title} are the members.")
    return is_member


def _distinct(column: Column) -> tuple[list[str], np.ndarray]:
    """The meaning of each distinct cell in order of appearance, and each row's index into them."""
    values = column.values
    cells = pieces(values, JOINT) if isinstance(values, str) else values.tolist()
    seen: dict[object, int] = {}
    codes = np.fromiter((seen.setdefault(cell, len(seen)) for cell in cells), np.intp, column.rows)
    return [_meaning(str(cell)) for cell in seen], codes


def _meaning(cell: str) -> str:
    """One spelling for each value, so that 1, 1.0, TRUE and In are alike."""
    try:
        return f"{float(cell.translate(_AS_PYTHON)) + 0.0:.17g}"
    except ValueError:
        return _WORDS.get(name_key(cell), cell.strip().casefold())
