import numpy as np
import pytest

from fdp_torch.bounds import attack_metrics
from fdp_torch.outside.membership.features import describe, standardised
from fdp_torch.outside.membership.probe import _RIDGE, _SHARPNESS, Probe
from fdp_torch.outside.membership.rmia import as_log_ranks, rmia_scores


def models_on(seen, random):
    """Log-probabilities [models, records]: a record is easy or hard, and easy once it is seen."""
    ease = 2 * random.normal(size=seen.shape[1])
    logits = np.where(seen, 4 + 0.3 * ease, ease) + 0.5 * random.normal(size=seen.shape)
    return -np.logaddexp(0, -logits)


def found(scores, member):
    return attack_metrics(scores[member], scores[~member], seed=0).tpr_at_fpr[0.01]


def test_with_references_that_saw_half_it_is_the_ratio_of_the_paper():
    random = np.random.default_rng(0)
    own = np.log(random.uniform(size=300))
    references = own / 2 + np.log(random.uniform(0.9, 1, size=(4, 300)))
    ratio = np.exp(own) / np.exp(references).mean(axis=0)
    assert rmia_scores(own, references, 0.5) == pytest.approx(np.log(ratio))


@pytest.mark.parametrize("share", [0.2, 0.5, 0.8])
def test_references_that_saw_no_record_are_made_up_for(share):
    random = np.random.default_rng(0)
    seen = np.zeros((5, 4000), bool)
    seen[0] = random.random(4000) < share
    own, *references = models_on(seen, random)
    plain = own - np.log(np.exp(references).mean(axis=0))
    ours = rmia_scores(own, np.array(references), share)
    assert found(ours, seen[0]) > 0.1 + max(found(plain, seen[0]), found(own, seen[0]))


def test_references_that_predict_nothing_do_no_harm():
    random = np.random.default_rng(0)
    member = random.random(4000) < 0.5
    own = -1 + 0.01 * (random.normal(size=4000) + 2 * member)
    useless = np.log(random.uniform(size=(2, 4000)))
    assert found(rmia_scores(own, useless, 0.5), member) > 0.9 * found(own, member)


def test_missing_outputs_give_finite_scores_and_the_models_own_the_lowest():
    own, *references = models_on(np.eye(3, 100, dtype=bool), np.random.default_rng(0))
    references = np.array(references)
    own[0] = references[0, 1] = references[:, 2] = np.nan
    scores = rmia_scores(own, references, 0.5)
    assert np.isfinite(scores).all()
    assert scores.argmin() == 0


def test_ranks_depend_on_no_unit():
    scores = np.random.default_rng(0).normal(size=(3, 50))
    scores[1, 1] = np.nan
    np.testing.assert_array_equal(as_log_ranks(scores), as_log_ranks(1e6 * scores - 5))
    assert np.isnan(as_log_ranks(scores)).sum() == 1


def test_the_probe_agrees_with_a_fit_that_leaves_the_record_out():
    random = np.random.default_rng(0)
    features = random.normal(size=(40, 5)).astype(np.float32)
    labels = random.integers(3, size=40)
    design = np.c_[standardised(features), np.ones(40)]
    ours = Probe(features, labels).held_out(np.arange(30))
    for record in 0, 29, 35:
        rows = np.setdiff1d(np.arange(30), record)
        gram = design[rows].T @ design[rows] + _RIDGE * 6 * np.eye(6)
        weights = np.linalg.solve(gram, design[rows].T @ np.eye(3)[labels[rows]])
        odds = np.exp(_SHARPNESS * design[record] @ weights)
        assert ours[record] == pytest.approx(np.log(odds[labels[record]] / odds.sum()), abs=1e-5)


def test_a_records_features_do_not_depend_on_those_read_with_it():
    random = np.random.default_rng(0)
    contents = [[random.normal(size=size), "some words"] for size in (300, 7, 300, 0)]
    contents += [[np.array([np.nan, np.inf, 1e300])], [np.array([3, 4, 4])], []]
    together = describe(contents)
    assert np.isfinite(together.sketch).all()
    for row, content in enumerate(contents):
        alone = describe([content])
        np.testing.assert_array_equal(alone.sketch[0], together.sketch[row])
        np.testing.assert_array_equal(alone.summaries[0], together.summaries[row])
