"""A sweep as text for the terminal."""

import textwrap

from fdp_torch.sweep_report import listing
from fdp_torch.sweep_report.captions import table_caption
from fdp_torch.sweep_report.columns import Column, columns_of, rows_of
from fdp_torch.sweep_report.runs import Run
from fdp_torch.sweep_report.sweep import Sweep

_MOST_LINES = 40


def _printable(text: str) -> str:
    return "".join(character if character.isprintable() else " " for character in text)


def _first_of(lines: list[str]) -> list[str]:
    if len(lines) <= _MOST_LINES:
        return lines
    return [*lines[:_MOST_LINES], f"and {len(lines) - _MOST_LINES:,} more, in report.html"]


def _padded(column: Column) -> list[str]:
    cells = [column.heading, *column.cells]
    width = max(map(len, cells))
    return [cell.rjust(width) if column.is_numeric else cell.ljust(width) for cell in cells]


def _notes(title: str, sweep: Sweep, runs: list[Run]) -> list[str]:
    if not runs:
        return []
    lines = []
    for run, (settings, state, note) in zip(
        runs, rows_of(listing.notes_on(sweep, runs)), strict=True
    ):
        named = f"{run.folder} ({settings})" if settings else run.folder
        lines.append(f"  {named}, {state}: {note}")
    return [title, *_first_of(lines), ""]


def as_text(sweep: Sweep) -> str:
    lines = []
    if sweep.groups:
        table = ["  ".join(cells) for cells in zip(*map(_padded, columns_of(sweep)), strict=True)]
        caption = textwrap.wrap(table_caption(sweep), 100, break_on_hyphens=False)
        lines += [*_first_of(table), "", *caption, ""]
    lines += _notes("Violations:", sweep, listing.violations(sweep))
    lines += _notes("Not counted:", sweep, sweep.left_out)
    return "\n".join(map(_printable, [*lines, listing.headline(sweep)]))
