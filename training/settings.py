"""Checks of ``fdp-train``'s options, under the names that the user typed."""

from collections.abc import Callable
from functools import partial
from typing import Any

from fdp_torch.errors import InputError, require_count, require_number
from fdp_torch.outside.trained import LEAST_CANARIES
from fdp_torch.storage.run_settings import BUILT_IN_KEYS, has_target

Check = Callable[[str, Any], object]
_LARGEST_SIZE = 10**9


def _flag(name: str, value: Any) -> None:
    # Hydra reads "no" and "off" as text, which Python would take for true.
    if not isinstance(value, bool):
        raise InputError(f"{name} must be true or false, not {value!r}")


def _flag_or_auto(name: str, value: Any) -> None:
    if value != "auto" and not isinstance(value, bool):
        raise InputError(f"{name} must be true, false or auto, not {value!r}")


def _one_of(*choices: str) -> Check:
    def check(name: str, value: Any) -> None:
        if value not in choices:
            raise InputError(f"{name} must be one of {', '.join(choices)}, not {value!r}")

    return check


def _optional(check: Check) -> Check:
    return lambda name, value: value is None or check(name, value)


def _none_or_enough(name: str, value: Any) -> None:
    if value != 0:
        require_count(name, value, LEAST_CANARIES)


def _size(name: str, value: Any) -> None:
    if require_count(name, value) > _LARGEST_SIZE:
        raise InputError(f"{name} must be at most {_LARGEST_SIZE:,}, not {value:,}")


_positive = partial(require_number, strict=True)
_share = partial(require_number, high=1)

# The library checks the claim, the method and the options that all commands share.
_CHECKS: dict[str, dict[str, Check]] = {
    "model": dict.fromkeys(("depth", "width", "groups", "base"), _size),
    "training": {
        **dict.fromkeys(("steps", "batch_size", "copies"), _size),
        **dict.fromkeys(("flip", "fast", "tf32", "autotune"), _flag),
        **dict.fromkeys(("bfloat16", "compile"), _flag_or_auto),
        "physical_batch_size": _optional(_size),
        "learning_rate": partial(require_number, high=1e6),
        "schedule": _one_of("constant", "cosine"),
        "momentum": _share,
        "averaging": _share,
        "padding": partial(require_count, low=0),
    },
    "privacy": {
        "noise_multiplier": _optional(require_number),
        "target_epsilon": _optional(_positive),
        "max_grad_norm": _positive,
        "delta": partial(_share, strict=True),
    },
    "audit": {
        **dict.fromkeys(("one_step", "direct_checks", "stop_on_violation", "stream_scores"), _flag),
        "canaries": _size,
        "score": _one_of("log_likelihood", "residual", "mean"),
        "look_every": _optional(require_count),
    },
    "records": {
        "canaries": _none_or_enough,
        "kind": _optional(_one_of("orthogonal", "random", "optimised", "mislabelled")),
    },
}


def _check_targets(config: dict[str, Any]) -> None:
    for group, built_in in BUILT_IN_KEYS.items():
        options = config.get(group)
        if not isinstance(options, dict):
            raise InputError(
                f"{group} is a group of options; name your own as in {group}._target_=my.{group}"
            )
        target = options.get("_target_")
        if target is None:
            if unknown := options.keys() - {"_target_", *built_in}:
                raise InputError(
                    f"unknown option {group}.{min(unknown)}; only a {group}._target_ takes "
                    "arguments of its own, and fdp-train --help lists the other options"
                )
        elif not isinstance(target, str) or "." not in target.strip("."):
            raise InputError(
                f"{group}._target_ must be an import path such as my_file.name, not {target!r}"
            )
    if "lr" in config["optimizer"]:
        raise InputError("give the learning rate as training.learning_rate, not as optimizer.lr")
    if has_target(config, "optimizer") and config["training"]["momentum"]:
        raise InputError(
            "training.momentum is for the built-in SGD; pass +optimizer.momentum to your own"
        )


def check_settings(config: dict[str, Any]) -> None:
    """Refuse a value of the wrong type or range before any work is done."""
    for group, checks in _CHECKS.items():
        if group in BUILT_IN_KEYS and has_target(config, group):
            continue
        options = config.get(group)
        if not isinstance(options, dict):
            raise InputError(
                f"{group} is a group of options; set one of them, as in {group}.{min(checks)}=…"
            )
        if unknown := options.keys() - checks.keys() - {"_target_"}:
            raise InputError(
                f"unknown option {group}.{min(unknown)}; fdp-train --help lists the options"
            )
        for key, check in checks.items():
            check(f"{group}.{key}", options.get(key))
    _check_targets(config)
    if config["training"]["compile"] is True and not config["training"]["fast"]:
        raise InputError("training.fast=false asks for Opacus's hooks, which cannot be compiled")
    if config["seed"] is not None:
        require_count("seed", config["seed"], 0)
    require_number("checkpoint_seconds", config["checkpoint_seconds"])
    _flag("tensorboard", config["tensorboard"])
    if config["privacy"]["noise_multiplier"] is config["privacy"]["target_epsilon"] is None:
        raise InputError("set privacy.noise_multiplier or privacy.target_epsilon")
    if has_target(config, "data"):
        return
    _flag("data.download", config["data"].get("download", True))
    if config["data"]["name"] == "digits" and config["data"]["path"] is not None:
        raise InputError(
            "data.path was given, but the data is digits; add data=npz or data=cifar10"
        )
