"""Findings that the user knows of, and accepts for a stated reason."""

import dataclasses
import difflib
from collections.abc import Mapping
from typing import TypeVar

from fdp_torch.errors import InputError
from fdp_torch.results.kinds import KINDS
from fdp_torch.results.outcome import Outcome
from fdp_torch.sequential.notes import Note

_Outcome = TypeVar("_Outcome", bound=Outcome)


def require_reasons(reasons: Mapping[str, str]) -> None:
    for name, reason in reasons.items():
        if name not in KINDS:
            alike = difflib.get_close_matches(name, KINDS, 1)
            advice = f"did you mean {alike[0]}?" if alike else "a report gives it in brackets"
            raise InputError(f"no kind of finding is called {name!r}; {advice}")
        if not isinstance(reason, str) or not reason.strip():
            raise InputError(f"to accept {name}, give the reason in words")


def accepting(outcome: _Outcome, reasons: Mapping[str, str]) -> _Outcome:
    require_reasons(reasons)
    found = {finding.check: finding for finding in outcome.findings}
    accepted = [(found[name], reason) for name, reason in reasons.items() if name in found]
    known = {*found, *(finding.check for finding, _ in outcome.accepted)}
    unused = [
        Note(f"The finding {name} is accepted, but was not made.", "unused_acceptance")
        for name in reasons
        if name not in known
    ]
    return dataclasses.replace(
        outcome,
        findings=tuple(each for each in outcome.findings if each.check not in reasons),
        accepted=(*outcome.accepted, *accepted),
        notes=(*outcome.notes, *unused),
    )
