"""Faults that begin once most steps get only a spot check: ``python -m scripts.late_faults``."""

import statistics
import warnings

from fdp_torch.monitor.coordinates import PERIOD
from fdp_torch.monitor.record import OPENING
from tests.catalogue.field.late import (
    FAULTS,
    first_finding,
)

if __name__ == "__main__":
    warnings.simplefilter("ignore")
    print("| The fault | Caught by | With the right cause | Steps: median, most |")
    print("|---|---|---|---|")
    for name, (fault, check, _) in FAULTS.items():
        found = [first_finding(fault, OPENING + 12 + phase) for phase in range(PERIOD)]
        steps = [each[1] for each in found if each and each[0] == check and each[1] > 0] or [0]
        figures = f"{len(steps)} of {PERIOD} | {statistics.median(steps):g}, {max(steps)}"
        print(f"| {name} | `{check}` | {figures} |", flush=True)
