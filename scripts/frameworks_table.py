"""False alarms and detection in other frameworks: ``python -m scripts.frameworks_table``."""

import argparse
import logging
import warnings
from collections import Counter

from tests.catalogue.frameworks.common import FAULTS
from tests.catalogue.frameworks.runs import SETUPS


def first_finding(name: str, fault: str) -> str:
    findings = SETUPS[name](steps=3, seed=0, faults=[fault]).findings
    return f"`{findings[0].check}`, step {findings[0].step}" if findings else "missed"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=6, help="correct runs for each set-up")
    parser.add_argument("--steps", type=int, default=24, help="steps in a correct run")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore")
    for library in "fdp_torch", "lightning.pytorch", "pytorch_lightning":
        logging.getLogger(library).setLevel(logging.ERROR)

    print("| Set-up | Alarms in correct runs | Halved noise | No clipping |\n|---|---|---|---|")
    total = 0
    for number, (name, run) in enumerate(SETUPS.items()):
        seeds = range(number * arguments.seeds, (number + 1) * arguments.seeds)
        reports = [run(steps=arguments.steps, seed=seed) for seed in seeds]
        causes = Counter(report.findings[0].check for report in reports if report.violated)
        total += causes.total()
        alarms = f"{causes.total()} of {len(seeds)}" + f" ({', '.join(causes)})" * bool(causes)
        caught = " | ".join(first_finding(name, fault) for fault in FAULTS)
        print(f"| {name} | {alarms} | {caught} |", flush=True)
    print(f"| All | {total} of {arguments.seeds * len(SETUPS)} | | |")


if __name__ == "__main__":
    main()
