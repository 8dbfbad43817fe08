"""Data, classifiers and checks that the sequential tests share."""

import numpy as np
import pytest
import torch
from scipy.stats import binom

from fdp_torch import Apt, Betting, KdeClassifier
from fdp_torch.sequential.engine import Engine

METHODS = {"apt": Apt(), "apt-kde": Apt(classifier=KdeClassifier()), "betting": Betting()}
every_method = pytest.mark.parametrize("method", METHODS.values(), ids=METHODS)
both_methods = pytest.mark.parametrize("method", [Apt(), Betting()], ids=["apt", "betting"])


def shifted(mu, *shape, noise="normal", seed=0):
    """In-scores and out-scores [2, *shape] that lie ``mu`` apart."""
    scores = getattr(np.random.default_rng(seed), noise)(size=(2, *shape))
    scores[0] += mu
    return scores


def randomised_response(epsilon, *shape, seed=0):
    lie = np.random.default_rng(seed).random((2, *shape)) < 1 / (1 + np.exp(epsilon))
    return np.stack([~lie[0], lie[1]]).astype(float)


def run(method, claims, scores, significance=0.05, device="cpu"):
    """An engine that has been fed scores [2, rows, pairs]."""
    engine = Engine(method, claims, significance=significance, rows=scores.shape[1], device=device)
    engine.feed(*torch.tensor(scores, device=device))
    return engine


def within_level(rejected, significance):
    """Whether a test of this level could reject so often, but for one chance in a thousand."""
    return int(sum(rejected)) <= binom.isf(1e-3, len(rejected), significance)


class Midpoint:
    """A user's classifier: which side of the point between the medians an output lies on."""

    def fit(self, in_scores, out_scores):
        inside, outside = (s.median(dim=1, keepdim=True).values for s in (in_scores, out_scores))
        return lambda outputs: (outputs - (inside + outside) / 2) * (inside - outside)


class Memoriser:
    """Built to overfit: sure that an output is from the side of its nearest training output."""

    def fit(self, in_scores, out_scores):
        def nearest(known, outputs):
            known = known.sort(dim=1).values
            above = torch.searchsorted(known, outputs.contiguous()).clamp(1, known.shape[1] - 1)
            return torch.minimum(
                *((known.gather(1, at) - outputs).abs() for at in (above - 1, above))
            )

        return lambda outputs: (
            50 * (nearest(out_scores, outputs) - nearest(in_scores, outputs)).sign()
        )
