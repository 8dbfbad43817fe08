"""A sweep as one self-contained HTML page."""

import base64
import os
from pathlib import Path
from urllib.parse import quote

import jinja2

from fdp_torch.sweep_report import listing
from fdp_torch.sweep_report.captions import table_caption
from fdp_torch.sweep_report.columns import columns_of, rows_of
from fdp_torch.sweep_report.sweep import Sweep
from fdp_torch.version import __version__


def _links(sweep: Sweep, source: Path, target: Path) -> dict[str, str]:
    """The way from the page to each run's own."""
    pages = {run.folder: source / run.folder / "report.html" for run in sweep.runs if run.audited}
    return {
        folder: quote(os.fsencode(os.path.relpath(page, target))) for folder, page in pages.items()
    }


def as_html(sweep: Sweep, svg: bytes, source: Path, target: Path) -> str:
    """The page for the sweep in the folder ``source``, to be saved in ``target``."""
    packages = ("fdp_torch.sweep_report", "fdp_torch.report")
    environment = jinja2.Environment(
        loader=jinja2.ChoiceLoader([jinja2.PackageLoader(name, ".") for name in packages]),
        autoescape=True,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    violations = listing.violations(sweep)
    tone = "inconclusive" if sweep.left_out else ""
    return environment.get_template("page.html").render(
        version=__version__,
        name=source.resolve().name,
        headline=listing.headline(sweep),
        tone="violation" if violations else tone,
        picture=base64.b64encode(svg).decode(),
        means=columns_of(sweep),
        caption=table_caption(sweep),
        lists=[
            ("Violations", violations, listing.notes_on(sweep, violations)),
            ("Not counted", sweep.left_out, listing.notes_on(sweep, sweep.left_out)),
            ("Runs", sweep.counted, listing.results_of(sweep)),
        ],
        links=_links(sweep, source, target),
        rows_of=rows_of,
    )
