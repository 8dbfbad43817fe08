"""The figures of a study."""

import io
import textwrap
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullFormatter, PercentFormatter

from fdp_torch.storage.atomic import write_atomically
from fdp_torch.studies.outcomes import Array, TrialOutcomes, wilson_interval
from fdp_torch.studies.text import describe_mechanism, describe_method

# Okabe and Ito's colours, which stay distinct for colour-blind readers.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9")
_SYMBOLS = {"mu": "μ", "epsilon": "ε", "delta": "δ", "steps": "τ"}


def save_figure(figure: Figure, path: Path, *, dpi: int = 130) -> None:
    picture = io.BytesIO()
    figure.savefig(picture, format="png", dpi=dpi)
    write_atomically(path, picture.getbuffer())


def tidy(axes: Axes) -> None:
    axes.grid(alpha=0.25)
    axes.spines[["top", "right"]].set_visible(False)


def rate_axis(axes: Axes, significance: float, top: float = 1.0) -> None:
    """Make the vertical axis one of rejection rates, with a line at the level."""
    axes.axhline(significance, color="0.3", linestyle="--", linewidth=1, label="significance")
    axes.set(ylim=(-0.02 * top, 1.02 * top), ylabel="Trials rejected")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    tidy(axes)


def pairs_axis(axes: Axes, which: str) -> None:
    """Make the ``x`` or ``y`` axis a logarithmic one of pairs. Call it after drawing."""
    axis = getattr(axes, f"{which}axis")
    axes.set(**{f"{which}scale": "log"})
    low, high = axis.get_view_interval()
    axis.set_major_locator(LogLocator(subs=(1,) if high > 50 * low else (1, 2, 5)))
    axis.set_major_formatter("{x:,.0f}")
    axis.set_minor_formatter(NullFormatter())


def draw_rate(axes: Axes, at: Array, rate: Array, trials: int, **style: Any) -> None:
    """A line of observed rates within its 95% Wilson band."""
    (line,) = axes.plot(at, rate, **style)
    axes.fill_between(at, *wilson_interval(rate, trials), color=line.get_color(), alpha=0.2, lw=0)


def draw_power(axes: Axes, result: TrialOutcomes, claim: int, *, start: int, **style: Any) -> None:
    """The rejection rate of one claim over the pairs drawn, from ``start`` on."""
    pairs = np.geomspace(start, result.settings["max_pairs"], 400).round()
    draw_rate(axes, pairs, result.rejected_by(pairs, claim), result.trials, **style)
    axes.set_xlabel("Pairs drawn")


def draw_over_claims(
    rates: Axes, stops: Axes, audits: Sequence[tuple[TrialOutcomes, int]], ticks: Sequence[str]
) -> None:
    """Rejection rates, and box plots of the stopping times, for (result, claim index) in turn."""
    settings = audits[0][0].settings
    places = np.arange(len(audits))
    found = [result.statistics(claim) for result, claim in audits]
    rate = np.array([entry["rejection_rate"] for entry in found])
    error = np.abs(np.array([entry["rejection_interval"] for entry in found]).T - rate)
    rates.errorbar(places, rate, error, color=COLOURS[0], marker="o", markersize=4, capsize=3)
    rate_axis(rates, settings["significance"])
    stops.boxplot(
        [result.samples_used[:, claim] for result, claim in audits],
        positions=places,
        widths=0.5,
        patch_artist=True,
        manage_ticks=False,
        boxprops={"facecolor": "#CFE3F0"},
        medianprops={"color": "black"},
        flierprops={"marker": ".", "markersize": 3, "markeredgecolor": "0.5"},
    )
    means = [entry["mean_samples"] for entry in found]
    stops.plot(places, means, color=COLOURS[1], marker="D", markersize=4, label="mean", zorder=3)
    stops.axhline(settings["max_pairs"], color="0.3", linestyle=":", lw=1, label="full length")
    stops.set_ylabel("Pairs used")
    pairs_axis(stops, "y")
    tidy(stops)
    crowded = len(ticks) * max(map(len, ticks)) > 55
    for axes in (rates, stops):
        axes.set_xticks(places, ticks, rotation=60 if crowded else 0, parse_math=False)
        axes.set_xlim(-0.5, len(audits) - 0.5)
        axes.legend(loc="lower right", bbox_to_anchor=(1, 1), ncols=2, frameon=False, fontsize=9)


def _titled(result: TrialOutcomes, size: tuple[float, float]) -> Figure:
    figure = Figure(figsize=size, layout="constrained")
    settings = result.settings
    title = textwrap.shorten(describe_mechanism(settings), 90)
    title += f"\n{describe_method(settings)}, {result.trials:,} trials, 95% Wilson intervals"
    figure.suptitle(title, fontsize="medium", parse_math=False)
    return figure


def power_figure(result: TrialOutcomes) -> Figure:
    """The rejection rate over the sample size, a line for each claim."""
    figure = _titled(result, (8, 4.5))
    count = len(result.labels)
    axes = figure.subplots()
    colours = COLOURS if count <= len(COLOURS) else colormaps["viridis"](np.linspace(0, 0.9, count))
    start = max(1, min(int(result.samples_used.min()), 50) * 4 // 5)
    for claim, label in enumerate(result.labels):
        draw_power(axes, result, claim, start=start, color=colours[claim], label=label)
    rate_axis(axes, result.settings["significance"], zoomed_top(result))
    pairs_axis(axes, "x")
    figure.legend(loc="outside right center", frameon=False, ncols=1 + count // 20, fontsize=9)
    return figure


def zoomed_top(result: TrialOutcomes, claims: Sequence[int] | slice = slice(None)) -> float:
    """The top of a rate axis: 1, or less where all rates lie near the level."""
    highest = float(wilson_interval(result.violated[:, claims].mean(0).max(), result.trials)[1])
    top = max(1.2 * highest, 2 * result.settings["significance"])
    return top if top < 0.5 else 1.0


def claims_figure(result: TrialOutcomes) -> Figure:
    """The rejection rate and the stopping times over the claims."""
    figure = _titled(result, (10, 4.5))
    claims = result.settings["claims"]
    varied = [key for key in _SYMBOLS if len({claim.get(key) for claim in claims}) > 1]
    if len(varied) == 1 and len({claim["kind"] for claim in claims}) == 1:
        order = sorted(range(len(claims)), key=lambda index: claims[index][varied[0]])
        ticks = [f"{claims[index][varied[0]]:g}" for index in order]
        name = f"Claimed {_SYMBOLS[varied[0]]}"
    else:
        order = list(range(len(claims)))
        ticks = result.labels
        name = "Claim"
    rates, stops = figure.subplots(1, 2, subplot_kw={"xlabel": name})
    draw_over_claims(rates, stops, [(result, index) for index in order], ticks)
    return figure
