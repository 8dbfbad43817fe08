"""APT against tests that are not sequential: fixed batches, and a repeated t-test."""

from typing import Literal

import numpy as np
from matplotlib.figure import Figure

from fdp_torch import GaussianDP, KdeClassifier
from fdp_torch.runtime.seeding import seeded_generator
from fdp_torch.studies import figures as draw
from fdp_torch.studies.mechanisms import Gaussian
from fdp_torch.studies.sampling import normal
from fdp_torch.studies.text import percent
from scripts.reproduce import baselines, published
from scripts.reproduce.workbench import Workbench

_BOXES: dict[Literal["normal", "hoeffding"], str] = {
    "normal": "Fixed batch, same classifier",
    "hoeffding": "Fixed batch, Hoeffding and vertical rule",
}
_BATCHES = {
    0.5: (50, 75, 100, 150, 200, 300, 400, 500, 750, 1000),
    0.8: (50, 100, 200, 300, 500, 750, 1000, 1500, 2000, 3000, 4000, 6000),
}


def _fixed_batch_rates(bench: Workbench, mu: float, pairs: int) -> np.ndarray:
    """The rejection rate with each box, on the same samples."""
    generator = seeded_generator(bench.seed, "fixed batch", pairs, device=bench.device)
    rejections = np.zeros(len(_BOXES))
    for start in range(0, bench.trials, 200):
        sides = Gaussian().sample((min(200, bench.trials - start), pairs), generator)
        for index, box in enumerate(_BOXES):
            found = baselines.fixed_batch_rejects(*sides, GaussianDP(mu), KdeClassifier(), box=box)
            rejections[index] += int(found.sum())
    return rejections / bench.trials


def fixed_batch(bench: Workbench) -> None:
    figure, rows = Figure(figsize=(10, 4.2), layout="constrained"), []
    experiment = published.benchmarks()[1]
    apt = bench.study(experiment.mechanism, experiment.method, experiment.claims)
    for claim, (axes, mu) in enumerate(zip(figure.subplots(1, 2), _BATCHES, strict=True)):
        sizes = np.array(_BATCHES[mu])
        rates = np.array([_fixed_batch_rates(bench, mu, int(pairs)) for pairs in sizes])
        draw.draw_power(axes, apt, claim, start=50, color=draw.COLOURS[0], label="APT")
        for rate, label, colour in zip(rates.T, _BOXES.values(), (2, 4), strict=True):
            style = {"color": draw.COLOURS[colour], "label": label, "marker": "."}
            draw.draw_rate(axes, sizes, rate, bench.trials, **style)
        draw.rate_axis(axes, 0.05)
        axes.set(xlim=(0, 1.02 * sizes[-1]), title=f"Claim μ = {mu:g}, true μ = 1")
        for at in (2, 4, 7) if claim == 0 else (4, 6, 9):
            found = rates[at, 0], float(apt.rejected_by(sizes[at], claim)), rates[at, 1]
            rows.append([f"μ = {mu:g}", f"{sizes[at]:,}", *map(percent, found)])
    figure.legend(*axes.get_legend_handles_labels(), loc="outside lower center", ncols=4)
    bench.table("fixed-batch", ["Claim", "Pairs", "Fixed batch", "APT", "Hoeffding"], rows)
    bench.figure("fixed-batch", figure)


def repeated_test(bench: Workbench) -> None:
    generator = seeded_generator(bench.seed, "repeated test", device=bench.device)
    samples, count = normal((bench.trials, 200), generator), np.arange(1.0, 201)
    figure, rows = Figure(figsize=(10, 4.2), layout="constrained"), []
    rates, walks = figure.subplots(1, 2)
    for first_look, colour in zip((2, 10, 30, 50), draw.COLOURS, strict=False):
        rejected = baselines.repeated_t_test(samples, first_look=first_look)
        rate = rejected.double().mean(dim=0).cpu().numpy()
        label = f"first look at {first_look}"
        draw.draw_rate(rates, count, rate, bench.trials, color=colour, label=label)
        rows.append([f"At every sample from {first_look} to 200", percent(rate[-1])])
    rows.append(["Published, first look not stated", percent(published.REPEATED_T_TEST)])
    draw.rate_axis(rates, 0.05, 0.7)
    rates.set(xlabel="Samples", title="A repeated t-test of a true hypothesis")
    rates.legend(frameon=False, fontsize="small", ncols=2, loc="upper left")

    boundary = np.sqrt(count / 4 * np.log(20 + count))
    for walk in samples[:16].cumsum(dim=1).cpu().numpy():
        crosses = bool((walk > boundary).any())
        walks.plot(count, walk, color=draw.COLOURS[crosses], linewidth=0.7, alpha=0.7)
    walks.plot(count, boundary, color="black", label="√(x/4 · log(20 + x))")
    walks.set(xlabel="Samples", ylabel="Sum", title="Random walks; the orange ones cross")
    walks.legend(frameon=False, fontsize="small", loc="upper left")
    draw.tidy(walks)
    bench.table("repeated-test", ["t-test", "False rejections"], rows)
    bench.figure("repeated-test", figure)
