"""Many audits of one mechanism, as batches of bounded memory."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import torch

from fdp_torch.claims import Claim
from fdp_torch.errors import InputError, require_count, require_number
from fdp_torch.runtime.memory import require_memory
from fdp_torch.sequential.apt import Apt
from fdp_torch.sequential.black_box import for_black_box
from fdp_torch.sequential.caveats import level_warnings
from fdp_torch.sequential.combined import Combined
from fdp_torch.sequential.critical import stored_quantiles
from fdp_torch.sequential.engine import Engine
from fdp_torch.sequential.method import Method
from fdp_torch.sequential.own_classifier import is_built_in
from fdp_torch.sequential.stored import least_pairs
from fdp_torch.studies.recorded import as_recorded
from fdp_torch.studies.result import StudyResult
from fdp_torch.studies.sampling import GROUP, Mechanism, segments
from fdp_torch.studies.user_code import source_digest
from fdp_torch.version import __version__

_PAIRS_AFTER_BURN_IN = 10_000
# Trials times pairs in one batch. On a CPU, smaller ones lose time to Python and larger to memory.
_CPU_BATCH = 2_600_000
_ACCELERATOR_BATCH = 2**24
# However short an audit is, each fit scans about this many thresholds.
_LEAST_COST = 2000
# The memory that a trial takes for a pair, and further for each claim; and that an outcome takes.
_PAIR_BYTES = 64
_PAIR_BYTES_A_CLAIM = 8
_OUTCOME_BYTES = 200


@dataclass(frozen=True)
class Study:
    """``trials`` audits of ``mechanism``, each against all ``claims`` on the same pairs.

    Args:
        claims: by default the mechanism's own.
        method: APT alone takes the KDE classifier unless it names one.
        max_pairs: where an audit that has not rejected ends; by default the burn-in and 10,000.
        classifier_arguments: what the method's classifier was built with, for the settings.
    """

    mechanism: Mechanism
    claims: Sequence[Claim] = ()
    method: Method = field(default_factory=Combined, kw_only=True)
    trials: int = field(default=1000, kw_only=True)
    max_pairs: int | None = field(default=None, kw_only=True)
    significance: float = field(default=0.05, kw_only=True)
    seed: int = field(default=0, kw_only=True)
    device: torch.device = field(default=torch.device("cpu"), kw_only=True)
    classifier_arguments: dict[str, Any] = field(default_factory=dict, kw_only=True)

    def __post_init__(self) -> None:
        require_count("trials", self.trials)
        require_count("seed", self.seed, 0)
        require_number("significance", self.significance, 0, 1, strict=True)
        if not self.claims:
            if (own := self.mechanism.own_claim()) is None:
                raise InputError(
                    f"mechanism={self.mechanism.name} has no claim of its own here; "
                    "add claim.mu=… or claim.epsilon=…"
                )
            object.__setattr__(self, "claims", (own,))
        object.__setattr__(self, "method", for_black_box(self.method))
        if not is_built_in(getattr(self.method, "classifier", None)):
            # It could learn the side of each stored score by heart.
            object.__setattr__(self, "mechanism", self.mechanism.without_repeats())
        needed = least_pairs(self.method)
        most = self.mechanism.most_pairs()
        if self.max_pairs is not None:
            needed = require_count("max_pairs", self.max_pairs, needed)
        if most is not None and most < needed:
            raise InputError(
                f"too few scores: without replacement a trial of {needed:,} pairs needs as many "
                f"a side, but there are {most:,}. Only the built-in classifiers may draw with "
                "replacement"
            )
        claims = len(self.claims)
        require_memory(f"{self.trials:,} trials", self.trials * claims * _OUTCOME_BYTES)
        pair_bytes = _PAIR_BYTES + claims * _PAIR_BYTES_A_CLAIM
        require_memory(f"{self.length:,} pairs in a trial", self.length * pair_bytes, self.device)

    @property
    def length(self) -> int:
        """The most pairs that a trial draws."""
        if self.max_pairs is not None:
            return self.max_pairs
        # Betting has no burn-in. It gets the length of the default APT, so that the two compare.
        length = getattr(self.method, "burn_in", Apt.burn_in) + _PAIRS_AFTER_BURN_IN
        return min(length, self.mechanism.most_pairs() or length)

    @cached_property
    def settings(self) -> dict[str, Any]:
        """Everything that decides the outcome, as JSON values."""
        method = self.method.to_dict()
        classifier = getattr(self.method, "classifier", None)
        if classifier is not None and not type(classifier).__module__.startswith("fdp_torch."):
            method["digest"] = source_digest(classifier)
        if self.classifier_arguments:
            method["arguments"] = as_recorded("arguments", self.classifier_arguments)
        return {
            "mechanism": self.mechanism.to_dict(),
            "claims": [{"label": str(claim), **claim.to_dict()} for claim in self.claims],
            "method": method,
            "significance": self.significance,
            "trials": self.trials,
            "max_pairs": self.length,
            "seed": self.seed,
            # The two kinds of device draw different numbers from one seed.
            "device": self.device.type,
            "versions": {"fdp_torch": __version__, "torch": torch.__version__.split("+")[0]},
        }

    @property
    def warnings(self) -> tuple[str, ...]:
        """Why the rejection rates could exceed the level even for true claims."""
        level = [text for claim in self.claims for text in level_warnings(self.method, claim)]
        return (*dict.fromkeys(level), *self.mechanism.warnings(self.length))

    def run(
        self, trials: range | None = None, *, progress: Callable[[int], object] | None = None
    ) -> StudyResult:
        """Run all trials, or some. ``progress`` is told the size of each finished batch."""
        trials = range(self.trials) if trials is None else trials
        # Claims share the pairs and the fit, so each further one costs about half of the first.
        cost = (1 + len(self.claims)) * max(self.length, _LEAST_COST) // 2
        size = max(1, (_CPU_BATCH if self.device.type == "cpu" else _ACCELERATOR_BATCH) // cost)
        if size > GROUP:
            size -= size % GROUP
        parts = []
        for start in range(0, len(trials), size):
            parts.append(self._run_batch(trials[start : start + size]))
            if progress is not None:
                progress(parts[-1].trials)
        return replace(StudyResult.joined(parts), warnings=self.warnings)

    def _run_batch(self, trials: range) -> StudyResult:
        engine = Engine(
            self.method,
            self.claims,
            significance=self.significance,
            rows=len(trials),
            device=self.device,
            room=self.length,
        )
        draw = self.mechanism.stream(trials, self.length, self.seed, self.device)
        for segment in segments(self.length):
            left = self.length - segment.start
            engine.feed(*(side[:, :left] for side in draw(engine.live_rows, segment)))
            if engine.done:
                break
        columns = engine.violated, engine.samples_used, *engine.evidence.values()
        violated, used, *evidence = torch.stack([part.double() for part in columns]).cpu().numpy()
        named = dict(zip(engine.evidence, evidence, strict=True))
        return StudyResult(
            self.settings,
            violated > 0,
            used.astype("int64"),
            named,
            critical_value=_critical_value(engine),
            quantiles=stored_quantiles(self.method),
        )


def _critical_value(engine: Engine) -> dict[str, float] | None:
    for test in engine.tests:
        if "critical_value" in (found := test.constants()):
            return {
                "value": found["critical_value"],
                "standard_error": found["critical_value_error"],
            }
    return None
