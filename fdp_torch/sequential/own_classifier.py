"""Keeps a user's classifier from being judged on pairs that it has already learnt.

The betting test is exact only if each pair is new to the classifier that bets on it. A classifier
may carry what it learns from one fit to the next, and we go over the same scores several times:
for the verdict, for each bound, and in each trial of a study. Two measures keep that valid.

- Each test trains a `fresh_copy`, so the user's object learns nothing.
- A copy still shares global state, such as a network at the top of a script. So within one audit
  each fit is made once, by a `RecordingClassifier`, and the bounds replay what it answered then.
"""

import copy
from typing import Any

import torch
from torch import Tensor

from fdp_torch.sequential.classifiers import (
    Classifier,
    GaussianClassifier,
    Scorer,
    fit_scorer,
    log_odds,
)
from fdp_torch.sequential.kde import KdeClassifier


def is_built_in(classifier: Classifier | None) -> bool:
    """Whether this is one of ours, which keep nothing between fits. None stands for the default."""
    return classifier is None or type(classifier) in (GaussianClassifier, KdeClassifier)


def fresh_copy(classifier: Classifier) -> Classifier:
    """A deep copy. An attribute that cannot be copied, such as an open file, is shared."""
    if is_built_in(classifier) or isinstance(classifier, RecordingClassifier):
        return classifier
    try:
        return copy.deepcopy(classifier)
    except Exception:  # The user's objects may refuse in any way.
        attributes = getattr(classifier, "__dict__", {}).values()
        shared = {id(value): value for value in attributes if not _can_be_copied(value)}
        return copy.deepcopy(classifier, shared) if shared else classifier


def _can_be_copied(value: object) -> bool:
    try:
        copy.deepcopy(value)
    except Exception:
        return False
    return True


class RecordingClassifier:
    """A user's classifier for one sequence of pairs. It is fitted once to each number of them."""

    def __init__(self, classifier: Classifier) -> None:
        self._original = classifier
        self._classifier = fresh_copy(classifier)
        self._fits: dict[int, _RecordingScorer] = {}

    def fit(self, in_scores: Tensor, out_scores: Tensor) -> Scorer:
        """The fit to these first pairs [1, n] of the sequence."""
        pairs = in_scores.shape[1]
        if pairs not in self._fits:
            for earlier in self._fits.values():
                earlier.freeze()
            scorer = fit_scorer(self._classifier, in_scores, out_scores)
            self._fits[pairs] = _RecordingScorer(scorer)
        return self._fits[pairs]

    def __reduce__(self) -> tuple[Any, ...]:
        # A user's scorers are often closures, which would keep a result from being pickled.
        return RecordingClassifier, (self._original,)


class _RecordingScorer:
    """Asks the user's scorer until it is frozen, and from then on repeats the answers."""

    def __init__(self, scorer: Scorer) -> None:
        self._scorer: Scorer | None = scorer
        # Each entry is [2, m]: scores, and their log-odds.
        self._answers: list[Tensor] = []

    def freeze(self) -> None:
        """Call this before the classifier learns more, which may change what its scorer says."""
        if self._scorer is not None:
            self._scorer = None
            answers = torch.cat(self._answers, dim=1)
            self._answers = [answers[:, answers[0].argsort()]]

    def __call__(self, scores: Tensor) -> Tensor:
        if self._scorer is None:
            known_scores, known_odds = self._answers[0]
            index = torch.searchsorted(known_scores, scores.contiguous())
            return known_odds[index.clamp_(max=len(known_scores) - 1)]
        odds = log_odds(self._scorer, scores)
        self._answers.append(torch.cat([scores, odds]))
        return odds
