"""The audit of scores that are all at hand."""

import dataclasses
import inspect
import warnings
from collections.abc import Mapping
from typing import Any

import torch
from torch import Tensor

from fdp_torch.claims import Claim
from fdp_torch.claims.promise import as_claim
from fdp_torch.errors import InputError, LevelWarning, require_count, require_number
from fdp_torch.sequential.apt import Apt
from fdp_torch.sequential.betting import Betting
from fdp_torch.sequential.caveats import level_warnings
from fdp_torch.sequential.combined import Combined, replayable
from fdp_torch.sequential.dependence import without_copies
from fdp_torch.sequential.method import EDITION, Method
from fdp_torch.sequential.notes import ROUTINE, Note
from fdp_torch.sequential.outcome import outcome, single_engine
from fdp_torch.sequential.result import AuditResult
from fdp_torch.sequential.scores import as_sides, on_cpu, shuffled_pairs

# The betting test trains on three pairs, and its wealth then needs several more to grow twentyfold.
# Fewer scores are refused, since they would pass almost any claim.
_LEAST_PAIRS = 10


def checked_settings(
    claim: Any, method: Method | None, significance: float, delta: float, seed: int
) -> dict[str, Any]:
    """The settings that every audit shares, checked, with the default method filled in."""
    if method is not None and not isinstance(method, Combined | Apt | Betting):
        raise InputError(f"method must be Combined(), Apt() or Betting(), not {method!r}")
    return {
        "claim": as_claim(claim, require_number("delta", delta, 0, 1)),
        "method": method or Combined(),
        "significance": require_number("significance", significance, 0, 1, strict=True),
        "delta": require_number("delta", delta, 0, 1),
        "seed": require_count("seed", seed, 0),
    }


def resumed_method(named: Method | None, saved_settings: Any) -> Method | None:
    """The method to go on with. What began when APT was the default goes on with APT."""
    saved = saved_settings.get("method") if isinstance(saved_settings, Mapping) else None
    return Apt() if named is None and saved == Apt().to_dict() else named


def warn_of_level(method: Method, claim: Claim | None) -> None:
    """Raise the method's caveats as warnings at the user's call."""
    frame = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_globals.get("__name__", "").startswith("fdp_torch."):
        frame = frame.f_back
        level = level + 1
    for message in level_warnings(method, claim):
        warnings.warn(message, LevelWarning, stacklevel=level)


def least_pairs(method: Method) -> int:
    """With fewer pairs than this, the test could not reject anything."""
    return max(_LEAST_PAIRS, method._next_look(0))


def audit_checked(
    inside: Tensor, outside: Tensor, settings: dict[str, Any], edition: int = EDITION
) -> AuditResult:
    """`audit` for scores and settings that have been checked."""
    inside, outside = on_cpu(inside, outside)
    seed = settings["seed"]
    pairs = shuffled_pairs(inside, outside, seed)
    notes: list[str] = [
        Note(f"The scores were shuffled with seed {seed}; their order plays no part.", ROUTINE)
    ]
    if len(inside) != len(outside):
        text = (
            f"There are {len(inside):,} in-scores and {len(outside):,} out-scores. The sequential "
            f"tests take a random {len(pairs[0]):,} of the larger side."
        )
        notes.append(Note(text, "unequal_sides"))
    method = replayable(settings["method"])
    engine = single_engine(method, settings, edition)
    if engine is not None:
        engine.feed(pairs[0][None], pairs[1][None])
    return AuditResult(
        **settings,
        **outcome(engine, pairs, settings),
        notes=tuple(notes),
        in_scores=inside,
        out_scores=outside,
        _pairs=pairs,
        _replayable=method,
    )


def audit(
    in_scores: Any,
    out_scores: Any,
    *,
    claim: Any = None,
    method: Method | None = None,
    significance: float = 0.05,
    delta: float = 1e-5,
    seed: int = 0,
) -> AuditResult:
    """Test a claim on scores from the worlds with and without the record.

    The scores may come in any order and in unequal numbers, and either high or low ones may mean
    "member". They are assumed to be independent draws, but scores that are plainly listed several
    times over count once.

    Args:
        in_scores: a tensor, array or list [n], on any device. The audit runs on the CPU.
        out_scores: likewise [m].
        claim: an (ε, δ) pair, a claim, or anything else that `Promise` takes. Without one,
            the result holds the bounds alone.
        method: `Combined` (the default), `Apt` or `Betting`.
        significance: γ, the chance of rejecting a true claim.
        delta: the δ of the bounds on ε.
        seed: fixes the shuffle. Choose it before seeing a result.

    >>> import numpy, fdp_torch as fdp
    >>> noise = numpy.random.default_rng(0).normal(size=(2, 2000))
    >>> fdp.audit(noise[0] + 1, noise[1], claim=fdp.GaussianDP(mu=0.5)).violated
    True
    """
    settings = checked_settings(claim, method, significance, delta, seed)
    given = as_sides(in_scores, out_scores)
    inside, outside = map(torch.from_numpy, without_copies(given[0].numpy(), given[1].numpy()))
    counted = f"{len(inside):,} in-scores and {len(outside):,} out-scores"
    has_copies = len(inside) + len(outside) < sum(map(len, given))
    if has_copies:
        counted += f", once the copies among {len(given[0]):,} and {len(given[1]):,} are left out"
    needed = least_pairs(settings["method"])
    if min(len(inside), len(outside)) < needed:
        raise InputError(
            f"too few scores: the test needs at least {needed} a side, but there are {counted}"
        )
    warn_of_level(settings["method"], settings["claim"])
    result = audit_checked(inside, outside, settings)
    if has_copies:
        note = f"Scores are listed several times over. There are {counted}."
        return dataclasses.replace(result, notes=(note, *result.notes))
    return result
