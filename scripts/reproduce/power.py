"""APT beside the published figures, and the betting test beside APT."""

from typing import Any

from matplotlib.figure import Figure
from scipy.stats import fisher_exact

from fdp_torch import Betting, GaussianClassifier
from fdp_torch.studies import figures as draw
from fdp_torch.studies.result import StudyResult
from fdp_torch.studies.text import percent
from scripts.reproduce import published
from scripts.reproduce.published import Experiment, Row
from scripts.reproduce.workbench import Workbench

_MEAN_TOLERANCE = 0.15
# Some thirty rates are compared, so at 0.05 one or two would differ by chance.
_RATE_LEVEL = 0.01


def experiments_of(bench: Workbench) -> list[Experiment]:
    scores = [published.wide_resnet(*bench.scores)] if bench.scores else []
    return [*published.benchmarks(), *published.table_one(), *scores]


def _apt(bench: Workbench, experiment: Experiment) -> StudyResult:
    return bench.study(experiment.mechanism, experiment.method, experiment.claims)


def _pairs(found: dict[str, Any]) -> str:
    return f"{found['mean_samples']:,.0f} ({found['sd_samples']:,.0f})"


def agreement(found: dict[str, Any], trials: int, row: Row, published_trials: int) -> str:
    """Whether the rates pass Fisher's exact test, and the means lie within 15%."""
    theirs, ours = round((row.rate or 0) * published_trials), found["rejections"]
    counts = [[theirs, published_trials - theirs], [ours, trials - ours]]
    differences = []
    if fisher_exact(counts).pvalue < _RATE_LEVEL:
        differences.append("rate")
    if row.pairs and abs(found["mean_samples"] / row.pairs - 1) > _MEAN_TOLERANCE:
        differences.append("mean")
    return f"**no: {' and '.join(differences)}**" if differences else "yes"


def reproduction(bench: Workbench) -> None:
    experiments = experiments_of(bench)
    if bench.scores:
        # The authors' script passes the in-scores as the world without the record.
        experiments.append(published.wide_resnet(*bench.scores[::-1], "WideResNet, sides swapped"))
    rows = []
    for experiment in experiments:
        result = _apt(bench, experiment)
        for index, row in enumerate(experiment.rows):
            if row.rate is None:
                continue
            found = result.statistics(index)
            pairs = (_pairs(found), f"{row.pairs:,.0f}") if row.pairs else ("", "")
            rates = percent(found["rejection_rate"]), percent(row.rate)
            verdict = agreement(found, result.trials, row, experiment.trials)
            rows.append([experiment.name, row.label, *rates, *pairs, verdict])
    header = ["Mechanism", "Claim", "Rejected", "Published", "Mean pairs (SD)", "Published"]
    bench.table("reproduction", [*header, "Agrees"], rows)
    bench.figure("power-curves", _power_grid(bench))
    if bench.scores:
        result = _apt(bench, published.wide_resnet(*bench.scores))
        bench.figure("wide-resnet", draw.claims_figure(result))


def _power_grid(bench: Workbench) -> Figure:
    figure = Figure(figsize=(11, 11), layout="constrained")
    figure.suptitle(f"APT: {bench.trials:,} trials a panel, 95% Wilson bands, dashed: significance")
    for panels, experiment in zip(figure.subplots(4, 3), published.benchmarks(), strict=True):
        result = _apt(bench, experiment)
        for index, (axes, row) in enumerate(zip(panels, experiment.rows, strict=True)):
            draw.draw_power(axes, result, index, start=40, color=draw.COLOURS[0])
            draw.rate_axis(axes, 0.05, draw.zoomed_top(result, [index]))
            draw.pairs_axis(axes, "x")
            truth = "false" if row.pairs else "true"
            axes.set_title(f"{experiment.name}: {truth} claim {row.label}", fontsize="medium")
    return figure


def _betting(bench: Workbench, experiment: Experiment) -> tuple[list[Row], StudyResult]:
    """The false claims of an experiment, and the betting test's result on them."""
    rows = [row for row in experiment.rows if row.pairs]
    white_box = isinstance(experiment.method.classifier, GaussianClassifier)
    method = Betting(classifier=GaussianClassifier()) if white_box else Betting()
    return rows, bench.study(experiment.mechanism, method, [row.claim for row in rows])


def betting_power(bench: Workbench) -> None:
    rows = []
    for experiment in experiments_of(bench):
        if not any(row.pairs for row in experiment.rows):
            continue
        false_claims, result = _betting(bench, experiment)
        for index, row in enumerate(false_claims):
            found = result.statistics(index)
            apt = _apt(bench, experiment).statistics(experiment.rows.index(row))
            share = f"{found['mean_samples'] / apt['mean_samples']:.2f}"
            rate = percent(found["rejection_rate"])
            rows.append([experiment.name, row.label, rate, _pairs(found), share])
    header = ["Mechanism", "Claim", "Rejected", "Mean pairs (SD)", "Over APT's mean"]
    bench.table("betting-power", header, rows)
    bench.figure("power", _overview(bench), dpi=100)


def _overview(bench: Workbench) -> Figure:
    """Both tests on a small violation and on the true claim, for the README."""
    figure = Figure(figsize=(9, 3.6), layout="constrained")
    panels = figure.subplots(1, 2, sharey=True)
    for axes, experiment in zip(panels, published.benchmarks()[1::2], strict=True):
        apt, (_, false, true) = _apt(bench, experiment), experiment.rows
        lines = (
            ("Betting, false claim", _betting(bench, experiment)[1], 1, 1, "-"),
            ("APT, false claim", apt, 1, 0, "-"),
            ("Betting, true claim", bench.study(experiment.mechanism, Betting()), 0, 1, ":"),
            ("APT, true claim", apt, 2, 0, ":"),
        )
        for label, result, claim, colour, dashes in lines:
            style = {"label": label, "color": draw.COLOURS[colour], "linestyle": dashes}
            draw.draw_power(axes, result, claim, start=20, **style)
        draw.rate_axis(axes, 0.05)
        draw.pairs_axis(axes, "x")
        title = f"{experiment.name}: {false.label} is false, {true.label} is true"
        axes.set_title(title, fontsize="medium")
        axes.label_outer()
    panels[0].legend(frameon=False, fontsize="small", loc="upper left")
    return figure
