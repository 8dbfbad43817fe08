"""A membership attack's results for each record: report.json's ``records``, and two CSV files."""

import csv
import io
from typing import Any

from fdp_torch.bounds import empirical_curve
from fdp_torch.results.record_scores import RecordScores, Row

CSV_VERSION = 1
# More would not be read on a page. The CSV files have them all.
_MOST_RECORDS = 10
_MOST_CLASSES = 12


def describe_records(records: RecordScores) -> dict[str, Any]:
    """The figures, the ROC curve, and the members and the classes that are most exposed."""
    sides = (records.score[side & records.is_counted] for side in (records.member, ~records.member))
    alpha, beta = empirical_curve(*sides, lower_is_member=False)
    classes = [row for row in records.by_class() if row["auc"] is not None]
    classes.sort(key=lambda row: (row["tpr_at_0.01"], row["auc"]), reverse=True)
    return {
        "attack": records.attack,
        "is_shifted": records.is_shifted,
        "summary": records.summary(),
        "overall": records.overall(),
        "roc": {"fpr": alpha.tolist(), "tpr": (1 - beta).tolist()},
        "most_exposed": records.index[records.member][:_MOST_RECORDS].tolist(),
        "classes": len(classes),
        "most_exposed_classes": classes[:_MOST_CLASSES],
    }


def csv_files(records: RecordScores) -> dict[str, str]:
    """Each file's name and text. Records without classes get no classes.csv."""
    tables = {"records.csv": records.rows(), "classes.csv": records.by_class()}
    return {name: _as_csv(rows) for name, rows in tables.items() if rows}


def _as_csv(rows: list[Row]) -> str:
    text = io.StringIO()
    writer = csv.DictWriter(text, ["format_version", *rows[0]], lineterminator="\n")
    writer.writeheader()
    writer.writerows({"format_version": CSV_VERSION, **row} for row in rows)
    return text.getvalue()
