"""The result of a membership attack for each record: its index and its score, and nothing of it."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from fdp_torch.bounds.metrics import area_under_curve, true_positive_rate
from fdp_torch.bounds.thresholds import Floats

Row = dict[str, str | int | float | None]
# The false positive rates at which the share of members that are found is given.
RATES = (0.001, 0.01, 0.1)


@dataclass(frozen=True, eq=False, repr=False)
class RecordScores:
    """``report.records`` of `audit_model`. Each array is [records], with the highest score first.

    Attributes:
        member: whether the record is one of the ``members``, or else one of the ``others``.
        index: where it is in that data set.
        score: the higher, the more the model treats it as a member.
        is_counted: whether it counts in the `overall` figures. All do, unless the sides had to be
            cut down to the same mix of classes.
        attack: how the scores were made, in words.
        is_shifted: whether the sides were found to differ. The figures then overstate the leak.
    """

    member: NDArray[np.bool_]
    index: NDArray[np.intp]
    score: Floats
    is_counted: NDArray[np.bool_]
    attack: str
    is_shifted: bool
    # A class may be sensitive, so only these sums over classes are kept.
    _by_class: tuple[Row, ...]

    @classmethod
    def of(
        cls,
        *,
        member: NDArray[np.bool_],
        index: NDArray[np.intp],
        score: Floats,
        is_counted: NDArray[np.bool_],
        labels: NDArray[np.intp] | None,
        attack: str,
        is_shifted: bool,
    ) -> "RecordScores":
        """From arrays in any order, with each record's class in ``labels``."""
        by_class: list[Row] = []
        if labels is not None:
            for label in np.unique(labels).tolist():
                own = labels == label
                by_class.append({"class": label, **_figures(score[own], member[own])})
        order = np.argsort(-score, kind="stable")
        arrays = member[order], index[order], score[order], is_counted[order]
        return cls(*arrays, attack, is_shifted, tuple(by_class))

    def __len__(self) -> int:
        return len(self.score)

    def __repr__(self) -> str:
        return f"<RecordScores of {len(self):,} records: {self.summary()}>"

    def rows(self) -> list[Row]:
        """One dict for each record, as ``pandas.DataFrame`` takes.

        The keys are ``side``, ``index``, ``score`` and ``false_positive_rate``: the share of the
        others that an attacker must accuse to find this record.
        """
        others = np.sort(self.score[~self.member])
        rates = 1 - np.searchsorted(others, self.score) / len(others)
        sides = np.where(self.member, "members", "others")
        columns = sides, self.index, self.score, rates.round(9)
        keys = "side", "index", "score", "false_positive_rate"
        rows = zip(*(column.tolist() for column in columns), strict=True)
        return [dict(zip(keys, row, strict=True)) for row in rows]

    def overall(self) -> Row:
        """The numbers of ``members`` and ``others``, the ``auc``, and each ``tpr_at_RATE``."""
        return _figures(self.score[self.is_counted], self.member[self.is_counted])

    def by_class(self) -> list[Row]:
        """`overall` within each ``class``. A class that one side lacks has None for its figures."""
        return [dict(row) for row in self._by_class]

    def summary(self) -> str:
        figures = self.overall()
        found = (
            f"{self.attack[0].upper()}{self.attack[1:]} finds {figures['tpr_at_0.01']:.1%} of the "
            f"members at 1% false accusations (AUC {figures['auc']:.3f})"
        )
        if self.is_shifted:
            return f"{found}, which may be the shift and no leak."
        return f"{found}."


def _figures(score: Floats, member: NDArray[np.bool_]) -> Row:
    members = np.sort(score[member])
    others = np.sort(score[~member])
    has_both = len(members) and len(others)
    row: Row = {"members": len(members), "others": len(others)}
    row["auc"] = area_under_curve(members, others) if has_both else None
    for rate in RATES:
        row[f"tpr_at_{rate}"] = true_positive_rate(members, others, rate) if has_both else None
    return row
