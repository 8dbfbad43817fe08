"""The tables of `audit_trainer`: ``python -m scripts.outside.witness [TABLE]``."""

import statistics
import sys
import time
import warnings

import fdp_torch as fdp
from tests.catalogue.outside.trainers import Recipe
from tests.catalogue.outside.witness import CAUSES, ENGINES, audited, ghost


def tightness() -> None:
    """The share of μ that 20,000 canaries certify, as the median of 5 seeds."""
    print("| σ, rate, steps | μ | Optimizer | Every step | Final weights |\n|---|---|---|---|---|")
    for sigma, batches, epochs in (1.0, 8, 14), (2.0, 4, 34):
        for optimizer in "SGD", "momentum", "Adam":
            recipe = Recipe(sigma, batches, epochs, optimizer)
            runs = [audited(ghost, recipe, seed, canaries=20_000).views for seed in range(5)]
            steps, weights = (
                statistics.median(view.result.tightness for view in views)
                for views in zip(*runs, strict=True)
            )
            mu = fdp.AccountantClaim(recipe.promise).central_mu
            row = f"{sigma:g}, 1/{batches}, {batches * epochs} | {mu:.2f} | {optimizer}"
            print(f"| {row} | {steps:.1%} | {weights:.1%} |", flush=True)


def faults() -> None:
    """Of 20 seeds with the defaults: caught, named, and rejected by the final weights alone."""
    print("| Fault | Caught | First finding | With that cause | Final weights alone |")
    print("|---|---|---|---|---|")
    for fault, cause in CAUSES.items():
        reports = [audited(ghost, Recipe(fault=fault), seed) for seed in range(20)]
        caught = sum(report.violated for report in reports)
        named = sum(report.violated and report.findings[0].check == cause for report in reports)
        # What watch=False would test: the same weights, with all of the significance.
        finals = [report.views[-1].result for report in reports]
        alone = sum(
            fdp.audit(
                final.in_scores, final.out_scores, claim=final.claim, seed=final.seed
            ).violated
            for final in finals
        )
        print(f"| {fault} | {caught} | `{cause}` | {named} | {alone} |", flush=True)


def engines() -> None:
    """One run with the defaults on each engine."""
    print("| Engine | Sees | Share of μ | Seconds |\n|---|---|---|---|")
    for name, engine in ENGINES.items():
        start = time.perf_counter()
        report = audited(engine, Recipe(), 0)
        report.assert_passed()
        row = f"{name} | {report.views[0].sees} | {report.views[0].result.tightness:.0%}"
        print(f"| {row} | {time.perf_counter() - start:.0f} |", flush=True)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    for table in sys.argv[1:] or ("tightness", "faults", "engines"):
        {"tightness": tightness, "faults": faults, "engines": engines}[table]()
