"""Mechanisms, samplers and units against their promises: ``python -m scripts.promises.table``.

Of the runs with 90% of the noise, every other one tells the monitor its true σ, so that only the
promise is wrong.
"""

import argparse
import logging
import statistics

from scipy.optimize import brentq

import fdp_torch as fdp
from tests.catalogue.promises.mechanisms import DELTA, MECHANISMS, MU, Mechanism


def true_mu(mechanism: Mechanism) -> float:
    """For an amplified claim, the μ whose curve has the same ε."""
    if mechanism.amplified_at is None:
        return MU
    claim = mechanism.claim
    is_pair = isinstance(claim, tuple)
    epsilon, delta = claim if is_pair else (claim.get_epsilon_for_delta(DELTA), DELTA)
    return float(brentq(lambda mu: fdp.GaussianDP(mu).epsilon_at(delta) - epsilon, 0.1, 20))


def row(number: int, runs: int) -> str:
    mechanism, seeds = MECHANISMS[number], range(number * runs, (number + 1) * runs)
    correct = [mechanism.watched(seed).report() for seed in seeds]
    faulty = (mechanism.watched(seed, noise=0.9, stated=(1, 0.9)[seed % 2]) for seed in seeds)
    caught = sum(monitor.violated or monitor.report().violated for monitor in faulty)
    mu = true_mu(mechanism)
    share = statistics.median(report.mu_lower for report in correct) / mu
    alarms = sum(report.violated for report in correct)
    doubts = sum(report.inconclusive for report in correct)
    return (
        f"| {mechanism} | {'amplified' if mechanism.amplified_at else 'plain'} | {mu:.2f} "
        f"| {alarms}{f', {doubts} inconclusive' * bool(doubts)} | {caught} | {share:.0%} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=20, help="correct runs a row, and faulty ones")
    parser.add_argument("--rows", type=int, nargs="*", default=range(len(MECHANISMS)))
    arguments = parser.parse_args()
    logging.getLogger("fdp_torch").setLevel(logging.ERROR)
    print("| Noise | Sampler | Unit | Claim | μ | Alarms | Caught at 90% | `mu_lower` over μ |")
    print("|---" * 8 + "|")
    for number in arguments.rows:
        print(row(number, arguments.runs), flush=True)


if __name__ == "__main__":
    main()
