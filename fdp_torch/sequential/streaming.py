"""The audit of pairs that arrive over time."""

from typing import Any

import torch
from torch import Tensor

from fdp_torch.claims import Claim
from fdp_torch.errors import InputError, require_format, require_same
from fdp_torch.sequential.engine import Engine
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.result import AuditResult, outcome
from fdp_torch.sequential.scores import as_scores
from fdp_torch.sequential.stored import checked_settings, single_engine, warn_of_level

STATE_VERSION = 1


class Auditor:
    """A sequential audit that is fed pairs as they come, and may be asked at any time.

    The pairs are taken in the order given, so they must be independent draws: not sorted, and not
    grouped. How they are cut into calls makes no difference. The arguments are those of
    :func:`audit`.

    >>> import numpy, fdp_torch as fdp
    >>> random, auditor = numpy.random.default_rng(0), fdp.Auditor(claim=fdp.GaussianDP(mu=0.5))
    >>> while not auditor.update(random.normal(2, size=10), random.normal(0, size=10)):
    ...     pass
    >>> auditor.result().samples_used
    50
    """

    def __init__(
        self,
        *,
        claim: Claim | None = None,
        method: Method | None = None,
        significance: float = 0.05,
        delta: float = 1e-5,
        seed: int = 0,
    ) -> None:
        self._settings = checked_settings(claim, method, significance, delta, seed)
        warn_of_level(self._settings["method"], claim)
        self._engine: Engine | None = None
        self._pieces: list[Tensor] = []

    @property
    def violated(self) -> bool:
        """Whether the claim has been rejected. Once true, it stays true."""
        return self._engine is not None and self._engine.done

    def update(self, in_scores: Any, out_scores: Any) -> bool:
        """Take one pair or several, and return :attr:`violated`.

        Pairs after a rejection still sharpen the lower bounds.
        """
        inside, outside = as_scores(in_scores, "in_scores"), as_scores(out_scores, "out_scores")
        if len(inside) != len(outside):
            raise InputError(
                f"an update takes pairs, but got {len(inside)} in-scores "
                f"and {len(outside)} out-scores"
            )
        if len(inside) == 0:
            return self.violated
        device = (self._pieces[0] if self._pieces else inside).device
        piece = torch.stack([inside.to(device), outside.to(device)])
        if not self.violated:
            # If the classifier fails or the user interrupts, the half-fed engine is not kept.
            engine, self._engine = self._current_engine(piece), None
            if engine is not None:
                engine.feed(piece[:1], piece[1:])
            self._engine = engine
        self._pieces.append(piece)
        return self.violated

    def _current_engine(self, like: Tensor) -> Engine | None:
        """The engine after the pairs so far, replayed if need be; None without a claim."""
        if self._engine is None and (engine := single_engine(self._settings, like)) is not None:
            engine.feed(*self._pairs()[:, None])
            self._engine = engine
        return self._engine

    def _pairs(self) -> Tensor:
        nothing = torch.empty(2, 0, dtype=torch.float64, device="cpu")
        return torch.cat(self._pieces or [nothing], dim=1)

    def result(self) -> AuditResult:
        """The verdict and bounds on the pairs so far. Asking often costs no significance."""
        inside, outside = self._pairs()
        return AuditResult(
            **self._settings,
            **outcome(self._current_engine(inside) if len(inside) else None, len(inside)),
            in_scores=inside,
            out_scores=outside,
            _pairs=(inside, outside),
        )

    def _identity(self) -> dict[str, Any]:
        claim, method = self._settings["claim"], self._settings["method"]
        return {**self._settings, "claim": claim and claim.to_dict(), "method": method.to_dict()}

    def state_dict(self) -> dict[str, Any]:
        """The state, for ``torch.save``. It loads with ``weights_only=True``."""
        return {
            "format_version": STATE_VERSION,
            "settings": self._identity(),
            "pairs": self._pairs(),
        }

    def load_state_dict(self, state: dict[str, Any]) -> None:
        """Go on from a saved state. This auditor must have the settings of the saved one."""
        require_format("the auditor's state", state, STATE_VERSION, ("settings", "pairs"))
        require_same("the saved auditor", state["settings"], self._identity())
        pairs = state["pairs"]
        usable = isinstance(pairs, Tensor) and pairs.ndim == 2 and len(pairs) == 2
        if not (usable and pairs.isfinite().all()):
            raise InputError("the auditor's state is damaged: it does not hold pairs of scores")
        self._engine, self._pieces = None, []
        self.update(*pairs)
