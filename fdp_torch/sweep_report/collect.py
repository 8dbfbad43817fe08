"""``fdp.collect``."""

import os
from pathlib import Path

from fdp_torch.sweep_report.rows import Row, run_rows


def collect(folder: str | os.PathLike[str]) -> list[Row]:
    """One flat dict for each run in a sweep's folder: its overrides and its metrics.

    These are the rows of the table.csv that ``fdp-report`` writes, and ``pandas.DataFrame`` takes
    them as they are. A study has one for each of its claims. Failed and unfinished runs are
    included, with their ``state`` and a ``note``. Nothing is written.

    Args:
        folder: a sweep's ``output_dir``, or any folder with trainings, audits or studies below it.
    """
    # Imported here, so that importing the library does not wait for matplotlib.
    from fdp_torch.sweep_report.reading import read_runs

    return run_rows(read_runs(Path(folder)))
