"""The audit of a mechanism that can only be called."""

import dataclasses
from collections.abc import Callable
from typing import Any

import torch

from fdp_torch.errors import InputError, require_count
from fdp_torch.sequential.apt import Apt
from fdp_torch.sequential.kde import KdeClassifier
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.result import AuditResult
from fdp_torch.sequential.scores import as_scores
from fdp_torch.sequential.stored import checked_settings, least_pairs
from fdp_torch.sequential.streaming import Auditor


class _AuditorOfOwnDraws(Auditor):
    """We make each call ourselves, so outputs that repeat or drift are the mechanism's own leak."""

    def _find_dependence(self) -> None:
        return None


def for_black_box(method: Method) -> Method:
    """Outputs may have any shape, so APT alone takes the KDE classifier unless it names one."""
    if isinstance(method, Apt) and method.classifier is None:
        return dataclasses.replace(method, classifier=KdeClassifier())
    return method


def call_repeatedly(mechanism: Callable[[Any], Any], data: Any, times: int) -> torch.Tensor:
    """The outputs [times] of as many calls."""
    outputs = as_scores([mechanism(data) for _ in range(times)], "the mechanism's outputs")
    if len(outputs) != times:
        raise InputError(
            "the mechanism must return one number a call; reduce its output to a score"
        )
    return outputs


def audit_mechanism(
    mechanism: Callable[[Any], Any],
    in_data: Any,
    out_data: Any,
    *,
    claim: Any = None,
    method: Method | None = None,
    significance: float = 0.05,
    delta: float = 1e-5,
    max_pairs: int = 10_050,
    seed: int = 0,
) -> AuditResult:
    """Call ``mechanism`` on two neighbouring inputs until the claim falls or ``max_pairs`` is met.

    No output is drawn beyond the pair at which the test stops.

    Args:
        mechanism: takes an input and returns one number, with fresh randomness at each call.
        in_data: the input with the record.
        out_data: the input without it.

    The other arguments are those of `audit`.
    """
    settings = checked_settings(claim, method, significance, delta, seed)
    settings["method"] = for_black_box(settings["method"])
    require_count("max_pairs", max_pairs, least_pairs(settings["method"]))
    auditor = _AuditorOfOwnDraws(**settings)
    drawn = 0
    while drawn < max_pairs and not auditor.violated:
        # An update costs more than most calls, so it waits for a pair that could end the audit.
        due = min(auditor._earliest_rejection(), max_pairs)
        pieces = []
        while drawn < due:
            more = min(settings["method"]._next_look(drawn), max_pairs) - drawn
            sides = [call_repeatedly(mechanism, data, more) for data in (in_data, out_data)]
            pieces.append(torch.stack(sides))
            drawn += more
        auditor.update(*torch.cat(pieces, dim=1))
    return dataclasses.replace(auditor.result(), membership="drawn")
