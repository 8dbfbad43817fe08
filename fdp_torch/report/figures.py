"""The figures of a report, drawn from its document. No text of the user's goes into them."""

import io
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from matplotlib import rc_context
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Rectangle
from matplotlib.ticker import MaxNLocator, PercentFormatter

from fdp_torch.claims import AccountantClaim
from fdp_torch.claims.accountant import History
from fdp_torch.report.metrics import Report, claim_source, tested_claim
from fdp_torch.report.wording import attack_missed_the_fault, shows_apt
from fdp_torch.sequential.audited import AS_DP_SGD

Drawing = Callable[[Axes, Report], None]
_BLUE = "#0072b2"
_ORANGE = "#e69f00"
_RED = "#c0392b"
_GREY = "#777777"
_ACCOUNTED_POINTS = 12


def draw_curves(axes: Axes, report: Report) -> None:
    plots = report["plots"]
    evidence = report["evidence"]
    axes.plot([0, 1], [1, 0], color=_GREY, linestyle=":", linewidth=1, label="guessing")
    if claimed := plots["claimed_curve"]:
        axes.plot(
            claimed["alpha"],
            claimed["beta"],
            color="black",
            linestyle="--",
            label="promised",
            zorder=3,
        )
    measured = plots["measured_curve"]
    axes.plot(measured["alpha"], measured["beta"], color=_BLUE, label="measured")
    if shows_apt(report):
        corner = (evidence["alpha"], evidence["beta"])
        colour = _RED if evidence["margin"] > 0 else _ORANGE
        size = evidence["alpha_upper"] - corner[0], evidence["beta_upper"] - corner[1]
        style: dict[str, Any] = {"facecolor": (colour, 0.3), "edgecolor": colour, "zorder": 4}
        axes.add_patch(Rectangle(corner, *size, label="confidence box, last look", **style))
        axes.plot(*corner, "o", color=colour, markersize=4, zorder=5)
    axes.set(
        xlim=(0, 1), ylim=(0, 1), xlabel="false positive rate α", ylabel="false negative rate β"
    )


def _limit_of(report: Report) -> str:
    """Whose curve the canaries were tested against."""
    is_accounted = claim_source(report) == "accounted" or "tested_claim" in report
    return (
        "accountant" if is_accounted and tested_claim(report)["kind"] == "accountant" else "promise"
    )


def _draw_attack(axes: Axes, report: Report) -> None:
    """The trade-off curves upside down, so that higher means that more is given away."""
    plots = report["plots"]
    shares = report["one_person"]
    if claimed := plots["claimed_curve"]:
        most = 1 - np.array(claimed["beta"])
        axes.fill_between(claimed["alpha"], most, 1, color=_RED, alpha=0.08, linewidth=0)
        axes.plot(claimed["alpha"], most, "k--", label=f"the {_limit_of(report)}'s limit", zorder=3)
    measured = plots["measured_curve"]
    axes.plot(measured["alpha"], 1 - np.array(measured["beta"]), color=_BLUE, label="our attacker")
    axes.plot([0, 1], [0, 1], color=_GREY, linestyle=":", linewidth=1, label="guessing")
    axes.plot(shares["false_accusations"], shares["shown"], "o", color=_BLUE, zorder=4)
    axes.vlines(shares["false_accusations"], *shares["shown_interval"], color=_BLUE, zorder=4)
    axes.set(xlim=(0, 1), ylim=(0, 1.005))
    if report["sees"] and "records" not in report:
        axes.set(xlabel="absent canaries wrongly accused", ylabel="canaries found")
    else:
        axes.set(xlabel="non-members wrongly accused", ylabel="members found")
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter(PercentFormatter(1))


def draw_roc(axes: Axes, report: Report) -> None:
    """The ROC curve on log scales, which show the few records that are found for certain."""
    records = report["records"]
    overall = records["overall"]
    least = 0.5 / min(overall["members"], overall["others"])
    if claimed := report.get("plots", {}).get("claimed_curve"):
        most = 1 - np.array(claimed["beta"][1:])
        axes.plot(claimed["alpha"][1:], most, "k--", label="the promise's limit", zorder=3)
    # A rate of 0 has no place on these axes, so the curve begins at their edge.
    rates = [np.maximum(records["roc"][rate], least) for rate in ("fpr", "tpr")]
    axes.plot(*rates, color=_BLUE, label="our attacker")
    axes.plot([least, 1], [least, 1], color=_GREY, linestyle=":", linewidth=1, label="guessing")
    axes.set(xscale="log", yscale="log", xlim=(least, 1), ylim=(least, 1.05))
    axes.set(xlabel="others wrongly accused", ylabel="members found")
    for axis in axes.xaxis, axes.yaxis:
        axis.set_major_formatter(lambda rate, _: f"{100 * rate:g}%")


def _draw_histogram(axes: Axes, report: Report) -> None:
    histogram = report["plots"]["histogram"]
    for side, label, colour in (("out", "non-members", _GREY), ("in", "members", _BLUE)):
        share = np.divide(histogram[side], report["scores"][side])
        axes.stairs(share, histogram["edges"], fill=True, alpha=0.5, color=colour, label=label)
    axes.margins(y=0.25)
    axes.xaxis.set_major_locator(MaxNLocator(5))
    axes.set_xlabel("score, rescaled" if histogram["is_rescaled"] else "score")
    axes.set_ylabel("share of the side")


def _draw_samples(axes: Axes, report: Report) -> None:
    trace = report["plots"]["trace"]
    marker = "o" if len(trace["pairs"]) < 30 else None
    if "wealth" in trace:
        line = report["evidence"]["wealth_to_reject"]
        values = trace["wealth"]
        name = "wealth"
        axes.set_yscale("log")
    else:
        line = 0
        values = trace["margin"]
        name = "box's distance below the claim"
    axes.plot(trace["pairs"], values, color=_BLUE, marker=marker, markersize=4)
    axes.axhline(line, color=_RED, linestyle="--", label="rejects above")
    axes.margins(y=0.15)
    axes.xaxis.set_major_locator(MaxNLocator(5, integer=True))
    axes.set(xlabel="pairs", ylabel=name)


def _over_steps(
    axes: Axes, report: Report, key: str, scale: float = 1.0, label: str | None = None
) -> None:
    points = [(row["step"], row[key] * scale) for row in _rows_with(report, key)]
    axes.plot(
        *zip(*points, strict=True),
        color=_BLUE,
        marker="o" if len(points) < 30 else None,
        markersize=4,
        label=label,
    )
    if report["findings"]:
        axes.axvline(report["findings"][0]["step"], color=_ORANGE, label="first finding", zorder=1)
    axes.margins(y=0.15)
    axes.set(xlabel="step", xlim=(0, report["run"]["steps"] * 1.03 + 1))
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True))


def _rows_with(report: Report, key: str) -> list[dict[str, float]]:
    rows = report["run"]["timeline"] if report["run"] else []
    return [row for row in rows if row.get(key) is not None and math.isfinite(row[key])]


def _first_steps(history: History, steps: int) -> History:
    phases = []
    for sigma, rate, count in history:
        if steps <= 0:
            break
        phases.append((sigma, rate, min(count, steps)))
        steps -= count
    return tuple(phases)


def accounted_mu(report: Report) -> tuple[list[int], list[float]]:
    """Some steps of the run, and the μ that the accountant allows after each."""
    history = report["run"]["accounted"]
    total = sum(count for _, _, count in history)
    # μ grows as the root of the steps, so these lie evenly along the curve.
    steps = np.unique(np.ceil(total * np.linspace(0, 1, _ACCOUNTED_POINTS + 1)[1:] ** 2))
    whole = steps.astype(int).tolist()
    return whole, [AccountantClaim(_first_steps(history, step)).central_mu for step in whole]


def _draw_mu(axes: Axes, report: Report) -> None:
    steps, allowed = accounted_mu(report)
    axes.plot([0, *steps], [0, *allowed], "k--", label="the accountant's curve, as μ")
    _over_steps(axes, report, "mu_lower", label="audited, 95% lower bound")
    axes.set(ylabel="μ", ylim=(0, None))


def _draw_one_step(axes: Axes, report: Report) -> None:
    _over_steps(axes, report, "one_step_log_wealth", 1 / math.log(10))
    goal = -math.log10(report["run"]["budget"]["one_step"])
    axes.axhline(goal, color=_RED, linestyle="--", label="rejects above")
    axes.set(ylabel="log₁₀ of the wealth")


def _draw_noise(axes: Axes, report: Report) -> None:
    _over_steps(axes, report, "noise_ratio")
    axes.axhline(1, color="black", linestyle="--", linewidth=1, label="as accounted")
    low, high = axes.get_ylim()
    axes.set(ylabel="measured over accounted", ylim=(min(low, 0.9), max(high, 1.1)))


def drawings(report: Report) -> Iterator[tuple[str, str, Drawing]]:
    """The title, caption and drawing of each figure that this report has data for."""
    if "plots" in report:
        title = "What our attacker found"
        caption = "The higher the line, the more is given away."
        if tested_claim(report):
            limit = _limit_of(report)
            title = "Promised against shown" if limit == "promise" else "Accounted against shown"
            caption = f"A line that lies clearly above the dashed one refutes the {limit}."
        if attack_missed_the_fault(report):
            caption += " Our attacker did not use the fault, so a low line is no comfort."
        yield title, caption, _draw_attack
        yield "Scores", "The further apart the two sides, the more a record shows.", _draw_histogram
        if report["plots"]["trace"]:
            caption = "The test stops when it crosses the line."
            if report["run"]:
                caption += " This is the report's own look; those during training need more pairs."
            yield "Evidence over samples", caption, _draw_samples
    # The accountant's μ says nothing of a run that is no plain DP-SGD.
    is_dp_sgd = report["audited"] and report["audited"]["bound"] == AS_DP_SGD
    if is_dp_sgd and _rows_with(report, "mu_lower"):
        caption = (
            "Both are taken where the two error rates are equal. Each point is a Clopper–Pearson "
            "bound that holds on its own, and plays no part in the verdict."
        )
        yield "μ over steps", caption, _draw_mu
    if _rows_with(report, "one_step_log_wealth"):
        caption = "The one-step audit bets against what the noise of a single step promises."
        yield "Evidence over steps", caption, _draw_one_step
    if _rows_with(report, "noise_ratio"):
        yield "Noise over steps", "The standard deviation over all parameters.", _draw_noise


def render(drawing: Drawing, report: Report, kind: str) -> bytes:
    """The figure as a ``png`` or ``svg`` file."""
    figure = Figure(figsize=(4.4, 3.6), dpi=180)
    # Fixed margins, since a layout engine draws each figure once more and doubles its time.
    axes = figure.add_axes((0.17, 0.14, 0.775, 0.83))
    drawing(axes, report)
    axes.spines[["top", "right"]].set_visible(False)
    is_roc = drawing in (_draw_attack, draw_roc)
    axes.legend(frameon=False, fontsize=9, loc="lower right" if is_roc else "best")
    buffer = io.BytesIO()
    # With neither a date nor random ids, the same report gives the same bytes.
    with rc_context({"svg.hashsalt": "fdp-torch"}):
        figure.savefig(buffer, format=kind, metadata={"Date": None} if kind == "svg" else None)
    return buffer.getvalue()
