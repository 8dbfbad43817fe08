"""Reading a single audit's verdict and evidence off its engine."""

import math
from typing import Any

import torch
from torch import Tensor

from fdp_torch.sequential.combined import Combined, evidence_before_burn_in
from fdp_torch.sequential.engine import Engine
from fdp_torch.sequential.method import Looks, Method


def single_engine(method: Method, settings: dict[str, Any], edition: int) -> Engine | None:
    """A traced engine for one audit; None without a claim."""
    if settings["claim"] is None:
        return None
    level = settings["significance"]
    return Engine(method, [settings["claim"]], significance=level, traced=True, edition=edition)


def _joined(blocks: list[Looks], used: int) -> Looks:
    """One audit's looks up to the pair ``used``, each entry [looks]."""
    pairs = torch.cat([block.pairs for block in blocks])
    taken = pairs <= used
    evidence = {
        name: torch.cat([block.evidence[name][0] for block in blocks])[taken]
        for name in blocks[0].evidence
    }
    return Looks(pairs[taken], torch.cat([block.rejected[0] for block in blocks])[taken], evidence)


def outcome(
    engine: Engine | None, pairs: tuple[Tensor, Tensor], settings: dict[str, Any]
) -> dict[str, Any]:
    """The fields of a result that the engine decides."""
    if engine is None or not engine.trace:
        return {"violated": False, "samples_used": len(pairs[0]), "evidence": {}, "trace": {}}
    used = int(engine.samples_used)
    names = [test.name for test in engine.tests if test.name in engine.trace]
    looks = {name: _joined(engine.trace[name], used) for name in names}
    rejected_by = next((name for name in names if looks[name].rejected.any()), None)
    evidence = {name: float(value) for name, value in engine.evidence.items()}
    if isinstance(settings["method"], Combined):
        if math.isnan(evidence["margin"]):
            evidence |= evidence_before_burn_in(settings["claim"], pairs[0][:used], pairs[1][:used])
        if rejected_by == "apt":
            # APT's share is spent at this one level, so it supports no smaller p-value.
            evidence["p_value"] = settings["significance"]
    for test in engine.tests:
        evidence |= test.constants()
    shown = looks[rejected_by or names[0]]
    return {
        "violated": engine.done,
        "rejected_by": rejected_by,
        "samples_used": used,
        "evidence": evidence,
        "trace": {"pairs": shown.pairs, **shown.evidence},
    }
