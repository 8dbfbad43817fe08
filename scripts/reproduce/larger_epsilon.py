"""The two broken means as ε grows: where the sequential tests give out, and where MMD does."""

import numpy as np
import torch
from matplotlib.figure import Figure

from fdp_torch import ApproxDP, Apt, Betting
from fdp_torch.runtime.seeding import seeded_generator
from fdp_torch.studies import figures as draw
from fdp_torch.studies.mechanisms import NonDpGaussian, NonDpLaplace
from fdp_torch.studies.text import percent
from scripts.reproduce import baselines, published
from scripts.reproduce.classifiers import RevisedKde
from scripts.reproduce.workbench import Workbench

BROKEN = {"NonDPGaussian1": NonDpGaussian, "NonDPLaplace1": NonDpLaplace}
_AXIS = "ε of the mechanism and of the claim"


def _cell(rate: float, pairs: float) -> str:
    return f"{percent(rate)} ({pairs:,.0f})"


def sweep(bench: Workbench) -> None:
    figure, rows = Figure(figsize=(10, 7.5), layout="constrained"), []
    figure.suptitle("APT with the revised KDE classifier")
    methods = Apt(classifier=RevisedKde()), Apt(), Betting()
    ticks = [f"{epsilon:.2f}" for epsilon in published.SWEEP_EPSILONS]
    for name, (rates, stops) in zip(BROKEN, figure.subplots(2, 2).T, strict=True):
        results = [
            [bench.study(BROKEN[name](epsilon=epsilon), method) for method in methods]
            for epsilon in published.SWEEP_EPSILONS
        ]
        theirs = [rate for rate, _ in published.SWEEP[name]]
        rates.plot(theirs, "x", color=draw.COLOURS[1], label="published", zorder=3)
        draw.draw_over_claims(rates, stops, [(found[0], 0) for found in results], ticks)
        rates.set_title(name, loc="left", fontsize="medium")
        stops.set_xlabel(_AXIS)
        for tick, found, figures in zip(ticks, results, published.SWEEP[name], strict=True):
            cells = (_cell(each.violated.mean(), each.samples_used.mean()) for each in found)
            rows.append([name, tick, _cell(*figures), *cells])
    header = ["Mechanism", "ε", "Published", "APT, revised KDE", "APT, default KDE", "Betting"]
    bench.table("larger-epsilon", header, rows)
    bench.figure("larger-epsilon", figure)


def _mmd_margins(bench: Workbench, name: str, epsilons: np.ndarray) -> np.ndarray:
    """[epsilons, runs]. Each run keeps its noise across ε, which makes the curves smooth."""
    margins = []
    for epsilon in epsilons.tolist():
        mechanism = BROKEN[name](epsilon=epsilon)
        claim = mechanism.own_claim()
        assert isinstance(claim, ApproxDP)
        generator = seeded_generator(bench.seed, "mmd", name, device=bench.device)
        inside, outside = mechanism.sample((max(3, bench.trials // 10), 520), generator)
        margins.append(baselines.mmd_margin(inside, outside, claim))
    return torch.stack(margins).cpu().numpy()


def mmd(bench: Workbench) -> None:
    figure, rows = Figure(figsize=(10, 4), layout="constrained"), []
    epsilons = np.array([0.01, 0.1, 0.2, 0.3, 0.35, 0.4, 0.45, 0.6, 0.8, 1])
    for name, axes in zip(BROKEN, figure.subplots(1, 2), strict=True):
        margin = _mmd_margins(bench, name, epsilons)
        mean, spread = margin.mean(axis=1), np.quantile(margin, [0.025, 0.975], axis=1)
        crossing = np.interp(0, -mean, epsilons)
        axes.plot(epsilons, mean, color=draw.COLOURS[0], label="mean")
        axes.fill_between(epsilons, *spread, alpha=0.2, linewidth=0, label="95% of estimates")
        axes.axhline(0, color="0.3", linewidth=1)
        axes.axvline(crossing, color=draw.COLOURS[1], linestyle=":", label=f"ε = {crossing:.2f}")
        axes.set(title=name, xlabel=_AXIS, ylabel="MMD margin")
        axes.legend(frameon=False)
        draw.tidy(axes)
        rows.append([name, f"{crossing:.2f}", f"{published.MMD_CROSSING[name]:.2f}"])
        for epsilon, pairs in zip((0.01, 0.1), published.MMD_PAIRS[name], strict=True):
            ours = bench.study(BROKEN[name](epsilon=epsilon), Apt()).samples_used.mean()
            rows[-1].append(f"{ours / pairs:.0%} of {pairs}")
    header = ["Mechanism", "Margin is 0 at ε", "Published", "APT's pairs, ε = 0.01", "ε = 0.1"]
    bench.table("mmd", header, rows)
    bench.figure("mmd", figure)
