"""The files of a sweep's report. docs/formats.md describes them."""

import re
from pathlib import Path

from fdp_torch.storage.atomic import write_atomically
from fdp_torch.storage.result_folder import first_bytes, folder_for, save_result
from fdp_torch.sweep_report import figure, latex, page, rows
from fdp_torch.sweep_report.sweep import Sweep

_FILES = ("figure.pdf", "figure.tex", "table.tex", "means.csv", "table.csv", "report.html")
# How the files of every release begin.
_SIGNATURES = {
    "figure.tex": re.escape(latex.SIGNATURE.encode()),
    "table.tex": re.escape(latex.SIGNATURE.encode()),
    "means.csv": rb"format_version,runs,",
    "table.csv": rb"format_version,folder,state,",
    "report.html": rb'<!doctype html>.*<meta name="generator" content="fdp-report ',
}


def _is_ours(path: Path) -> bool:
    if path.name in _SIGNATURES:
        return re.match(_SIGNATURES[path.name], first_bytes(path), re.DOTALL) is not None
    # A PDF names its creator near its end.
    return f"/Creator ({figure.CREATOR})".encode() in path.read_bytes()


def save_report(sweep: Sweep, source: Path, target: Path, x: str | None) -> Path:
    """Write the files for the sweep in ``source``, and return the folder that holds them.

    Until a run has a result there are no means, so only the lists of runs are written.
    """
    files: dict[str, str | bytes] = {"table.csv": rows.as_csv(rows.run_rows(sweep.runs))}
    svg = b""
    if sweep.groups:
        files["figure.pdf"], svg = figure.render(sweep, x)
        files["figure.tex"] = latex.figure_tex(sweep)
        files["table.tex"] = latex.table_tex(sweep)
        files["means.csv"] = rows.as_csv(rows.mean_rows(sweep))
    # The page's links depend on where it lands.
    home = folder_for(target, [*files, "report.html"], _is_ours)
    files["report.html"] = page.as_html(sweep, svg, source, home)

    def write(staging: Path) -> None:
        for name, content in files.items():
            write_atomically(staging / name, content)

    return save_result(target, _FILES, write, _is_ours)
