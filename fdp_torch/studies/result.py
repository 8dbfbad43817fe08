"""What a study found, and its statistics."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from importlib import import_module
from types import ModuleType
from typing import Any

import numpy as np
from numpy.typing import ArrayLike, NDArray
from scipy.special import ndtri

from fdp_torch.sequential.participants import classifiers_of

Array = NDArray[np.float64]

STATISTICS = (
    "rejections",
    "rejection_rate",
    "rejection_interval",
    "mean_samples",
    "sd_samples",
    "median_samples",
)
"""The keys of `StudyResult.statistics`."""


def wilson_interval(rate: ArrayLike, trials: int) -> tuple[Array, Array]:
    """The 95% Wilson interval around an observed share of ``trials``."""
    share, pull = np.asarray(rate, dtype=np.float64), ndtri(0.975) ** 2 / trials
    centre = (share + pull / 2) / (1 + pull)
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return np.where(share > 0, centre - half, 0.0), np.where(share < 1, centre + half, 1.0)


def _text() -> ModuleType:
    # The reports are made of results, so they can only be imported once those exist.
    return import_module("fdp_torch.report.study_text")


@dataclass(frozen=True, repr=False)
class StudyResult:
    """The outcome of a study's trials. All arrays are [trials, claims]. ``print`` it for a table.

    It has no verdict: it says how often an audit rejects, which may be the right answer or not.

    Attributes:
        settings: everything that decides the outcome, as JSON values.
        violated: whether an audit rejected.
        samples_used: the pair at which an audit rejected, or else its full length.
        evidence: the test's statistics at its last look.
        warnings: why the rates could mislead.
        critical_value: APT's ``value`` and its ``standard_error``; None without APT.
        quantiles: the simulation that it was read from, if that was a GPU's.
    """

    settings: dict[str, Any]
    violated: NDArray[np.bool_]
    samples_used: NDArray[np.int64]
    evidence: dict[str, Array]
    warnings: tuple[str, ...] = ()
    critical_value: dict[str, float] | None = None
    quantiles: dict[str, Any] | None = None

    @classmethod
    def joined(cls, parts: Sequence["StudyResult"]) -> "StudyResult":
        """Parts of one study, given in the order of their trials."""
        return replace(
            parts[0],
            violated=np.concatenate([part.violated for part in parts]),
            samples_used=np.concatenate([part.samples_used for part in parts]),
            evidence={
                name: np.concatenate([part.evidence[name] for part in parts])
                for name in parts[0].evidence
            },
        )

    @property
    def trials(self) -> int:
        return len(self.violated)

    @property
    def labels(self) -> list[str]:
        return [claim["label"] for claim in self.settings["claims"]]

    @property
    def classifiers(self) -> list[str]:
        """Every classifier that took part, with the test that it served."""
        return classifiers_of(self.settings["method"])

    def rejected_by(self, pairs: ArrayLike, claim: int = 0) -> Array:
        """The share of trials that had rejected this claim after each number of pairs."""
        stops = np.sort(self.samples_used[self.violated[:, claim], claim])
        return np.searchsorted(stops, pairs, side="right") / self.trials

    def statistics(self, claim: int = 0) -> dict[str, Any]:
        """The figures for one claim. An audit that never rejects counts with its full length."""
        rate, used = float(self.violated[:, claim].mean()), self.samples_used[:, claim]
        return {
            "rejections": int(self.violated[:, claim].sum()),
            "rejection_rate": rate,
            "rejection_interval": [float(end) for end in wilson_interval(rate, self.trials)],
            "mean_samples": float(used.mean()),
            "sd_samples": float(used.std(ddof=1)) if self.trials > 1 else 0.0,
            "median_samples": float(np.median(used)),
        }

    def metrics(self, claim: int = 0) -> dict[str, str | float]:
        """The figures for one of the claims, in a flat dictionary."""
        found = self.statistics(claim)
        low, high = found.pop("rejection_interval")
        return {
            "claim": self.labels[claim],
            "trials": self.trials,
            "max_pairs": self.settings["max_pairs"],
            "significance": self.settings["significance"],
            **found,
            "rejection_rate_low": low,
            "rejection_rate_high": high,
        }

    def details(self) -> str:
        """The table, how soon the audits rejected, and every setting."""
        return str(_text().study_details(self))

    def __str__(self) -> str:
        return str(_text().study_table(self))

    def __repr__(self) -> str:
        return f"<StudyResult: {_text().one_line(self)}>"

    def _repr_html_(self) -> str:
        return str(import_module("fdp_torch.report.study_notebook").notebook_html(self))

    def all_warnings(self) -> list[str]:
        """The study's warnings, and one if its trials look like copies of each other."""
        return [*self.warnings, *([_REPEATS] if self._repeats_itself() else [])]

    def _repeats_itself(self) -> bool:
        if self.settings["mechanism"]["name"] != "function":
            return False
        rows = np.concatenate([self.samples_used, *self.evidence.values()], axis=1)
        # APT has no evidence of a trial that ended before its burn-in, and no NaN equals another.
        rows = np.nan_to_num(rows.round(9))
        kinds = np.unique(rows, axis=0, return_inverse=True)[1].ravel().tolist()
        # Discrete outputs repeat single outcomes by chance, but not a run of different ones.
        runs = [tuple(kinds[at : at + 8]) for at in range(len(kinds) - 7)]
        varied = [run for run in runs if len(set(run)) == 8]
        return len(set(varied)) < len(varied)


_REPEATS = (
    "Some trials repeat others exactly, so they are not independent. The function probably seeds "
    "a generator of its own; give it a parameter rng and draw from that."
)
