"""The built-in mechanisms by their names."""

from dataclasses import fields
from typing import Any

from fdp_torch.errors import InputError
from fdp_torch.studies import mechanisms
from fdp_torch.studies.sampling import Mechanism
from fdp_torch.studies.toy_dpsgd import ToyDpSgd

BENCHMARKS = {
    kind.name: kind
    for kind in (
        mechanisms.Gaussian,
        mechanisms.Laplace,
        mechanisms.RandomisedResponse,
        mechanisms.Count,
        mechanisms.DpGaussian,
        mechanisms.DpLaplace,
        mechanisms.NonDpGaussian,
        mechanisms.NonDpLaplace,
        ToyDpSgd,
    )
}


def options_of(name: str) -> set[str]:
    return {field.name for field in fields(BENCHMARKS[name])}


def benchmark(name: str, options: dict[str, Any]) -> Mechanism:
    if name not in BENCHMARKS:
        raise InputError(f"there is no mechanism {name!r}; choose from {', '.join(BENCHMARKS)}")
    known = options_of(name)
    if unknown := sorted(options.keys() - known):
        raise InputError(f"the mechanism {name} takes {', '.join(sorted(known))}, not {unknown[0]}")
    if "epsilon" in known - options.keys():
        raise InputError(f"the mechanism {name} needs parameters={{'epsilon': …}}")
    return BENCHMARKS[name](**options)
