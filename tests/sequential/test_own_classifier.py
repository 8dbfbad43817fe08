"""A classifier that carries on from its last fit is never judged on pairs that it has learnt."""

import pickle
import threading

import pytest
import torch

import fdp_torch as fdp
from fdp_torch import GaussianDP
from fdp_torch.sequential import inversion
from tests.sequential.trials import Memoriser, Midpoint, shifted, within_level


class Hoarder:
    """Memorises every score that it was ever fitted to."""

    def __init__(self, hoard):
        self.hoard = hoard

    def fit(self, in_scores, out_scores):
        hoard = self.hoard() if callable(self.hoard) else self.hoard
        hoard.append(torch.stack([in_scores, out_scores]))
        return lambda outputs: Memoriser().fit(*torch.cat(hoard, dim=2))(outputs)


def with_global_state():
    hoard = []
    return Hoarder(lambda: hoard)


def with_a_lock():
    classifier = Hoarder([])
    classifier.lock = threading.Lock()
    return classifier


def alone(classifier):
    return fdp.Betting(classifier=classifier, parametric=False)


def streamed(scores, **settings):
    auditor = fdp.Auditor(**settings)
    auditor.update(*scores[:, :30])
    assert auditor.result().epsilon_lower < 1
    auditor.update(*scores[:, 30:])
    return auditor.result()


@pytest.mark.parametrize(
    "audit", [streamed, lambda scores, **settings: fdp.audit(*scores, **settings)]
)
def test_the_bounds_hold_their_level_with_state_that_no_copy_reaches(audit):
    results = [
        audit(shifted(0, 100, seed=seed), claim=GaussianDP(0.05), method=alone(with_global_state()))
        for seed in range(6)
    ]
    assert within_level([result.mu_lower > 0 for result in results], 0.05)
    assert within_level([result.epsilon_lower > 0 for result in results], 0.05)


def test_such_a_classifier_still_finds_a_true_leak():
    result = fdp.audit(*shifted(3, 200), claim=GaussianDP(1), method=alone(with_global_state()))
    assert result.violated
    assert 1 < result.mu_lower < 3


@pytest.mark.parametrize("make", [lambda: Hoarder([]), with_a_lock])
def test_one_object_can_audit_the_same_scores_twice(make):
    method = alone(make())
    first, second = (
        fdp.audit(*shifted(0, 100), claim=GaussianDP(0.05), method=method) for _ in range(2)
    )
    assert not second.violated
    assert first.evidence == second.evidence
    assert not method.classifier.hoard


def test_recorded_answers_give_the_bound_that_new_fits_give():
    method = fdp.Betting(classifier=Midpoint())
    result = fdp.audit(*shifted(1, 400), claim=GaussianDP(0.3), method=method)
    restored = pickle.loads(pickle.dumps(result))
    expected = inversion.mu_lower(result._pairs, method, 0.05)
    assert result.mu_lower == restored.mu_lower == expected > 0.5


def test_a_study_shows_a_classifier_no_score_twice():
    def study(mu, **options):
        inside, outside = shifted(mu, 400)
        return fdp.study(
            in_scores=inside,
            out_scores=outside,
            parameters={"replace": True},
            claim=GaussianDP(0.1),
            method=alone(Memoriser()),
            trials=20,
            **options,
        )

    alike = study(0)
    assert within_level(alike.violated[:, 0], 0.05)
    assert "resampled without replacement" in str(alike)
    assert "in spite of mechanism.replace=true" in str(alike)
    assert study(2).violated.all()
    with pytest.raises(fdp.InputError, match="Only the built-in classifiers"):
        study(0, max_pairs=401)
