"""False alarms of the audits from outside: ``python -m scripts.outside.level [RUNS [AUDIT]]``.

Half of the runs use full batches, where the claim is exactly tight and a false alarm is likeliest.
Each run is also audited with canaries that were never trained on.

The audit "scores" counts alarms for each kind of canary record and each score, with the default
seeds, on one step of the Gaussian mechanism whose claim is true.
"""

import sys
import warnings
from typing import Any

from tests.catalogue.outside import level


def scores(runs: int) -> None:
    options: dict[str, dict[str, Any]] = {
        "default": {"score": None},
        "loss": {"score": "loss"},
        "function": {"score": level.confidence},
        "default with 2 references": {"score": None, "references": 2},
    }
    for row, kind in enumerate(level.KINDS):
        alarms = {}
        for column, (name, chosen) in enumerate(options.items()):
            # Each cell has data and noise of its own.
            first = (row * len(options) + column) * runs
            reports = (level.one_step(kind, run=first + run, **chosen) for run in range(runs))
            alarms[name] = sum(report.violated for report in reports)
        print(f"{kind}, of {runs} runs: {alarms}", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs = int(sys.argv[1]) if sys.argv[1:] else 200
    asked = sys.argv[2:] or ["witness", "records", "weights", "scores"]
    for audits in level.witness, level.records, level.weights:
        if audits.__name__ in asked:
            found = dict(level.count(audits, runs))
            print(f"{audits.__name__}, of {runs} runs: {found}", flush=True)
    if "scores" in asked:
        scores(runs)
