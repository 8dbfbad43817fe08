"""Telling a table that holds no per-record scores: an ROC curve, a summary, a matrix of logits."""

import re

import numpy as np

from fdp_torch.storage.score_files.column import SCORE_WORDS, Column
from fdp_torch.storage.score_files.selection import is_index, listing, side_columns
from fdp_torch.storage.score_files.source import Source

_RATE_WORDS = {"tpr", "tprs", "fpr", "fprs", "fnr", "fnrs", "tnr"}
_SUMMARY_WORDS = _RATE_WORDS | {"auc", "auroc", "acc", "accuracy", "precision", "recall", "f1"}
_SUMMARY_WORDS |= {"mean", "std", "epoch", "eps", "epsilon", "advantage"}
_SUMMARY_ROWS = 50
# Unnamed curves and matrices are told by their values, which takes this many rows.
_LEAST_ROWS = 5


def _fractions(column: Column) -> np.ndarray | None:
    """The first cells, if they are numbers and not all whole."""
    try:
        values = np.array([float(cell.replace(",", ".")) for cell in column.head()])
    except ValueError:
        return None
    return values if len(values) >= _LEAST_ROWS and (values != values.round()).any() else None


def _is_rate(values: np.ndarray) -> bool:
    steps = np.diff(values)
    return bool(0 <= values.min() <= values.max() <= 1 and (min(steps) >= 0 or max(steps) <= 0))


def _kind(columns: list[Column]) -> str | None:
    rows = max(column.rows for column in columns)
    words = {word for column in columns for word in column.words}
    rates = [column for column in columns if column.words & _RATE_WORDS]
    numbers = [values for column in columns if (values := _fractions(column)) is not None]
    curves = sum(map(_is_rate, numbers))
    if rows < _SUMMARY_ROWS and len(columns) > 1 and words & _SUMMARY_WORDS and curves < 2:
        return f"a summary of {rows} row{'s' * (rows != 1)}, with the columns {listing(columns)}"
    named_scores = words & SCORE_WORDS or side_columns(columns)
    if len(rates) > 1 or ((rates or curves > 1) and not named_scores):
        return f"an ROC curve, with the columns {listing(columns)}"
    # Such as none at all, 0 to 9, or logit_0 to logit_9.
    numbered = len({re.sub(r"\d+", "", column.key) for column in columns}) == 1
    if numbered and len(numbers) == len(columns) > 1:
        return f"a matrix of {rows:,} rows and {len(columns):,} columns, such as a model's logits"
    return None


def refuse_other_tables(source: Source, columns: list[Column]) -> None:
    """Say what a table is, if it is no list of scores. Naming a score column overrides this."""
    data = [column for column in columns if not column.problem and not is_index(column)]
    if source.options.score_column is None and data and (kind := _kind(data)):
        raise source.error(
            f"this looks like {kind}. An audit needs one score for each record, such as its loss, "
            "and whether the record was a member. If a column does hold such scores, name it with "
            "read.score_column."
        )
