"""A study as a notebook shows it: its table beside the rejection rate over the pairs."""

import base64
import io
from html import escape

from fdp_torch.studies.figures import power_figure
from fdp_torch.studies.outcomes import TrialOutcomes
from fdp_torch.studies.text import head_lines, notes, table_rows


def _paragraphs(lines: list[str]) -> str:
    return "".join(f'<p style="margin: .4em 0">{escape(line)}</p>' for line in lines)


def _row(cells: list[str], tag: str) -> str:
    return "<tr>" + "".join(f"<{tag}>{escape(cell)}</{tag}>" for cell in cells) + "</tr>"


def notebook_html(result: TrialOutcomes) -> str:
    titles, *rows = table_rows(result)
    table = _row(titles, "th") + "".join(_row(cells, "td") for cells in rows)
    picture = io.BytesIO()
    power_figure(result).savefig(picture, format="png", dpi=110)
    source = f"data:image/png;base64,{base64.b64encode(picture.getvalue()).decode()}"
    return (
        '<div style="display: flex; flex-wrap: wrap; gap: 1em; align-items: flex-start">'
        f'<div style="flex: 1 1 24em; max-width: 46em">{_paragraphs(head_lines(result))}'
        f"<table>{table}</table>{_paragraphs(notes(result))}</div>"
        f'<img style="width: 30em; max-width: 100%" alt="Rejections over pairs" src="{source}">'
        "</div>"
    )
