"""The options that both monitors take, checked and with their defaults filled in.

The user's arguments go in. Out come the test's settings and the canaries. A fair coin makes each
canary a member, which may take part in steps, or not. The test compares those two *sides*.
"""

import os
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

from fdp_torch.canaries.placement import Canaries
from fdp_torch.canaries.scoring import Score, StepScores
from fdp_torch.claims.forms import is_accountant
from fdp_torch.claims.promise import Promise, as_claim, describe_unit
from fdp_torch.errors import InputError, require_count
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.stored import checked_settings, least_pairs, resumed_method

_DEFAULT_CANARIES = 2_000
# Where a fair coin only just gives each side enough, most seeds fail. A few hundred are cheap.
_SEEDS_TRIED = 300
# A pair takes two canaries. An error message advises a third, for the coin's imbalance.
_ADVISED_PER_PAIR = 3


@dataclass(frozen=True, kw_only=True)
class Options:
    """The arguments of `attach` and `LoopMonitor`, which document them.

    Attributes:
        claim: the promise, whose own ``claim`` is the curve or the accountant.
        unnamed: which of ``seed`` and ``passive`` the user has left to us.
        asks_accountant: False for one of many trainings that are judged together. Its monitor
            computes no ε: neither the accountant's, nor its own in looks during the run.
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
    asks_accountant: bool = True

    def resumed(self, settings: Mapping[str, Any]) -> "Options":
        """With a saved audit's ``settings`` wherever the user has named none."""
        stored = {name: settings[name] for name in self.unnamed}
        return replace(self, method=resumed_method(self.method, settings), **stored)

    def units_among(self, records: int) -> int:
        """How many records or users the promise protects, in a data set of this size."""
        owners = self.claim.owners
        if owners is None:
            return records
        if records != len(owners):
            raise InputError(
                f"owners has {len(owners):,} ids, but the data set {records:,} records"
            )
        return int(owners.max()) + 1

    def with_canaries(self, sizes: Sequence[int]) -> tuple["Options", Canaries]:
        """Canaries for tensors of these sizes, and the options with their number and seed.

        A fresh seed whose coins leave one side too small gives way to the next one. A model that
        is too small for any gets none, unless some option needs them.
        """
        count = self.canaries
        if count is not None and require_count("canaries", count, 0) == 0:
            return self._without_canaries(sizes)
        if count is None:
            count = min(_DEFAULT_CANARIES, max(sum(sizes), 1))
        needed = least_pairs(self.audit_settings()["method"])
        for offset in range(_SEEDS_TRIED if "seed" in self.unnamed else 1):
            canaries = Canaries(sizes, count, self.seed + offset, injected=not self.passive)
            members = int(canaries.member.sum())
            if min(members, count - members) >= needed:
                return replace(self, canaries=count, seed=self.seed + offset), canaries
        if self.canaries is None and not self._options_that_need_canaries():
            return self._without_canaries(sizes)
        advice = "use" if count < sum(sizes) else "the model needs, in trainable coordinates,"
        raise InputError(
            f"too few canaries: the coin made {members} of {count} members, and the test "
            f"needs {needed} on each side; {advice} {_ADVISED_PER_PAIR * needed} or more"
        )

    def _without_canaries(self, sizes: Sequence[int]) -> tuple["Options", Canaries]:
        if needing := self._options_that_need_canaries():
            raise InputError(f"{needing[0]} needs canaries, so it cannot go with canaries=0")
        options = replace(self, canaries=0, one_step=False)
        return options, Canaries(sizes, 0, self.seed, injected=False)

    def _options_that_need_canaries(self) -> list[str]:
        is_set = {
            "passive=False": not self.passive,
            "direct_checks=False": not self.direct_checks,
            "on_step": self.on_step is not None,
            "stream_to": self.stream_to is not None,
        }
        return [option for option, value in is_set.items() if value]

    def audit_settings(self) -> dict[str, Any]:
        """The checked settings of a sequential test, with no claim yet."""
        return checked_settings(None, self.method, self.significance, self.delta, self.seed)

    def to_dict(self) -> dict[str, Any]:
        """What a restored monitor must share with the saved one, as plain values."""
        settings = self.audit_settings()
        claim = None if is_accountant(self.claim.claim) else as_claim(self.claim, self.delta)
        # None stays None below, and a NumPy integer becomes a plain one.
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
