"""The audit of pairs that arrive over time."""

import math
from typing import Any

import torch
from torch import Tensor

from fdp_torch.errors import InputError, require_format, require_same
from fdp_torch.sequential.combined import Combined, replayable
from fdp_torch.sequential.dependence import dependence_in_stream
from fdp_torch.sequential.engine import Engine
from fdp_torch.sequential.method import EDITION, Method
from fdp_torch.sequential.outcome import outcome, single_engine
from fdp_torch.sequential.result import AuditResult
from fdp_torch.sequential.scores import as_sides
from fdp_torch.sequential.stored import checked_settings, resumed_method, warn_of_level

STATE_VERSION = 2
_STATE_KEYS = {1: ("settings", "pairs"), 2: ("settings", "pairs", "edition")}
# After a rejection, the pairs are checked for dependence whenever they have grown by this factor.
_RECHECK_GROWTH = 1.1


def _as_stored(settings: dict[str, Any]) -> dict[str, Any]:
    claim = settings["claim"]
    method = settings["method"]
    return {**settings, "claim": claim and claim.to_dict(), "method": method.to_dict()}


class Auditor:
    """A sequential audit that is fed pairs as they come, and may be asked at any time.

    The pairs are taken in the order given, so they must be independent draws. A stream that is
    plainly sorted, or repeats its scores, is inconclusive. How the pairs are cut into calls makes
    no difference. The arguments are those of `audit`.

    >>> import numpy, fdp_torch as fdp
    >>> random, auditor = numpy.random.default_rng(0), fdp.Auditor(claim=fdp.GaussianDP(mu=0.5))
    >>> while not auditor.update(random.normal(2, size=10), random.normal(0, size=10)):
    ...     pass
    >>> auditor.result().samples_used
    14
    """

    def __init__(
        self,
        *,
        claim: Any = None,
        method: Method | None = None,
        significance: float = 0.05,
        delta: float = 1e-5,
        seed: int = 0,
    ) -> None:
        self._settings = checked_settings(claim, method, significance, delta, seed)
        self._named_method = method
        self._edition = EDITION
        warn_of_level(self._settings["method"], self._settings["claim"])
        self._replayable = replayable(self._settings["method"])
        self._engine: Engine | None = None
        self._pieces: list[Tensor] = []
        self._count = self._checked_count = 0
        self._dependence: str | None = None

    @property
    def violated(self) -> bool:
        """Whether the claim has been rejected. For independent draws, it then stays true."""
        return self._has_rejected and self._dependence is None

    @property
    def _has_rejected(self) -> bool:
        return self._engine is not None and self._engine.done

    def update(self, in_scores: Any, out_scores: Any) -> bool:
        """Take one pair or several, and return `violated`.

        Pairs after a rejection still sharpen the lower bounds.
        """
        inside, outside = as_sides(in_scores, out_scores)
        if len(inside) != len(outside):
            raise InputError(
                f"an update takes pairs, but got {len(inside)} in-scores "
                f"and {len(outside)} out-scores"
            )
        if len(inside) == 0:
            return self.violated
        piece = torch.stack([inside, outside])
        if not self._has_rejected:
            self._feed(piece)
        self._pieces.append(piece)
        self._count += len(inside)
        if self._has_rejected and self._count >= _RECHECK_GROWTH * self._checked_count:
            self._dependence = self._find_dependence()
            self._checked_count = self._count
        return self.violated

    def _feed(self, piece: Tensor) -> None:
        try:
            if (engine := self._current_engine()) is not None:
                engine.feed(piece[:1], piece[1:])
        except BaseException:
            # The classifier failed or the user interrupted. Nothing that is half fed is kept.
            self._engine = None
            self._replayable = replayable(self._settings["method"])
            raise

    def _find_dependence(self) -> str | None:
        return dependence_in_stream(*self._pairs().numpy())

    def _current_engine(self) -> Engine | None:
        """The engine after the pairs so far, replayed if need be; None without a claim."""
        if self._engine is None:
            engine = single_engine(self._replayable, self._settings, self._edition)
            if engine is not None:
                engine.feed(*self._pairs()[:, None])
            self._engine = engine
        return self._engine

    def _earliest_rejection(self) -> float:
        """A pair count before which the claim cannot fall."""
        engine = self._current_engine()
        return math.inf if engine is None else engine.earliest_rejection()

    def _pairs(self) -> Tensor:
        nothing = torch.empty(2, 0, dtype=torch.float64, device="cpu")
        return torch.cat(self._pieces or [nothing], dim=1)

    def result(self) -> AuditResult:
        """The verdict and bounds on the pairs so far. Asking often costs no significance."""
        inside, outside = self._pairs()
        engine = self._current_engine()
        dependence = self._find_dependence()
        if self._has_rejected:
            self._dependence = dependence
        notes = []
        if dependence is not None:
            notes.append(
                f"No pair was tested, since {dependence}. fdp.audit takes scores in any order, "
                "and counts each once."
            )
            engine = None
            inside = inside[:0]
            outside = outside[:0]
        return AuditResult(
            **self._settings,
            **outcome(engine, (inside, outside), self._settings),
            notes=tuple(notes),
            dependence=dependence,
            in_scores=inside,
            out_scores=outside,
            _pairs=(inside, outside),
            _replayable=self._replayable,
        )

    def state_dict(self) -> dict[str, Any]:
        """The state, for ``torch.save``. It loads with ``weights_only=True``."""
        return {
            "format_version": STATE_VERSION,
            "settings": _as_stored(self._settings),
            "pairs": self._pairs(),
            "edition": self._edition,
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a saved state. This auditor must have the settings of the saved one."""
        require_format("the auditor's state", state, STATE_VERSION)
        keys = _STATE_KEYS.get(state["format_version"], _STATE_KEYS[STATE_VERSION])
        require_format("the auditor's state", state, STATE_VERSION, keys)
        method = resumed_method(self._named_method, state["settings"])
        settings: dict[str, Any] = self._settings | {"method": method or Combined()}
        require_same("the saved auditor", state["settings"], _as_stored(settings))
        pairs = state["pairs"]
        usable = isinstance(pairs, Tensor) and pairs.ndim == 2 and len(pairs) == 2
        if not (usable and (pairs := pairs.cpu()).isfinite().all()):
            raise InputError("the auditor's state is damaged: it does not hold pairs of scores")
        if settings["method"] != self._settings["method"]:
            warn_of_level(settings["method"], settings["claim"])
        self._settings = settings
        self._engine = None
        self._pieces = []
        self._replayable = replayable(settings["method"])
        self._count = self._checked_count = 0
        self._dependence = None
        self._edition = state.get("edition", 1)
        self.update(*pairs)
