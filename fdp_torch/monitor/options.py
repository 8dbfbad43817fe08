"""The options that both monitors take."""

import os
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

from fdp_torch.canaries.scoring import Score, StepScores
from fdp_torch.claims.forms import is_accountant
from fdp_torch.claims.promise import Promise, as_claim, describe_unit
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.stored import checked_settings, resumed_method

_CANARIES = 2_000


@dataclass(frozen=True, kw_only=True)
class Options:
    """See `attach`.

    Attributes:
        unnamed: which of ``seed`` and ``passive`` the user has left to us.
    """

    claim: Promise
    significance: float
    delta: float
    seed: int
    passive: bool
    canaries: int | None = None
    method: Method | None = None
    score: Score = "log_likelihood"
    look_every: int | None = None
    one_step: bool = True
    direct_checks: bool = True
    on_step: Callable[[StepScores], Any] | None = None
    stream_to: str | os.PathLike[str] | None = None
    unnamed: tuple[str, ...] = ()

    def resumed(self, settings: Mapping[str, Any]) -> "Options":
        """With a saved audit's ``settings`` wherever the user has named none."""
        stored = {name: settings[name] for name in self.unnamed}
        return replace(self, method=resumed_method(self.method, settings), **stored)

    def fitted_to(self, coordinates: int) -> "Options":
        """With the default number of canaries, for a model of so many trainable coordinates."""
        if self.canaries is not None:
            return self
        return replace(self, canaries=min(_CANARIES, max(coordinates, 1)))

    def audit_settings(self) -> dict[str, Any]:
        return checked_settings(None, self.method, self.significance, self.delta, self.seed)

    def to_dict(self) -> dict[str, Any]:
        """What a restored monitor must share with the saved one, as plain values."""
        settings = self.audit_settings()
        claim = None if is_accountant(self.claim.claim) else as_claim(self.claim, self.delta)
        return settings | {
            "claim": claim.to_dict() if claim else {"kind": "accountant"},
            **describe_unit(self.claim),
            "method": settings["method"].to_dict(),
            "canaries": self.canaries and int(self.canaries),
            "score": self.score,
            "look_every": self.look_every and int(self.look_every),
            "one_step": bool(self.one_step),
            "direct_checks": bool(self.direct_checks),
            "passive": bool(self.passive),
        }
