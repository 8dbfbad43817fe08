"""The one lower bound on ε to quote: which bound it is, and what it assumes.

This module imports no torch, since the reports on stored runs use it.
"""

from dataclasses import dataclass

# The bounds that can be quoted, by their names in report.json.
AS_DP_SGD = "epsilon_as_dp_sgd"
ONE_RUN = "steinke_epsilon"
ANY_SHAPE = "epsilon_lower"

_LABELS = {
    AS_DP_SGD: "as DP-SGD",
    ONE_RUN: "by the one-run bound of Steinke et al.",
    ANY_SHAPE: "for a curve of any shape",
}
_ASSUMPTIONS = {
    AS_DP_SGD: (
        "It assumes independent scores, and that the run is DP-SGD with the accounted rates and "
        "steps, whose noise alone may differ."
    ),
    ONE_RUN: "It assumes that membership was drawn at random; the scores may depend on each other.",
    ANY_SHAPE: "It assumes that the scores of each side are independent draws.",
}


@dataclass(frozen=True)
class Audited:
    """The one lower bound on ε to quote.

    Attributes:
        confidence: 0.95, except in a report of version 1, which has it at the level of its test.
        bound: the bound's name among a report's ``bounds``.
        label: that name in words, to follow the figure.
        assumes: what the bound rests on, in a sentence.
    """

    epsilon: float
    delta: float
    confidence: float
    bound: str
    label: str
    assumes: str

    @classmethod
    def by(cls, bound: str, *, epsilon: float, delta: float, confidence: float) -> "Audited":
        return cls(epsilon, delta, confidence, bound, _LABELS[bound], _ASSUMPTIONS[bound])


def bound_to_quote(*, is_of_a_model: bool, is_dp_sgd: bool) -> str:
    """The kind of audit decides. The highest of several bounds would not hold at 95%."""
    if is_of_a_model:
        # Canaries that share one trained model are not independent.
        return ONE_RUN
    return AS_DP_SGD if is_dp_sgd else ANY_SHAPE
