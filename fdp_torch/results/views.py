"""The attackers of a run or a model, each with the statistical test of its canary scores."""

from dataclasses import dataclass
from typing import Literal

from fdp_torch.results.findings import RANK_OF_SCORES, Finding
from fdp_torch.sequential.result import AuditResult

Sees = Literal["steps", "weights", "record_weights", "outputs", "real_records"]

# The best informed attacker comes first.
SEES = {
    "steps": "every step",
    "weights": "the final weights",
    "record_weights": "the records in the weights",
    "outputs": "the outputs",
    "real_records": "the outputs on real records",
}
_FOR_REAL_RECORDS = (
    "Check that members and others come from one random split. If they do, the training is less "
    "private than claimed: run it under fdp-watch to find the cause."
)


@dataclass(frozen=True, eq=False)
class View:
    """What one attacker gets.

    Attributes:
        sees: every step; the final weights, with gradient canaries or with canary records in them;
            or only the model's outputs, on canaries or on the user's own records.
        independence: whether the scores are exactly independent in a correct run.
        result: the audit of that attacker's scores.
    """

    sees: Sees
    independence: Literal["exact", "approximate"]
    result: AuditResult

    @classmethod
    def of_monitor(cls, score: str | None, result: AuditResult) -> "View":
        """The monitor's view. Its score "mean" keeps the real records' gradients."""
        return cls("steps", "approximate" if score == "mean" else "exact", result)

    def rejection(self, step: int) -> Finding | None:
        """The finding to make if the scores have rejected the claim."""
        if not self.result.violated:
            return None
        rank = RANK_OF_SCORES + 1 + list(SEES).index(self.sees)
        if self.sees == "real_records":
            rejected = rejection_in_words(self.result, "members and others")
            message = f"{rejected}, if both come from one distribution"
            return Finding("whole_run", step, message, remedy=_FOR_REAL_RECORDS, rank=rank)
        message = f"from {SEES[self.sees]}, {rejection_in_words(self.result)}"
        return Finding("whole_run", step, message, rank=rank)


def rejection_in_words(result: AuditResult, scored: str = "the canaries") -> str:
    return (
        f"{scored} are easier to tell apart than {result.claim} allows "
        f"(rejected after {result.samples_used:,} pairs)"
    )
