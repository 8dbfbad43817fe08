"""Which column holds the scores."""

import re
from dataclasses import replace

from fdp_torch.storage.score_files.cells import NUMBER, counts_up, meant_as_number
from fdp_torch.storage.score_files.column import JOINT, SCORE_WORDS, Column, name_key
from fdp_torch.storage.score_files.source import Source, quoted

_INDEX_NAME = re.compile(r"(.*_)?(id|ids|idx|index)|unnamed_\d+|level_\d+|row|row_names|no|nr")
_WHOLE = re.compile(r"[-+]?\d+(\.0*)?|True|False")
_FEW_COLUMNS = 5
_IN_WORDS = [{"in"}, {"member"}, {"members"}, {"train"}]
_OUT_WORDS = [{"out"}, {"nonmember"}, {"nonmembers"}, {"test"}]
_OUT_WORDS += [{"non", "member"}, {"non", "members"}]


def listing(columns: list[Column]) -> str:
    shown = [quoted(column.name) if column.name else str(column.position) for column in columns]
    return ", ".join(shown[:8]) + (", ..." if len(shown) > 8 else "")


def chosen_column(source: Source, columns: list[Column], option: str) -> Column | None:
    """The column that ``read.<option>`` gives by name or else by position, if it is set."""
    wanted = getattr(source.options, option)
    if wanted is None:
        return None
    text, key = str(wanted), name_key(str(wanted))
    matches = (
        [column for column in columns if column.name == text]
        or [column for column in columns if key and column.key == key and text[0] != "-"]
        or [column for column in columns if str(column.position) == text]
    )
    if len(matches) != 1:
        raise source.error(
            f"read.{option}={wanted} matches {len(matches) or 'no'} columns. Give one of "
            f"{listing(columns)}, or a position counted from 1."
        )
    return matches[0]


def score_column(source: Source, columns: list[Column], membership: Column | None = None) -> Column:
    """The column of scores, with a note if others are left unread."""
    rest = [column for column in columns if column is not membership]
    column = chosen_column(source, columns, "score_column") or _guess(source, rest)
    if column is membership:
        raise source.error(f"{column.title} cannot hold both the scores and the membership.")
    if unread := [other for other in rest if other is not column]:
        source.note(f"the scores are from {column.title}; not used: {listing(unread)}.")
    return column


def _guess(source: Source, columns: list[Column]) -> Column:
    if len(columns) == 1 and not is_index(columns[0]):
        return columns[0]
    rest = [column for column in columns if not is_index(column)]
    for named in (
        # Beside "scores", "scores_1" may be the next batch.
        [column for column in rest if re.fullmatch(r"scores?_?\d*", column.key)],
        [column for column in rest if SCORE_WORDS & column.words],
    ):
        # A title such as "Scores, run 3" can pass for a header, and give its name to the index.
        if len(named) == 1 and (named[0].position > 1 or not counts_up(named[0].head())):
            return named[0]
    numeric = [each for each in rest if each.problem or any(map(meant_as_number, each.head()))]
    # Whole numbers beside other data may as well be labels, or digits after a decimal comma.
    if len(numeric) == 1 and (len(rest) == 1 or not all(map(_WHOLE.fullmatch, numeric[0].head()))):
        return numeric[0]
    if not rest:
        raise source.error("no column seems to hold scores. Name one with read.score_column.")
    example = max(reversed(numeric or rest), key=lambda column: bool(column.problem))
    if not example.problem and len(numeric) > max(example.rows, _FEW_COLUMNS):
        raise source.error(
            f"there are {len(numeric):,} columns of numbers, and fewer rows. Save one score a row, "
            "or name the scores' column with read.score_column."
        )
    raise source.error(
        f"it is not clear which of the columns {listing(numeric or rest)} holds the scores. Name "
        f"it, as in read.score_column={example.key or example.position}.",
        f"line {example.lines[0]}" if example.lines else "",
    )


def is_index(column: Column) -> bool:
    if column.name == "" and column.position == 1:
        return all(_WHOLE.fullmatch(cell) or not meant_as_number(cell) for cell in column.head())
    if _INDEX_NAME.fullmatch(column.key):
        return True
    return column.position == 1 and not SCORE_WORDS & column.words and counts_up(column.head())


def side_columns(columns: list[Column]) -> tuple[Column, Column] | None:
    """The in-scores and out-scores, if the file has one column named for each."""
    found = []
    for names in (_IN_WORDS, _OUT_WORDS):
        matches = [column for column in columns if column.words - SCORE_WORDS in names]
        if len(matches) != 1:
            return None
        column = matches[0]
        # The shorter side of a table ends in empty cells.
        if column.lines and isinstance(column.values, str):
            column = replace(column, values=column.values.rstrip(JOINT))
        found.append(column)
    return found[0], found[1]


def refuse_unlike(source: Source, first: Column, second: Column, shared: set[str]) -> None:
    """Refuse two sides that hold different things. Both their files have the keys ``shared``."""
    kinds = [{word[:4] for word in SCORE_WORDS & side.words} for side in (first, second)]
    if first.key == second.key:
        return
    if common := shared & {first.key, second.key} - {""}:
        advice = f"Both sides need the same column; set read.score_column={min(common)}."
    elif source.options.header and any(NUMBER.fullmatch(c.name or "") for c in (first, second)):
        advice = "read.header applies to both files, so give each a header with a name."
    elif source.options.score_column is None and all(kinds) and kinds[0].isdisjoint(kinds[1]):
        advice = "If they hold the same quantity, give them the same name."
    else:
        return
    raise source.error(f"{first.title} would be held against the others' {second.title}. {advice}")
