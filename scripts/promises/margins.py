"""How finely a promise is settled, and ``epsilon_as_run``: ``python -m scripts.promises.margins``.

The true figures come from Opacus's PRV accountant and from the Gaussian mechanism's formula.
"""

import argparse
import functools
import logging
import statistics
import warnings
from collections.abc import Callable

import fdp_torch as fdp
from tests.catalogue.promises.margins import (
    FAULTS,
    SIGMAS,
    attached,
    gaussian_epsilon,
    looped,
    poisson_epsilon,
    whole_run,
    witnessed,
)
from tests.catalogue.promises.mechanisms import MU


def print_margins(runs: int, shortfalls: list[float]) -> None:
    poisson = [(sigma, poisson_epsilon(sigma)) for sigma in SIGMAS]
    plain = [(factor, gaussian_epsilon(MU / factor)) for factor in (10.5, 5.6, 2.1, 0.75)]
    audits: dict[str, tuple[Callable[..., fdp.RunReport], list[tuple[float, float]]]] = {
        "`attach`, Poisson batches": (attached, poisson),
        "`LoopMonitor`, fixed order": (functools.partial(looped, "independent"), plain),
        "`LoopMonitor`, banded noise": (functools.partial(looped, "banded"), plain),
        "`audit_trainer`, Poisson batches": (witnessed, poisson),
    }
    short = ", ".join(f"{shortfall:.0%}" for shortfall in shortfalls)
    print(f"| Passed if true; caught if {short} short | ε ≈ 0.5 | 1 | 3 | 10 |")
    print("|---" * 5 + "|")
    for name, (audit, settings) in audits.items():
        cells = []
        for sigma, epsilon in settings:
            true = [audit(sigma, epsilon, seed) for seed in range(runs)]
            passed = sum(not (report.violated or report.inconclusive) for report in true)
            missed, caught = list(range(runs)), []
            # A run that breaks one promise breaks every stronger one.
            for promised in (epsilon * (1 - shortfall) for shortfall in shortfalls):
                missed = [seed for seed in missed if not audit(sigma, promised, seed).violated]
                caught.append(str(runs - len(missed)))
            cells.append(f"{passed}; {', '.join(caught)}")
        print(f"| {name} | {' | '.join(cells)} |", flush=True)


def print_as_run(runs: int) -> None:
    print(
        "| Fault | True ε | `epsilon_as_run`: median | Largest error | Basis |\n" + "|---" * 5 + "|"
    )
    for name, (build, true) in FAULTS.items():
        figures = [whole_run(build, seed).as_run for seed in range(runs)]
        epsilons = [figure.epsilon for figure in figures if figure]
        error = max(abs(epsilon / true() - 1) for epsilon in epsilons)
        bases = ", ".join(sorted({figure.basis if figure else "none" for figure in figures}))
        median = statistics.median(epsilons)
        print(f"| {name} | {true():.2f} | {median:.2f} | {error:.1%} | {bases} |", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=5)
    runs = parser.parse_args().runs
    warnings.simplefilter("ignore")
    logging.getLogger("fdp_torch").setLevel(logging.ERROR)
    print_as_run(runs)
    print()
    print_margins(runs, [0.05, 0.1, 0.25])


if __name__ == "__main__":
    main()
