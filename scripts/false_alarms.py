"""How often correct runs raise an alarm: ``python -m scripts.false_alarms``.

Every other run of a loop has a passive monitor.
"""

import argparse
import logging
import warnings
from collections.abc import Iterable, Iterator
from typing import Any

import torch
from tqdm import tqdm

import fdp_torch as fdp
from tests.catalogue.field import late
from tests.catalogue.field.trials import CORRECT, audited
from tests.catalogue.opacus_setups import SETUPS, findings_of
from tests.catalogue.setup_trials import in_processes
from tests.catalogue.simulated import simulated_run


def print_simulated(runs: int) -> None:
    print("| Simulated run of 20 steps, a look every 5 | Alarms |\n|---|---|")
    alone: dict[str, Any] = {"one_step": False, "direct_checks": False}
    for label, mu, options in (
        ("whole-run audit alone", 1, alone),
        ("whole-run audit alone, APT", 1, alone | {"method": fdp.Apt()}),
        ("all checks", 4, {}),
    ):
        sigma = 20**0.5 / mu
        alarms = sum(
            simulated_run(seed, steps=20, sigma=sigma, look_every=5, **options)
            for seed in range(runs)
        )
        print(f"| μ = {mu}, {label} | {alarms} of {runs} |", flush=True)


def _setup_runs(seeds: int) -> Iterator[tuple[str, list[str]]]:
    for number, (name, setup) in enumerate(SETUPS.items()):
        jobs = [(setup, number * seeds + seed, 50, seed % 2 == 1) for seed in range(seeds)]
        if setup.processes == 1:
            yield from ((name, findings_of(*job)) for job in jobs)
        else:
            by_process = in_processes(setup.processes, findings_of, jobs)
            yield from ((name, max(run, key=len)) for run in zip(*by_process, strict=True))


def _look_alike_runs(seeds: int) -> Iterator[tuple[str, list[str]]]:
    for number, (name, build) in enumerate(CORRECT.items()):
        for seed in range(number * seeds, (number + 1) * seeds):
            report = audited(build, seed, passive=seed % 2 == 1).report()
            yield name, [finding.check for finding in report.findings]


def _long_runs(seeds: int) -> Iterator[tuple[str, list[str]]]:
    """Most of their steps get only a spot check."""
    for seed in range(seeds):
        torch.manual_seed(seed)
        report = late.training().audit(200, seed=seed, passive=seed % 2 == 1).report()
        yield "a larger model", [finding.check for finding in report.findings]


def print_runs(label: str, runs: Iterable[tuple[str, list[str]]]) -> None:
    """One row of the table, with each alarm's loop and check."""
    results = list(tqdm(runs, desc=label, unit=" runs", leave=False, disable=None))
    alarms = [f"{name} (`{checks[0]}`)" for name, checks in results if checks]
    kinds = len({name for name, _ in results})
    print(
        f"| {kinds} {label} | {len(alarms)} of {len(results)} | {'; '.join(alarms)} |", flush=True
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--simulated", type=int, default=100, help="runs for each simulated row")
    parser.add_argument("--setups", type=int, default=8, help="runs for each Opacus set-up")
    parser.add_argument("--look-alikes", type=int, default=5, help="runs for each look-alike")
    parser.add_argument("--long", type=int, default=60, help="runs of 200 steps")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("fdp_torch").setLevel(logging.ERROR)
    if arguments.simulated:
        print_simulated(arguments.simulated)
    print("\n| Correct loops, 50 steps | Alarms | Where |\n|---|---|---|")
    if arguments.setups:
        print_runs("Opacus set-ups", _setup_runs(arguments.setups))
    if arguments.look_alikes:
        print_runs("twins and look-alikes of bugs", _look_alike_runs(arguments.look_alikes))
    if arguments.long:
        print_runs("larger model, for 200 steps", _long_runs(arguments.long))


if __name__ == "__main__":
    main()
