"""The library's objects for the options that the commands share."""

import dataclasses
import importlib
import os
import sys
from typing import Any

import numpy as np

from fdp_torch.claims import (
    AccountantClaim,
    ApproxDP,
    Claim,
    ConcentratedDP,
    FunctionClaim,
    GaussianDP,
    LaplaceDP,
    TableClaim,
)
from fdp_torch.claims.base import Lines
from fdp_torch.claims.loss import LossClaim
from fdp_torch.errors import InputError
from fdp_torch.runtime.devices import make_device as make_device
from fdp_torch.sequential.apt import Apt
from fdp_torch.sequential.betting import Betting
from fdp_torch.sequential.classifiers import GaussianClassifier
from fdp_torch.sequential.combined import Combined
from fdp_torch.sequential.kde import KdeClassifier
from fdp_torch.sequential.method import Method

_METHODS: dict[str, Any] = {"combined": Combined, "apt": Apt, "betting": Betting}
_CLASSIFIERS = {"kde": KdeClassifier, "gaussian": GaussianClassifier}
# No machine holds more, and far larger counts overflow in a tensor.
_MOST_PAIRS = 10**12


def import_object(path: Any, option: str) -> Any:
    """The object at ``package.module.name``. Modules in the working directory are found too."""
    module, _, name = str(path).replace(":", ".").rpartition(".")
    if os.getcwd() not in sys.path:
        sys.path.append(os.getcwd())
    try:
        return getattr(importlib.import_module(module), name)
    except (ImportError, AttributeError, ValueError, TypeError) as error:
        cause = error if module else "it must be an import path such as my_module.name"
        raise InputError(f"cannot load {option}={path}: {cause}") from None


class _ClaimOptions(dict[str, Any]):
    def __missing__(self, key: str) -> Any:
        raise InputError(f"the claim lacks claim.{key}; choose its kind with claim=KIND")


def make_claim(options: dict[str, Any], delta: float | None = None) -> Claim | None:
    """The claim of a ``claim`` group or of ``Claim.to_dict``; None if the caller must supply it.

    Args:
        delta: the command's own δ, if it has one. An ε that states no δ takes it.
    """
    options = _ClaimOptions(options)
    kind = options["kind"]
    if kind == "auto":
        if options["mu"] is not None and options["epsilon"] is not None:
            raise InputError("give claim.mu or claim.epsilon, not both")
        if options["delta"] and options["epsilon"] is None:
            raise InputError("claim.delta goes with claim.epsilon; add that, or leave it out")
        if options["mu"] is None and options["epsilon"] is None:
            return None
        kind = "approx_dp" if options["mu"] is None else "gdp"
    match kind:
        case "gdp":
            return GaussianDP(options["mu"])
        case "zcdp":
            return ConcentratedDP(options["rho"], options["xi"])
        case "laplace":
            return LaplaceDP(options["mu"])
        case "approx_dp":
            if options["delta"] is not None:
                delta = options["delta"]
            if delta is None:
                raise InputError("claim.epsilon needs claim.delta, such as 1e-5, or 0 for pure DP")
            return ApproxDP(options["epsilon"], delta)
        case "table":
            return TableClaim(options["alpha"], options["beta"])
        case "privacy_loss":
            return LossClaim(lines=Lines(np.array(options["weight"]), np.array(options["risk"])))
        case "function":
            function = import_object(options["target"], "claim.target")
            return FunctionClaim(function, name=options["target"])
        case "accountant" if "history" in options:
            return AccountantClaim(options["history"])
        case "accountant" | "none":
            return None
    raise InputError(f"claim={kind} cannot be used with this command")


def make_method(options: dict[str, Any], classifier: Any) -> Method:
    """The test of a ``method`` group, with a classifier given by name or import path."""
    settings = {key: value for key, value in options.items() if key != "name"}
    test = _METHODS.get(str(options["name"]))
    if test is None or settings.keys() - {
        field.name for field in dataclasses.fields(test) if field.repr
    }:
        raise InputError(
            "choose method=apt or method=betting, or both with method=combined; "
            "--help then lists its options"
        )
    for key in "burn_in", "look_every":
        if isinstance(settings.get(key), int) and settings[key] > _MOST_PAIRS:
            raise InputError(f"method.{key} must be at most {_MOST_PAIRS:,}")
    if classifier != "auto":
        settings["classifier"] = _make_classifier(classifier)
    return test(**settings)


def classifier_arguments(option: Any) -> dict[str, Any]:
    """What ``+classifier.KEY=VALUE`` has set."""
    if not isinstance(option, dict):
        return {}
    return {key: value for key, value in option.items() if key != "_target_"}


def _make_classifier(option: Any) -> Any:
    name = option.get("_target_") if isinstance(option, dict) else option
    arguments = classifier_arguments(option)
    if not isinstance(name, str) or not (name in _CLASSIFIERS or "." in name.replace(":", ".")):
        hint = ", since it is given arguments" if arguments else ""
        choices = "kde, gaussian" if arguments else "auto, kde, gaussian"
        raise InputError(f"classifier must be {choices} or an import path{hint}, not {name!r}")
    learner = _CLASSIFIERS.get(name) or import_object(name, "classifier")
    if not hasattr(learner, "fit"):
        raise InputError(f"classifier={name} has no fit method")
    if not isinstance(learner, type):
        if arguments:
            raise InputError(
                f"classifier={name} is no class, so it takes no {', '.join(arguments)}"
            )
        return learner
    try:
        return learner(**arguments)
    except TypeError as error:
        raise InputError(
            f"classifier={name} cannot be built: {error}. Give its arguments as "
            "+classifier.KEY=VALUE"
        ) from None
