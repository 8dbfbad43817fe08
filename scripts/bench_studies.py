"""Times simulations, studies and single audits."""

import multiprocessing
import resource
import sys
import time
from collections.abc import Callable
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from typing import NamedTuple

import torch

from fdp_torch import Apt, Betting, Combined, GaussianDP, audit
from fdp_torch.runtime.seeding import seeded_generator
from fdp_torch.sequential.boundary import simulated_quantile
from fdp_torch.sequential.method import Method
from fdp_torch.studies.mechanisms import Gaussian
from fdp_torch.studies.sampling import segments
from fdp_torch.studies.study import Study

Work = Callable[[torch.device], object]


class Cost(NamedTuple):
    """Seconds, and megabytes: the peak, and how far the work raised it."""

    seconds: float
    peak: float
    extra: float


def _peak_megabytes(device: torch.device) -> float:
    if device.type == "cuda":
        torch.cuda.synchronize(device)
        return torch.cuda.max_memory_allocated(device) / 1e6
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak / (1e6 if sys.platform == "darwin" else 1e6 / 1024)


def _measure(works: list[Work], device: torch.device) -> list[Cost]:
    costs = []
    for work in works:
        before, start = _peak_megabytes(device), time.perf_counter()
        work(device)
        peak = _peak_megabytes(device)
        costs.append(Cost(time.perf_counter() - start, peak, peak - before))
    return costs


def _in_fresh_process(device: torch.device, *works: Work) -> list[Cost]:
    """A process's peak memory never falls, and its caches would hide the first call's cost."""
    # A spawned child would inherit this process's peak; that of a fork server starts anew.
    with ProcessPoolExecutor(1, multiprocessing.get_context("forkserver")) as pool:
        return pool.submit(_measure, list(works), device).result()


def _simulate(device: torch.device) -> None:
    simulated_quantile(
        0.025, burn_in=50, look_every=1, horizon=10_000, paths=100_000, device=device
    )


def _draw_normals(device: torch.device) -> None:
    """The simulation's 10⁹ normals, into a buffer of the size that suits the device."""
    buffer = torch.empty(25 if device.type == "cpu" else 2500, 10_000, device=device)
    generator = seeded_generator(0, "bench", device=device)
    for _ in range(100_000 // len(buffer)):
        buffer.normal_(generator=generator)


def _study(method: Method, trials: int, device: torch.device) -> None:
    Study(Gaussian(), method=method, trials=trials, device=device).run()


def _draw_samples(device: torch.device) -> None:
    """The pairs of 1,000 full-length trials, drawn as a study draws them."""
    everyone = torch.arange(200, device=device)
    for start in range(0, 1000, len(everyone)):
        draw = Gaussian().stream(range(start, start + len(everyone)), 10_050, 0, device)
        for segment in segments(10_050):
            draw(everyone, range(segment.start, min(segment.stop, 10_050)))


def _full_audit(method: Method, pairs: int, device: torch.device) -> tuple:
    sides = Gaussian().sample((pairs,), seeded_generator(0, "bench", device=device))
    result = audit(*sides, claim=GaussianDP(1.1), method=method)
    return result.mu_lower, result.epsilon_lower, result.bounds, result.attack


def _ratio(cost: Cost, base: Cost) -> str:
    return f"{cost.seconds / base.seconds:.2f}× ({cost.seconds:.2f} s against {base.seconds:.2f} s)"


def rows(device: torch.device) -> list[tuple[str, str]]:
    """Labels and measured ratios. Times leave out the import, and include all other set-up."""
    simulation, normals = _in_fresh_process(device, _simulate, _draw_normals)
    thousand, draws, many = _in_fresh_process(
        device, partial(_study, Apt(), 1000), _draw_samples, partial(_study, Apt(), 10_000)
    )
    found = [
        (
            "Critical value, 10⁵ paths of 10⁴ steps, against drawing its normals",
            f"{_ratio(simulation, normals)}, {simulation.extra:.0f} MB above the import",
        ),
        (
            "1,000 full-length audits with APT and the KDE, against drawing their samples",
            f"{_ratio(thousand, draws)}, peak {thousand.peak:.0f} MB",
        ),
        ("10,000 such audits, against 1,000", f"{_ratio(many, thousand)}, peak {many.peak:.0f} MB"),
    ]
    others: dict[str, Method] = {"betting": Betting(), "the default": Combined()}
    for name, method in others.items():
        (cost,) = _in_fresh_process(device, partial(_study, method, 1000))
        found.append((f"1,000 full-length audits with {name}, against APT", _ratio(cost, thousand)))
    for name, method in ({"APT": Apt()} | others).items():
        small, large = _in_fresh_process(
            device, *(partial(_full_audit, method, pairs) for pairs in (10_000, 100_000))
        )
        label = f"One audit with all bounds, {name}: 100,000 pairs against 10,000"
        found.append((label, _ratio(large, small)))
    return found
