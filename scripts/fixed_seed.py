"""False alarms with the default seed held fixed, size by size.

Each audit has fresh scores and an exactly true claim. A bound errs if it exceeds the truth.
"""

import argparse
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from numpy.typing import NDArray
from scipy import special

import fdp_torch as fdp
from fdp_torch.claims import Claim

Scores = NDArray[np.floating]
COLUMNS = ("Verdict", "Steinke", "Mahloujifar", "Clopper–Pearson ε", "Clopper–Pearson μ")


@dataclass(frozen=True)
class Source:
    """``draw(random, size, is_member)`` gives one side, which has ``ratio`` times as many out."""

    draw: Callable[[np.random.Generator, int, bool], Scores]
    claim: Claim
    ratio: int = 1


def _normal(mu: float) -> Callable[[np.random.Generator, int, bool], Scores]:
    return lambda random, size, is_member: random.normal(mu * is_member, size=size)


def _binary(inside: float, outside: float) -> Callable[[np.random.Generator, int, bool], Scores]:
    return lambda random, size, is_member: (
        1.0 * (random.random(size) < (inside if is_member else outside))
    )


SOURCES = {
    "Normal, μ = 1": Source(_normal(1), fdp.GaussianDP(1)),
    "Normal, alike": Source(_normal(0), fdp.GaussianDP(0)),
    "Normal, alike, ten times as many out": Source(_normal(0), fdp.GaussianDP(0), ratio=10),
    "Right 9 times in 10, alike": Source(_binary(0.9, 0.9), fdp.GaussianDP(0)),
    "Right 999 times in 1,000, alike": Source(_binary(0.999, 0.999), fdp.GaussianDP(0)),
    "Randomised response, ε = 1": Source(
        _binary(special.expit(1), special.expit(-1)), fdp.ApproxDP(1)
    ),
}


def error_rates(source: Source, size: int, audits: int, random: np.random.Generator) -> Scores:
    """The share of audits in which each of `COLUMNS` errs."""
    truth = {"mu": source.claim.central_mu, "epsilon": source.claim.epsilon_at(1e-5)}
    errors = []
    for _ in range(audits):
        inside = source.draw(random, size, True)
        outside = source.draw(random, size * source.ratio, False)
        result = fdp.audit(inside, outside, claim=source.claim)
        too_high = [bound.value > truth[bound.parameter] + 1e-9 for bound in result.bounds]
        errors.append([result.violated, *too_high])
    return np.mean(errors, axis=0)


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
