"""The table and the figure as LaTeX, to be read with ``\\input``."""

import re

from fdp_torch.sweep_report.captions import figure_caption, table_caption, why_left_out
from fdp_torch.sweep_report.columns import columns_of, rows_of
from fdp_torch.sweep_report.latex_text import escape
from fdp_torch.sweep_report.sweep import Sweep

SIGNATURE = "% Written by fdp-report."
# A float cannot break across pages.
_ROWS_A_PAGE = 36

_FLOAT = r"""%(signature)s It needs \usepackage{booktabs,graphicx}.
\begin{table}
\centering
\caption{%(caption)s}
\label{tab:privacy-audit}
\medskip
\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%%
\begin{tabular}{%(alignment)s}
\toprule
%(head)s
\midrule
%(body)s
\bottomrule
\end{tabular}}
\end{table}
"""
_LONG = r"""%(signature)s It needs \usepackage{booktabs,longtable}.
{\footnotesize\setlength{\tabcolsep}{4pt}
\begin{longtable}{%(alignment)s}
\caption{%(caption)s}
\label{tab:privacy-audit}\\
\toprule
%(head)s
\midrule
\endfirsthead
\toprule
%(head)s
\midrule
\endhead
\bottomrule
\endfoot
%(body)s
\end{longtable}}
"""
_FIGURE = r"""%(signature)s It needs \usepackage{graphicx}.
\begin{figure}
\centering
\includegraphics[width=\linewidth]{figure.pdf}
\caption{%(caption)s}
\label{fig:privacy-audit}
\end{figure}
"""


def _caption(text: str) -> str:
    """With δ as a power of ten, as a paper writes it."""
    powers = re.sub(r"\$ = ([\d.]+)e-0?(\d+)", r" = \1 \\times 10^{-\2}$", escape(text))
    return powers.replace(r"= 1 \times ", "= ")


def _row(cells: tuple[str, ...]) -> str:
    text = " & ".join(map(escape, cells))
    # After a rule of booktabs, a parenthesis would be read as its argument.
    guard = "{}" if text.startswith("(") else ""
    return rf"{guard}{text} \\"


def table_tex(sweep: Sweep) -> str:
    """The means. The runs that they leave out are named in comments at the end."""
    columns = columns_of(sweep)
    rows = rows_of(columns)
    template = _FLOAT if len(rows) <= _ROWS_A_PAGE else _LONG
    table = template % {
        "signature": SIGNATURE,
        "caption": _caption(table_caption(sweep)),
        "alignment": "".join("r" if column.is_numeric else "l" for column in columns),
        "head": _row(tuple(column.heading for column in columns)),
        "body": "\n".join(map(_row, rows)),
    }
    comments = [
        f"% Not counted: {escape(run.folder)} ({why_left_out(run)})\n" for run in sweep.left_out
    ]
    return table + "".join(comments)


def figure_tex(sweep: Sweep) -> str:
    return _FIGURE % {"signature": SIGNATURE, "caption": _caption(figure_caption(sweep))}
