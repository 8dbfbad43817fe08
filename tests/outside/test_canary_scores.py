"""The scores of canary records: the default, the loss and the user's, with reference models."""

import dataclasses

import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, TensorDataset

import fdp_torch as fdp
from fdp_torch.bounds import most_epsilon_shown
from tests.catalogue.outside import level


def noisy_data(records=400, features=200):
    generator = torch.Generator().manual_seed(0)
    inputs = torch.randn(records, features, generator=generator)
    noise = torch.randn(records, 4, generator=generator)
    return TensorDataset(inputs, (3 * inputs[:, :4] + noise).argmax(dim=1))


def fit(dataset):
    """Ridge regression, with no privacy."""
    inputs, labels = next(iter(DataLoader(dataset, len(dataset))))
    model = nn.Linear(inputs.shape[1], 4, bias=False)
    system = inputs.T @ inputs + 1000 * torch.eye(inputs.shape[1])
    model.weight.data = (
        10 * torch.linalg.solve(system, inputs.T @ functional.one_hot(labels).float()).T
    )
    return model


def separation(scores, member):
    inside, outside = scores[member], scores[~member]
    return float((inside.mean() - outside.mean()) / ((inside.var() + outside.var()) / 2).sqrt())


def confidence(outputs, labels):
    return outputs.softmax(dim=1)[range(len(labels)), labels]


@pytest.fixture(scope="module")
def held_out():
    planted = fdp.plant(noisy_data(), kind="held_out")
    return planted, fit(planted.dataset)


def test_the_loss_and_a_function_give_their_own_numbers(held_out):
    planted, model = held_out
    logits = model(planted.inputs).detach()
    losses = functional.cross_entropy(logits, planted.labels, reduction="none")
    assert torch.allclose(planted.scores(model, score="loss").float(), -losses, atol=1e-5)
    found = planted.scores(model, score=lambda *batch: confidence(*batch).tolist())
    assert torch.allclose(found.float(), confidence(logits, planted.labels), atol=1e-6)


def test_only_a_users_function_may_score_members_lower(held_out):
    planted, model = held_out
    by_loss = planted.audit(model, score="loss", claim=fdp.GaussianDP(0.2))
    reversed_ = planted.audit(
        model, score=lambda *batch: -confidence(*batch), claim=fdp.GaussianDP(0.2)
    )
    for report, is_known in (by_loss, True), (reversed_, False):
        assert report.violated
        assert report.views[0].result.members_score_higher == is_known
        assert report.metrics()["steinke_epsilon"] > 0.5


def test_the_report_names_the_canaries_the_score_and_the_most_they_could_show(held_out):
    planted, model = held_out
    text = " ".join(str(planted.audit(model, score=confidence)).split())
    assert "400 held-out records were scored by your function confidence" in text
    assert f"at most ε = {most_epsilon_shown(400, delta=1e-5):.2f}" in text


@pytest.mark.parametrize("score", [None, "loss", confidence])
def test_reference_models_make_each_score_stronger(held_out, score):
    planted, model = held_out
    plain = separation(planted.scores(model, score=score), planted.member)
    calibrated = planted.scores(model, score=score, train=fit, keep=False)
    assert separation(calibrated, planted.member) > 1.2 * plain


@pytest.mark.parametrize("kind", ["held_out", "random"])
def test_reference_models_know_nothing_of_the_coins_and_are_kept(kind, tmp_path):
    planted = fdp.plant(noisy_data(), kind=kind, canaries=300)
    model = fit(planted.dataset)
    options = {"train": fit, "reference": 2}
    flipped = dataclasses.replace(planted._planting, member=~planted.member)
    scores = fdp.Planted(flipped, planted._data).scores(model, keep=False, **options)
    assert torch.equal(planted.scores(model, keep=tmp_path, **options), scores)
    again = planted.audit(model, keep=tmp_path, **options)
    assert "scores of 2 of the models from train were kept" in again.notes[-1]
    assert torch.equal(again.views[0].result.in_scores.sort()[0], scores[planted.member].sort()[0])
    # Neither another score nor other canaries may find them.
    other = fdp.plant(noisy_data(), kind=kind, canaries=300, seed=1)
    assert "kept" not in other.audit(model, keep=tmp_path, **options).notes[-1]
    assert "kept" not in planted.audit(model, score="loss", keep=tmp_path, **options).notes[-1]


@pytest.mark.parametrize("kind", ["held_out", "random"])
def test_a_reference_model_that_saw_the_members_is_refused(kind):
    planted = fdp.plant(noisy_data(features=600), kind=kind, canaries=400)
    leaky, blind = fit(planted.dataset), nn.Linear(600, 4)
    for options in {"reference": leaky}, {"train": lambda _: leaky, "reference": 2}:
        with pytest.raises(fdp.InputError, match=r"has seen planted\.dataset"):
            planted.audit(blind, keep=False, **options)


def test_a_list_is_several_models_or_one_models_outputs(held_out):
    planted, model = held_out
    other = fit(noisy_data(records=900))
    expected = planted.scores(model, reference=other)
    for same in [other], [other, other], other(planted.inputs).tolist():
        assert torch.allclose(planted.scores(model, reference=same), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"score": "entropy"}, "'loss' or a function"),
        ({"score": functional.cross_entropy}, "reduction='none'"),
        ({"score": lambda outputs, _: outputs[:, 0] / 0}, "finite numbers"),
        ({"score": lambda outputs, _: 0 * outputs[:, 0]}, "same output or score"),
        ({"reference": 4}, "train is not given"),
        ({"reference": nn.Linear(200, 4), "train": fit}, "and not both"),
    ],
)
def test_a_score_that_does_not_fit_gets_one_message(held_out, options, words):
    planted, model = held_out
    with pytest.raises(fdp.InputError, match=words):
        planted.audit(model, **options)


@pytest.mark.parametrize("learnt", ["nothing", "a pattern of classes", "a linear function"])
def test_whitening_takes_out_what_real_records_teach_and_costs_little_without_it(learnt):
    torch.manual_seed(0)
    planted = fdp.plant(TensorDataset(torch.randn(20, 30), torch.arange(20) % 10))
    logits = torch.randn(4000, 10) + functional.one_hot(planted.labels) * planted.member[:, None]
    if learnt == "a pattern of classes":
        logits += 3 * torch.randn(4000, 1) * torch.randn(10)
    if learnt == "a linear function":
        logits += planted.inputs @ torch.randn(30, 10) / 2
    records = dataclasses.replace(planted._planting.records, score="likelihood")
    by_odds = fdp.Planted(dataclasses.replace(planted._planting, records=records))
    found, plain = (separation(each.scores(logits), planted.member) for each in (planted, by_odds))
    assert found > (0.9 if learnt == "nothing" else 1.5) * plain


@pytest.mark.parametrize("kind", level.KINDS)
def test_each_kind_and_score_keeps_a_tight_claim_and_refutes_a_false_one(kind):
    scores = None, "loss", level.confidence
    assert sum(level.one_step(kind, score, run).violated for run, score in enumerate(scores)) <= 1
    assert all(level.one_step(kind, score, 0, claimed=0.3).violated for score in scores)
