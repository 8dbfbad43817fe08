"""What catches each planted fault, and how soon: ``python -m scripts.fault_table``."""

import argparse
import logging
import statistics
import warnings

import torch

import fdp_torch as fdp
from fdp_torch.training.data import Data, load_data
from fdp_torch.training.run import audited_trainer
from fdp_torch.training.world import World
from tests.catalogue.field.trials import BUGS, STEPS, steps_to_catch
from tests.catalogue.planted import EXPECTED, as_written, fault_config, first_catch


@as_written()
def paper_catches(fault: str, seed: int, data: Data) -> tuple[bool, bool]:
    """The paper's audit: one APT test at 5% of mean scores, against the promised curve.

    First with out-scores simulated from the claimed σ, as published; then with measured ones.
    """
    off = "audit.one_step=false", "audit.direct_checks=false", f"audit.look_every={STEPS + 1}"
    config = fault_config(fault, seed, "audit.score=mean", *off)
    trainer, monitor = audited_trainer(config, data, World(torch.device("cpu")))
    for _ in range(STEPS):
        trainer.take_step()
    scores, sigma = monitor.report().whole_run, trainer.optimizer.noise_multiplier
    noise = torch.randn(len(scores.out_scores), generator=torch.Generator().manual_seed(seed))
    claim = fdp.AccountantClaim([(sigma, trainer.rate, STEPS)])
    simulated, measured = (
        fdp.audit(scores.in_scores, outside, claim=claim, method=fdp.Apt(), seed=seed).violated
        for outside in (noise * sigma / STEPS**0.5, scores.out_scores)
    )
    return simulated, measured


def _timing(steps: list[int]) -> str:
    return f"{statistics.median(steps):g}, {max(steps)}" if steps else "never"


def print_planted(seeds: int, paper_seeds: int, passive: bool) -> None:
    data = load_data("digits", None)
    print(
        "| `fault=` | The bug | Caught by | With the right cause | Steps: median, most "
        "| The paper's audit | The same, out-scores measured |\n|---|---|---|---|---|---|---|"
    )
    for fault, expected in EXPECTED.items():
        catches = [first_catch(fault, seed, data, passive) for seed in range(seeds)]
        steps = [step for step, right in filter(None, catches) if right]
        paper = [paper_catches(fault, seed, data) for seed in range(paper_seeds)]
        counts = " | ".join(f"{sum(column)} of {len(paper)}" for column in zip(*paper, strict=True))
        print(
            f"| `{fault}` | {expected.description} | `{expected.check}` "
            f"| {len(steps)} of {seeds} | {_timing(steps)} | {counts} |",
            flush=True,
        )


def print_field(seeds: int, passive: bool) -> None:
    print("| The bug | Caught by | With the right cause | Steps: median, most |\n|---|---|---|---|")
    for name, bug in BUGS.items():
        steps = list(
            filter(None, (steps_to_catch(name, seed, passive=passive) for seed in range(seeds)))
        )
        print(
            f"| {name} | `{bug.check}` | {len(steps)} of {seeds} | {_timing(steps)} |", flush=True
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--paper-seeds", type=int, default=5, help="each takes all 50 steps")
    parser.add_argument("--only", choices=("planted", "field"))
    parser.add_argument("--passive", action="store_true", help="with a monitor that only watches")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    logging.getLogger("fdp_torch").setLevel(logging.ERROR)
    if arguments.only != "field":
        print_planted(arguments.seeds, arguments.paper_seeds, arguments.passive)
        print()
    if arguments.only != "planted":
        print_field(arguments.seeds, arguments.passive)


if __name__ == "__main__":
    main()
