"""Reading a claim in the forms in which people hold one."""

import math
import sys
import warnings
from collections.abc import Mapping
from numbers import Real
from typing import Any

from fdp_torch.claims.accountant import AccountantClaim
from fdp_torch.claims.base import Claim
from fdp_torch.claims.concentrated import ConcentratedDP
from fdp_torch.claims.families import ApproxDP
from fdp_torch.claims.loss import LossClaim
from fdp_torch.claims.tensors import typed_values
from fdp_torch.errors import InputError
from fdp_torch.runtime.internals.dp_accounting_ import loss_distribution

RELATIONS = {
    "add_remove": "ADD_OR_REMOVE_ONE",
    "replace": "REPLACE_ONE",
    "zero_out": "REPLACE_SPECIAL",
}
_EMPTY = "the accountant has recorded no step, so it promises no curve"
# An ε below this beside a δ of 1 or more is taken for a pair in the wrong order.
_LARGEST_USUAL_DELTA = 0.01
# What Opacus's own accountants call themselves in a state_dict, and where its checkpoint keeps one.
_OPACUS_MECHANISMS = ("rdp", "prv", "gdp")
_IN_A_CHECKPOINT = "privacy_accountant_state_dict"


def _is_instance(value: Any, module: str, name: str) -> bool:
    """Without importing the module: nobody holds its objects who has not imported it."""
    return isinstance(value, getattr(sys.modules.get(module), name, ()))


def is_accountant(value: Any) -> bool:
    """Whether ``value`` can state an ε, and may go on recording steps."""
    return callable(getattr(value, "get_epsilon", None))


def is_opacus_accountant(value: Any) -> bool:
    """Whether it is one of Opacus's own, whose history stands for Poisson-sampled Gaussians."""
    author = getattr(getattr(type(value), "get_epsilon", None), "__module__", "")
    return author.startswith("opacus.") and isinstance(getattr(value, "history", None), list)


def unwrapped(value: Any) -> Any:
    """The accountant of an engine, and anything else as it is."""
    return getattr(value, "accountant", value)


def needs_delta(value: Any) -> bool:
    """Whether ``value`` may state only an ε for a given δ, so that it is read when it is used."""
    return is_accountant(unwrapped(value)) or _is_instance(value, "dp_accounting", "DpEvent")


def read_claim(value: Any, delta: float, neighbours: str = "add_remove") -> Claim:
    """The curve that ``value`` promises.

    Args:
        delta: at which to ask an accountant that gives no curve.
        neighbours: the adjacency at which a ``DpEvent`` is accounted.
    """
    value = unwrapped(value)
    if isinstance(value, Claim):
        return value
    if is_opacus_accountant(value):
        return AccountantClaim(value.history)
    if isinstance(value, Mapping):
        return _of_saved_accountant(value)
    if _is_instance(value, "dp_accounting", "DpEvent"):
        return _of_event(value, delta, neighbours)
    if _is_instance(
        value, "dp_accounting.pld.privacy_loss_distribution", "PrivacyLossDistribution"
    ):
        return LossClaim(value)
    if _is_instance(value, "dp_accounting.pld", "PLDAccountant"):
        return _of_pld_accountant(value, delta)
    if is_accountant(value):
        return _of_stated_epsilon(value, delta)
    numbers = typed_values(value)
    if isinstance(numbers, list):
        return _of_numbers(numbers)
    hint = ""
    if hasattr(value, "history"):
        hint = "; for Poisson-sampled Gaussian steps, give its .history"
    raise InputError(
        "claim must be an (ε, δ) pair, a claim such as GaussianDP(mu=1.0), an accountant or its "
        "state_dict, rows of (noise multiplier, sampling rate, steps), or dp-accounting's DpEvent "
        f"or PLD, not {type(value).__name__}{hint}"
    )


def _of_saved_accountant(saved: Mapping[Any, Any]) -> Claim:
    """The ``state_dict`` of one of Opacus's accountants, or a loaded checkpoint that holds one."""
    state = saved.get(_IN_A_CHECKPOINT, saved)
    if not isinstance(state, Mapping) or not {"history", "mechanism"} <= state.keys():
        raise InputError(
            "a dict is a claim only if it is an accountant's state_dict, with its history and "
            "mechanism, or a checkpoint that Opacus's save_checkpoint wrote; give an ε and a δ as "
            "the pair (ε, δ)"
        )
    if state["mechanism"] not in _OPACUS_MECHANISMS:
        raise InputError(
            "the saved accountant's mechanism is none of Opacus's own "
            f"({', '.join(_OPACUS_MECHANISMS)}), so what its history means is not known; load it "
            "into its accountant and give that, or for Poisson-sampled Gaussian steps its history"
        )
    return AccountantClaim(state["history"])


def _of_numbers(values: Any) -> Claim:
    if len(values) == 2 and not any(isinstance(value, list | tuple) for value in values):
        epsilon, delta = values
        are_numbers = all(isinstance(value, Real) for value in values)
        if are_numbers and 0 < epsilon < _LARGEST_USUAL_DELTA and delta >= 1:
            raise InputError(f"a pair is (ε, δ), in that order; did you mean ({delta}, {epsilon})?")
        return ApproxDP(epsilon, delta)
    # A row is (σ, rate, steps).
    is_one_row = len(values) == 3 and not isinstance(values[0], list | tuple)
    return AccountantClaim([values] if is_one_row else values)


def _of_stated_epsilon(accountant: Any, delta: float) -> Claim:
    """What its steps are is not known, so it is held to the one point that it states."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            epsilon = float(accountant.get_epsilon(delta))
    except Exception as error:
        raise InputError(
            f"{type(accountant).__name__}.get_epsilon({delta:g}) failed with "
            f"{type(error).__name__}; give the (ε, δ) that it promises as a pair"
        ) from error
    return ApproxDP(epsilon, delta) if math.isfinite(epsilon) else ApproxDP(0, 1)


def _of_pld_accountant(accountant: Any, delta: float) -> Claim:
    if _is_instance(accountant.ledger, "dp_accounting", "NoOpDpEvent"):
        raise InputError(_EMPTY)
    loss = loss_distribution(accountant)
    if loss is None or math.isinf(accountant.get_epsilon(0.5)):
        return _of_stated_epsilon(accountant, delta)
    return LossClaim(loss)


def _parts(event: Any, times: int = 1) -> list[tuple[Any, int]]:
    """The single events that ``event`` composes, each with how often it happens."""
    match type(event).__name__:
        case "SelfComposedDpEvent":
            return _parts(event.event, times * event.count) if event.count else []
        case "ComposedDpEvent":
            return [part for each in event.events for part in _parts(each, times)]
        case "NoOpDpEvent":
            return []
    return [(event, times)]


def _rows(event: Any) -> list[tuple[float, float, int]] | None:
    """An event that consists of Gaussian steps, Poisson-sampled or not."""
    rows = []
    for part, times in _parts(event):
        is_sampled = type(part).__name__ == "PoissonSampledDpEvent"
        step = part.event if is_sampled else part
        if type(step).__name__ != "GaussianDpEvent":
            return None
        rate = part.sampling_probability if is_sampled else 1.0
        rows.append((step.noise_multiplier, rate, times))
    return rows


def _of_zcdp(event: Any) -> ConcentratedDP | None:
    """An event that consists of zCDP releases, whose ρ and ξ add up."""
    parts = _parts(event)
    if any(type(part).__name__ != "ZCDpEvent" for part, _ in parts):
        return None
    rho = sum(part.rho * times for part, times in parts)
    return ConcentratedDP(rho, xi=sum(part.xi * times for part, times in parts))


def _of_event(event: Any, delta: float, neighbours: str) -> Claim:
    import dp_accounting

    rows = _rows(event)
    if rows == []:
        raise InputError(_EMPTY)
    if rows and neighbours != "replace":
        return AccountantClaim(rows)
    if concentrated := _of_zcdp(event):
        return concentrated
    relation = dp_accounting.NeighboringRelation[RELATIONS[neighbours]]
    for kind in dp_accounting.pld.PLDAccountant, dp_accounting.rdp.RdpAccountant:
        if (accountant := kind(neighboring_relation=relation)).supports(event):
            return read_claim(accountant.compose(event), delta)
    raise InputError(
        f'dp-accounting cannot account this {type(event).__name__} for "{neighbours}" neighbours; '
        "name others with fdp.Promise(event, neighbours=...), or give its (ε, δ) as a pair"
    )
