"""The ways to give scores: a file for each side, one with both, or scores and their labels."""

import os
import shlex
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np

from fdp_torch.storage.score_files import membership, selection
from fdp_torch.storage.score_files.cells import FEW_VALUES, read_numbers
from fdp_torch.storage.score_files.column import Column
from fdp_torch.storage.score_files.formats import read_columns
from fdp_torch.storage.score_files.options import ReadOptions
from fdp_torch.storage.score_files.other_tables import refuse_other_tables
from fdp_torch.storage.score_files.source import Source

PathLike = str | os.PathLike[str]
Sides = tuple[np.ndarray, np.ndarray]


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
            "scores=FILE, or for labels=FILE. Leave them out with in_scores and out_scores."
        )
    if members.is_same_file(others):
        raise members.error(
            "this file is given for both in_scores and out_scores. Give two files, or "
            "scores=FILE for one that holds both sides."
        )
    in_column, in_keys, in_scores = _read_side(members)
    out_column, out_keys, out_scores = _read_side(others)
    selection.refuse_unlike(members, in_column, out_column, in_keys & out_keys)
    if not options.allow_two_valued:
        _refuse_labels_as_a_side(members, in_scores, others, out_scores)
        _refuse_labels_as_a_side(others, out_scores, members, in_scores)
    if np.array_equal(in_scores, out_scores):
        others.note(f"the scores equal those of {members.path.name}; is one a copy of the other?")
    return ScoreData(in_scores, out_scores, (*members.notes, *others.notes))


def read_labelled_file(path: PathLike, options: ReadOptions) -> ScoreData:
    """Read a score and a membership column, or two arrays named for the sides, from one file."""
    source = _source(path, options)
    columns = _read_records(source)
    sides = selection.side_columns(columns)
    if sides and options.score_column is None and options.member_column is None:
        return ScoreData(*_read_sides(source, sides, columns), tuple(source.notes))
    marks = membership.membership_column(source, columns)
    scores = read_numbers(source, selection.score_column(source, columns, marks))
    return ScoreData(*_by_membership(scores, source, marks), tuple(source.notes))


def read_scores_and_labels(path: PathLike, label_path: PathLike, options: ReadOptions) -> ScoreData:
    """Read the scores from one file, and who is a member, row by row, from another."""
    source, labels = _source(path, options), _source(label_path, options)
    if source.is_same_file(labels):
        return read_labelled_file(path, options)
    # The label file has no score column, so that option must not be looked up in it.
    labels = replace(labels, options=replace(options, score_column=None), holds_labels=True)
    columns = _read_records(source)
    label_columns = read_columns(labels)
    scores = read_numbers(source, selection.score_column(source, columns))
    sides = _by_membership(scores, labels, membership.label_column(labels, label_columns))
    ids = {column.key: column for column in columns if column.key and selection.is_index(column)}
    for column in label_columns:
        if column.key in ids and column.head(len(scores)) != ids[column.key].head(len(scores)):
            raise labels.error(
                f"{column.title} differs from that of {source.path.name}. Rows are matched by "
                "their order, so sort both files in the same way."
            )
    return ScoreData(*sides, (*source.notes, *labels.notes))


def _by_membership(scores: np.ndarray, source: Source, marks: Column) -> Sides:
    is_member = membership.read_membership(source, marks)
    if len(scores) != len(is_member):
        raise source.error(
            f"{marks.title} has {len(is_member):,} labels for {len(scores):,} scores. Each score "
            "needs one label, in the same order. A header that is a number counts as a label."
        )
    return scores[is_member], scores[~is_member]


def _refuse_labels_as_a_side(
    source: Source, values: np.ndarray, other: Source, other_values: np.ndarray
) -> None:
    low, high = values.min(), values.max()
    two_valued = low < high and ((values == low) | (values == high)).all()
    if two_valued and min(len(values), len(np.unique(other_values))) > FEW_VALUES:
        line = shlex.join([f"scores={other.path}", f"labels={source.path}"])
        raise source.error(
            f"this side holds only {low:g} and {high:g}, and the other many values, so it seems "
            f"to say who is a member. If so, give {line}. If it does hold scores, set "
            "read.allow_two_valued=true."
        )


def _read_records(source: Source) -> list[Column]:
    columns = read_columns(source)
    if not membership.has_membership(columns):
        refuse_other_tables(source, columns)
    return columns


def _source(path: PathLike, options: ReadOptions) -> Source:
    # A shell does not expand the tilde in in_scores=~/in.csv everywhere.
    return Source(Path(os.path.expanduser(path)), options)


def _read_side(source: Source) -> tuple[Column, set[str], np.ndarray]:
    """The column of scores, the keys of all columns, and the scores."""
    columns = _read_records(source)
    marks = membership.named_membership(columns)
    if len(columns) > 1 and any(map(membership.holds_both_sides, marks)):
        raise source.error("the file has both members and non-members. Give it as scores=FILE.")
    column = selection.score_column(source, columns)
    return column, {each.key for each in columns}, read_numbers(source, column)


def _read_sides(source: Source, sides: tuple[Column, Column], columns: list[Column]) -> Sides:
    selection.refuse_unlike(source, *sides, shared=set())
    used = {side.position for side in sides}
    if unread := [column for column in columns if column.position not in used]:
        # Beside other columns, in and out may be two flags and not two lists of scores.
        if all(map(membership.holds_both_sides, sides)):
            raise source.error(
                f"{sides[0].title} and {sides[1].title} may hold scores or membership. Set "
                "read.member_column, or remove the other columns."
            )
        source.note(
            f"the scores are from {sides[0].title} and {sides[1].title}; "
            f"not used: {selection.listing(unread)}."
        )
    return read_numbers(source, sides[0]), read_numbers(source, sides[1])
