"""How each trial of a study ended, and the statistics that its table and figures are made of."""

from dataclasses import dataclass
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
"""The keys of `TrialOutcomes.statistics`."""

# So many different outcomes in a row come twice in the same order only if the trials are copies.
_RUN = 8


def wilson_interval(rate: ArrayLike, trials: int) -> tuple[Array, Array]:
    """The 95% Wilson interval around an observed share of ``trials``."""
    share = np.asarray(rate, dtype=np.float64)
    pull = ndtri(0.975) ** 2 / trials
    centre = (share + pull / 2) / (1 + pull)
    half = np.sqrt(pull * share * (1 - share) + pull**2 / 4) / (1 + pull)
    return np.where(share > 0, centre - half, 0.0), np.where(share < 1, centre + half, 1.0)


@dataclass(frozen=True, repr=False)
class TrialOutcomes:
    """The values of a `StudyResult`. All arrays are [trials, claims].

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
        rate = float(self.violated[:, claim].mean())
        used = self.samples_used[:, claim]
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
        runs = [tuple(kinds[at : at + _RUN]) for at in range(len(kinds) - _RUN + 1)]
        varied = [run for run in runs if len(set(run)) == _RUN]
        return len(set(varied)) < len(varied)


_REPEATS = (
    "Some trials repeat others exactly, so they are not independent. The function probably seeds "
    "a generator of its own; give it a parameter rng and draw from that."
)
