"""A sweep's figure: two panels over one swept setting, with a line for each of the others."""

import io
import math
from dataclasses import dataclass
from typing import Any

from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from fdp_torch.sweep_report.axis import Axis, choose_axis, drawable
from fdp_torch.sweep_report.captions import confidence_of
from fdp_torch.sweep_report.columns import HEADINGS, IN_PERCENT, heading_of
from fdp_torch.sweep_report.runs import Value, in_order, shown
from fdp_torch.sweep_report.sweep import Group, Sweep

Look = dict[str, Any]

CREATOR = "fdp-report"
# Okabe and Ito's colours. With the markers, they also tell lines apart in grey.
_COLOURS = ("#0072b2", "#e69f00", "#009e73", "#cc79a7", "#56b4e9", "#d55e00")
_MARKERS = "os^Dv"
_RED = "#c0392b"
_MOST_LINES = 12
_STYLE: Look = {
    "font.size": 8,
    "figure.constrained_layout.wspace": 0.08,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "lines.linewidth": 1.2,
    "lines.markersize": 4,
    # A dollar sign in a setting is no formula.
    "text.parse_math": False,
    # Publishers refuse the default, Type 3 fonts.
    "pdf.fonttype": 42,
    "svg.hashsalt": "fdp-torch",
}


@dataclass(frozen=True)
class _Series:
    """Groups that differ only along the axis."""

    label: str
    groups: list[Group]
    places: list[float]
    colour: str
    marker: str
    is_joined: bool

    @property
    def look(self) -> Look:
        line = "-" if self.is_joined else "none"
        return {"color": self.colour, "marker": self.marker, "linestyle": line}

    def handle(self) -> Line2D:
        return Line2D([], [], label=drawable(self.label, 70), **self.look)

    def heights(self, metric: str) -> list[float]:
        scale = 100 if metric in IN_PERCENT else 1
        means = [group.means.get(metric) for group in self.groups]
        return [scale * mean.value if mean else math.nan for mean in means]

    def draw(self, axes: Axes, metric: str) -> None:
        axes.plot(self.places, self.heights(metric), clip_on=False, zorder=3, **self.look)
        scale = 100 if metric in IN_PERCENT else 1
        most = 1 if metric in IN_PERCENT else math.inf
        for_bars = [
            (place, scale * max(mean.interval[0], 0), scale * min(mean.interval[1], most))
            for place, group in zip(self.places, self.groups, strict=True)
            if (mean := group.means.get(metric)) and mean.interval
        ]
        if for_bars:
            places, lows, highs = zip(*for_bars, strict=True)
            axes.vlines(places, lows, highs, color=self.colour, linewidth=0.8)
            axes.plot(places * 2, lows + highs, "_", color=self.colour, markeredgewidth=0.8)


def _series(sweep: Sweep, axis: Axis) -> list[_Series]:
    others = [name for name in sweep.swept if name != axis.name]
    lines: dict[tuple[Value, ...], list[Group]] = {}
    for group in sweep.groups:
        lines.setdefault(tuple(group.settings[name] for name in others), []).append(group)
    if len(lines) > _MOST_LINES:
        label = f"one point for each {', '.join(map(heading_of, others))}"
        places = axis.places(sweep.groups, 0)
        return [_Series(label, sweep.groups, places, _COLOURS[0], _MARKERS[0], is_joined=False)]
    series = []
    for index, values in enumerate(sorted(lines, key=lambda key: tuple(map(in_order, key)))):
        named = zip(map(heading_of, others), map(shown, values), strict=True)
        shift = 0.6 * (index - (len(lines) - 1) / 2) / len(lines)
        series.append(
            _Series(
                label=", ".join(f"{name} = {value}" for name, value in named),
                groups=lines[values],
                places=axis.places(lines[values], shift),
                colour=_COLOURS[index % len(_COLOURS)],
                marker=_MARKERS[index % len(_MARKERS)],
                is_joined=bool(axis.numbers),
            )
        )
    return series


def _draw_promises(axes: Axes, series: list[_Series], label: str) -> Line2D:
    """In black where all lines share them, and otherwise in each line's colour."""
    points = {
        (place, round(height, 1))
        for line in series
        for place, height in zip(line.places, line.heights("claimed_epsilon"), strict=True)
    }
    are_shared = len(points) == len({place for place, _ in points})
    look: Look = {"linestyle": "none", "marker": "_", "markersize": 12}
    if series[0].is_joined:
        look = {"linestyle": "--", "marker": "."}
    for line in series:
        colour = "black" if are_shared else line.colour
        axes.plot(line.places, line.heights("claimed_epsilon"), color=colour, linewidth=1, **look)
    return Line2D([], [], color="black", linewidth=1, label=label, **look)


def _mark_violations(axes: Axes, series: list[_Series]) -> Line2D:
    look: Look = {
        "color": _RED,
        "marker": "o",
        "markersize": 9,
        "fillstyle": "none",
        "linestyle": "none",
    }
    for line in series:
        points = zip(line.places, line.heights("audited_epsilon"), line.groups, strict=True)
        marked = [(place, height) for place, height, group in points if group.violations]
        axes.plot(*zip(*marked, strict=True), clip_on=False, zorder=4, **look)
    return Line2D([], [], label="a violation was found", **look)


def _explain_epsilon(axes: Axes, sweep: Sweep, series: list[_Series]) -> list[Line2D]:
    """Complete the panel of ε, and give its entries in the legend."""
    axes.set_ylabel("ε")
    handles = []
    if sweep.has("claimed_epsilon"):
        handles.append(_draw_promises(axes, series, f"{sweep.claim_word} ε"))
    audited = series[0].handle()
    audited.set_label(f"audited ε (lower bound, {confidence_of(sweep)})")
    if len(series) > 1:
        audited.set_color("grey")
    handles.append(audited)
    if any(group.violations for group in sweep.groups):
        handles.append(_mark_violations(axes, series))
    return handles


def _scale_heights(axes: Axes, metric: str) -> None:
    """From zero, but for accuracy, whose differences would not show."""
    highest = axes.dataLim.ymax
    if metric == "rejection_rate":
        axes.set_ylim(0, 100)
    elif metric != "test_accuracy":
        axes.set_ylim(0, 1.05 * highest if highest > 0 else 1)


def draw(sweep: Sweep, x: str | None = None) -> Figure:
    """The figure of a sweep that has a group. ``x`` names the setting along the bottom."""
    axis = choose_axis(sweep, x)
    series = _series(sweep, axis)
    metrics = [name for name in HEADINGS if name != "claimed_epsilon" and sweep.has(name)]
    figure = Figure(layout="constrained")
    handles = []
    for index, metric in enumerate(metrics or ["audited_epsilon"], start=1):
        axes = figure.add_subplot(1, max(len(metrics), 1), index, ylabel=HEADINGS[metric])
        for line in series:
            line.draw(axes, metric)
        if metric == "audited_epsilon":
            handles += _explain_epsilon(axes, sweep, series)
        axis.draw(axes)
        _scale_heights(axes, metric)
    handles += [line.handle() for line in series if line.label]
    _add_legend(figure, handles)
    return figure


def _add_legend(figure: Figure, handles: list[Line2D]) -> None:
    """Below the panels, where it hides no data. The figure grows to hold it."""
    labels = [str(handle.get_label()) for handle in handles]
    lines = [line for label in labels for line in label.splitlines()]
    columns = max(1, min(3, 105 // (max(map(len, lines), default=0) + 4)))
    figure.set_size_inches(6, 2.3 + 0.18 * math.ceil(len(lines) / columns))
    if handles:
        figure.legend(handles, labels, loc="outside lower center", ncols=columns, frameon=False)


def render(sweep: Sweep, x: str | None = None) -> tuple[bytes, bytes]:
    """The figure as PDF and as SVG. The same sweep gives the same bytes."""
    pdf = io.BytesIO()
    svg = io.BytesIO()
    # The user's own matplotlibrc may hand all text to LaTeX.
    with style.context(["default", _STYLE]):
        figure = draw(sweep, x)
        figure.savefig(pdf, format="pdf", metadata={"Creator": CREATOR, "CreationDate": None})
        figure.savefig(svg, format="svg", metadata={"Date": None})
    return pdf.getvalue(), svg.getvalue()
