"""``fdp.study``: what ``fdp-study`` does, in Python."""

import os
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import torch

from fdp_torch.claims import Claim
from fdp_torch.errors import InputError, require_path
from fdp_torch.runtime.devices import make_device
from fdp_torch.sequential.critical import simulated_on
from fdp_torch.sequential.dependence import without_copies
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.scores import as_sides
from fdp_torch.sequential.stored import checked_settings
from fdp_torch.studies.batch import Batch, as_tensor
from fdp_torch.studies.benchmarks import benchmark
from fdp_torch.studies.resample import Resample
from fdp_torch.studies.result import StudyResult
from fdp_torch.studies.sampling import Mechanism
from fdp_torch.studies.study import Study
from fdp_torch.studies.user_code import UserFunction


def _refuse(given: Mapping[str, Any], reason: str) -> None:
    for name, value in given.items():
        if value is not None:
            raise InputError(f"{name} would have no effect {reason}; leave it out")


def _from_scores(
    inside: torch.Tensor, outside: torch.Tensor, parameters: dict[str, Any]
) -> Mechanism:
    if inside.ndim > 1 or outside.ndim > 1:
        _refuse({"parameters": parameters or None}, "on a batch of scores")
        return Batch(inside, outside)
    if unknown := sorted(parameters.keys() - {"replace"}):
        raise InputError(f"resampled scores take the parameter replace, not {unknown[0]}")
    sides = (side.numpy() for side in as_sides(inside, outside))
    return Resample(*without_copies(*sides), **parameters)


def _from_code(
    mechanism: Any, in_data: Any, out_data: Any, parameters: dict[str, Any]
) -> Mechanism:
    if isinstance(mechanism, str):
        _refuse({"in_data": in_data, "out_data": out_data}, "on a built-in mechanism")
        return benchmark(mechanism, parameters)
    if not callable(mechanism):
        raise InputError(
            "mechanism must be a name or a function; give scores as in_scores= and out_scores="
        )
    if in_data is None or out_data is None:
        raise InputError("a function needs in_data and out_data, its two neighbouring inputs")
    name = getattr(mechanism, "__qualname__", type(mechanism).__qualname__)
    return UserFunction(mechanism, in_data, out_data, target=name, parameters=parameters)


def _device_for(scores: torch.Tensor) -> torch.device:
    """The scores' own device, unless it lacks float64, as Apple's MPS does."""
    try:
        return scores.new_zeros(1, dtype=torch.float64).device
    except (TypeError, RuntimeError):
        return torch.device("cpu")


def _listed(claim: Any) -> list[Any]:
    # A list of tuples is one claim: an accountant's history.
    if isinstance(claim, list) and not all(isinstance(each, list | tuple) for each in claim):
        return claim
    return [claim]


def study(
    mechanism: str | Callable[..., Any] | None = None,
    in_data: Any = None,
    out_data: Any = None,
    *,
    parameters: Mapping[str, Any] | None = None,
    in_scores: Any = None,
    out_scores: Any = None,
    claim: Any = None,
    method: Method | None = None,
    trials: int | None = None,
    max_pairs: int | None = None,
    significance: float = 0.05,
    delta: float = 1e-5,
    seed: int = 0,
    device: str | torch.device | None = None,
    output_dir: str | os.PathLike[str] | None = None,
) -> StudyResult:
    """Repeat an audit many times, and count how often and how soon it rejects.

    Args:
        mechanism: a built-in one by its name, such as ``"gaussian"``, or a function that takes
            an input and returns one number.
        in_data: a function's input with the record.
        out_data: its input without the record.
        parameters: the mechanism's options, or further arguments of the function.
        in_scores: with ``out_scores``, in place of a mechanism. Tensors [audits, pairs] are
            audited row by row. Flat scores are resampled for each trial.
        claim: as for `audit`, or a list of claims to test on the same pairs. By default the
            mechanism's own.
        trials: by default 1,000, or every row of a batch.
        max_pairs: where a trial that has not rejected ends. By default the burn-in and 10,000, or
            the whole row of a batch.
        delta: of a claim that states an ε alone.
        device: by default that of the scores, and for a mechanism CUDA where there is one.
        output_dir: a folder for the files that ``fdp-study`` writes.

    The other arguments are those of `audit`.
    """
    options = dict(parameters or {})
    if mechanism is not None:
        _refuse({"in_scores": in_scores, "out_scores": out_scores}, "beside a mechanism")
        source = _from_code(mechanism, in_data, out_data, options)
        place = make_device(device or "auto")
    elif in_scores is None or out_scores is None:
        raise InputError("give a mechanism, or both in_scores and out_scores")
    else:
        _refuse({"in_data": in_data, "out_data": out_data}, "on scores")
        inside = as_tensor(in_scores, "in_scores")
        source = _from_scores(inside, as_tensor(out_scores, "out_scores"), options)
        place = _device_for(inside) if device is None else make_device(device)

    if isinstance(source, Batch):
        _refuse({"trials": trials}, "on a batch, whose every row is one trial")
        trials = source.audits
        if max_pairs is None:
            max_pairs = source.most_pairs()
    checked = [checked_settings(each, method, significance, delta, seed) for each in _listed(claim)]
    claims: list[Claim] = [each["claim"] for each in checked if each["claim"] is not None]
    if not claims and source.own_claim() is None:
        raise InputError("give a claim to test, such as claim=fdp.GaussianDP(1)")
    folder = None if output_dir is None else require_path("output_dir", output_dir)

    planned = Study(
        source,
        claims,
        method=checked[0]["method"],
        trials=Study.trials if trials is None else trials,
        max_pairs=max_pairs,
        significance=significance,
        seed=seed,
        device=place,
    )
    result = replace(planned, method=simulated_on(planned.method, place)).run()
    if folder is not None:
        # Imported here, so that a study in memory does not wait for matplotlib.
        from fdp_torch.studies.files import save_study

        save_study(result, folder)
    return result
