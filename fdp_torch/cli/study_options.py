"""The study that a ``fdp-study`` configuration describes."""

import itertools
from typing import Any

from fdp_torch.claims import Claim, GaussianDP, LaplaceDP
from fdp_torch.cli.inputs import load_scores, sources
from fdp_torch.cli.options import classifier_arguments, import_object, make_claim, make_method
from fdp_torch.errors import InputError
from fdp_torch.runtime.devices import make_device
from fdp_torch.sequential.dependence import without_copies
from fdp_torch.studies.benchmarks import BENCHMARKS, benchmark, options_of
from fdp_torch.studies.resample import Resample
from fdp_torch.studies.sampling import Mechanism
from fdp_torch.studies.study import Study
from fdp_torch.studies.toy_dpsgd import ToyDpSgdClaim
from fdp_torch.studies.user_code import UserFunction

_LISTABLE = ("mu", "epsilon", "delta", "steps")


def _resample(config: dict[str, Any], *, keep_copies: bool) -> tuple[Mechanism, list[str]]:
    scores = load_scores(config)
    notes = list(scores.notes)
    sides = scores.in_scores, scores.out_scores
    if not keep_copies:
        sides = without_copies(*sides)
    if copies := len(scores.in_scores) + len(scores.out_scores) - sum(map(len, sides)):
        notes.append(f"Scores are listed several times over, so {copies:,} copies are left out.")
    own = scores.accountant if config["claim"]["kind"] == "accountant" else scores.claim
    return Resample(*sides, replace=config["mechanism"]["replace"], claim=own), notes


def _mechanism(config: dict[str, Any], *, keep_copies: bool) -> tuple[Mechanism, list[str]]:
    options = dict(config["mechanism"])
    name = options.pop("name")
    if name != "function" and "target" in options:
        raise InputError("the option mechanism.target goes with mechanism=function")
    if name == "resample" and "replace" in options:
        return _resample(config, keep_copies=keep_copies)
    if given := list(sources(config)):
        raise InputError(f"{given[0]}= goes with mechanism=resample, not mechanism={name}")
    if name == "function" and "target" in options:
        target = options.pop("target")
        function = import_object(target, "mechanism.target")
        data = options.pop("in_data"), options.pop("out_data")
        return UserFunction(function, *data, target=target, parameters=options), []
    if name in BENCHMARKS and options.keys() == options_of(name):
        return benchmark(name, options), []
    raise InputError(f"choose a mechanism with mechanism=…, not with mechanism.name={name}")


def _claims(options: dict[str, Any], mechanism: Mechanism) -> list[Claim]:
    """A claim for each combination of listed values; none for the mechanism's own."""
    lists = {key: options[key] for key in _LISTABLE if isinstance(options.get(key), list)}
    for key, values in lists.items():
        if not values or None in values:
            raise InputError(f"claim.{key} must be a number, or a list of them such as [1,2]")
    claims = []
    for combination in itertools.product(*lists.values()):
        one = options | dict(zip(lists, combination, strict=True))
        claim = ToyDpSgdClaim(one["steps"]) if one["kind"] == "toy_dpsgd" else make_claim(one)
        if one["kind"] == "auto" and mechanism.name == "laplace" and isinstance(claim, GaussianDP):
            claim = LaplaceDP(claim.mu)
        if claim is not None:
            claims.append(claim)
    return claims


def make_study(config: dict[str, Any], *, keep_copies: bool = False) -> tuple[Study, list[str]]:
    """The study, and notes on how its scores were read.

    Args:
        keep_copies: count every listed score, as the shards of an earlier release did.
    """
    if config["claim"]["kind"] == "none":
        raise InputError("a study needs a claim; leave out claim=none")
    if config["claim"]["kind"] == "accountant" and config["run"] is None:
        raise InputError("claim=accountant goes with mechanism=resample and run=FOLDER")
    mechanism, notes = _mechanism(config, keep_copies=keep_copies)
    study = Study(
        mechanism,
        _claims(config["claim"], mechanism),
        method=make_method(config["method"], config["classifier"]),
        trials=config["trials"],
        max_pairs=config["max_pairs"],
        significance=config["significance"],
        seed=config["seed"],
        device=make_device(config["device"]),
        classifier_arguments=classifier_arguments(config["classifier"]),
    )
    return study, notes
