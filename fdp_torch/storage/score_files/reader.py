"""The two ways to give scores: a file for each side, or one file with both."""

import os
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from fdp_torch.storage.score_files.cells import read_numbers
from fdp_torch.storage.score_files.column import Column
from fdp_torch.storage.score_files.formats import read_columns
from fdp_torch.storage.score_files.membership import (
    holds_both_sides,
    membership_column,
    named_membership,
    read_membership,
)
from fdp_torch.storage.score_files.options import ReadOptions
from fdp_torch.storage.score_files.selection import listing, score_column, side_columns
from fdp_torch.storage.score_files.source import Source

PathLike = str | os.PathLike[str]


@dataclass(frozen=True, eq=False)
class ScoreData:
    """Scores as they stand in their files.

    Attributes:
        in_scores: Finite float64 values in file order, shape (members,).
        out_scores: The same, shape (non-members,).
        notes: What was skipped, chosen or reinterpreted, in sentences; none for a clean file.
    """

    in_scores: np.ndarray
    out_scores: np.ndarray
    notes: tuple[str, ...] = ()


def read_score_files(in_path: PathLike, out_path: PathLike, options: ReadOptions) -> ScoreData:
    """Read the members' scores from one file and the non-members' from another."""
    members, others = _source(in_path, options), _source(out_path, options)
    if options.member_column is not None or options.member_value is not None:
        raise members.error(
            "read.member_column and read.member_value are for one file with both sides, given as "
            "scores=FILE. Leave them out with in_scores and out_scores."
        )
    if _same_file(members.path, others.path):
        raise members.error(
            "this file is given for both in_scores and out_scores. Give two files, or "
            "scores=FILE for one that holds both sides."
        )
    in_scores, out_scores = _read_side(members), _read_side(others)
    if np.array_equal(in_scores, out_scores):
        others.note(f"the scores equal those of {members.path.name}; is one a copy of the other?")
    return ScoreData(in_scores, out_scores, (*members.notes, *others.notes))


def read_labelled_file(path: PathLike, options: ReadOptions) -> ScoreData:
    """Read a score and a membership column, or two arrays named for the sides, from one file."""
    source = _source(path, options)
    columns = read_columns(source)
    sides = side_columns(columns)
    if sides and options.score_column is None and options.member_column is None:
        in_scores, out_scores = _read_sides(source, sides, columns)
    else:
        membership = membership_column(source, columns)
        column = score_column(source, columns, membership)
        scores, is_member = _read_scores(source, column), read_membership(source, membership)
        if len(scores) != len(is_member):
            raise source.error(
                f"{column.title} has {len(scores):,} values, but {membership.title} has "
                f"{len(is_member):,}. Each score needs one membership value."
            )
        in_scores, out_scores = scores[is_member], scores[~is_member]
    return ScoreData(in_scores, out_scores, tuple(source.notes))


def _source(path: PathLike, options: ReadOptions) -> Source:
    # A shell does not expand the tilde in in_scores=~/in.csv everywhere.
    return Source(Path(os.path.expanduser(path)), options)


def _same_file(first: Path, second: Path) -> bool:
    try:
        return first.is_file() and first.samefile(second)
    except OSError:
        # Reading it gives the better message.
        return False


def _read_side(source: Source) -> np.ndarray:
    columns = read_columns(source)
    if len(columns) > 1 and any(map(holds_both_sides, named_membership(columns))):
        raise source.error("the file has both members and non-members. Give it as scores=FILE.")
    return _read_scores(source, score_column(source, columns))


def _read_sides(
    source: Source, sides: tuple[Column, Column], columns: list[Column]
) -> tuple[np.ndarray, np.ndarray]:
    used = {side.position for side in sides}
    if unread := [column for column in columns if column.position not in used]:
        # Beside other columns, in and out may be two flags and not two lists of scores.
        if all(map(holds_both_sides, sides)):
            raise source.error(
                f"{sides[0].title} and {sides[1].title} may hold scores or membership. Set "
                "read.member_column, or remove the other columns."
            )
        source.note(
            f"the scores are from {sides[0].title} and {sides[1].title}; "
            f"not used: {listing(unread)}."
        )
    return _read_scores(source, sides[0]), _read_scores(source, sides[1])


def _read_scores(source: Source, column: Column) -> np.ndarray:
    scores = read_numbers(source, column)
    if column.lines and len(scores) > 3 and scores[-1] % 1:
        with np.errstate(all="ignore"):
            is_total = np.isclose(scores[:-1].sum(), scores[-1], rtol=1e-9, atol=0)
        if is_total:
            place = column.place(len(scores) - 1)
            source.note(
                f"{place} equals the sum of the scores above it; remove it if it is a total."
            )
    return scores
