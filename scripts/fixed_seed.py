"""False alarms with the default seed held fixed, size by size.

Each audit has fresh scores and an exactly true claim. A bound errs if it exceeds the truth.
"""

import argparse

import numpy as np
import torch

from tests.catalogue.fixed_seed import (
    COLUMNS,
    SOURCES,
    error_rates,
)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, default=300)
    parser.add_argument("--audits", type=int, default=10)
    parser.add_argument("--source", choices=range(len(SOURCES)), type=int, help="one row alone")
    options = parser.parse_args()
    torch.set_num_threads(1)
    print("| Scores: mean (worst size) | " + " | ".join(COLUMNS) + " |")
    print("|---" * (1 + len(COLUMNS)) + "|")
    for row, (name, source) in enumerate(SOURCES.items()):
        if options.source not in (None, row):
            continue
        random = np.random.default_rng(row)
        sizes = 10 * np.arange(1, options.sizes + 1)
        rates = np.array([error_rates(source, size, options.audits, random) for size in sizes])
        cells = [f"{column.mean():.1%} ({column.max():.0%})" for column in rates.T]
        print(f"| {name} | " + " | ".join(cells) + " |", flush=True)


if __name__ == "__main__":
    main()
