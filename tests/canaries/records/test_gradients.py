"""The canaries' gradients: their sketches, their overlap, and the forecast that follows."""

import copy
import dataclasses
import logging

import pytest
import torch
from opacus import GradSampleModule
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

import fdp_torch as fdp
from fdp_torch.canaries.placement import Canaries
from fdp_torch.canaries.records import moves, overlap, sketching
from fdp_torch.canaries.records.canary_records import CanaryRecords
from fdp_torch.canaries.records.gradients import Gradients
from fdp_torch.canaries.records.visibility import crowding
from tests.catalogue.outside import tiny_models as tiny


def one_by_one(model, records):
    """The gradients [n, weights] of the records' mean log-likelihood, by one pass each."""
    rows, weights = [], [each for each in model.eval().parameters() if each.requires_grad]
    for inputs, targets in zip(records.inputs, records.targets, strict=True):
        logits = getattr(output := model(inputs[None]), "logits", output)[0]
        derivatives = torch.autograd.grad(-functional.cross_entropy(logits, targets), weights)
        rows.append(torch.cat([derivative.flatten() for derivative in derivatives]))
    return torch.stack(rows)


def cosines(rows):
    return functional.normalize(rows) @ functional.normalize(rows).T


def test_a_small_models_sketches_are_its_gradients(device):
    torch.manual_seed(0)
    layers = nn.Conv2d(2, 4, 3), nn.GroupNorm(2, 4), nn.ReLU(inplace=True), nn.Flatten()
    model = nn.Sequential(*layers, nn.Linear(36, 2))
    records = CanaryRecords(
        "classification", "random", torch.randn(9, 2, 5, 5), torch.arange(9) % 2
    )
    expected = cosines(one_by_one(model, records))
    found = cosines(Gradients(model.to(device), 0).of_scores(records))
    assert torch.allclose(found, expected, atol=1e-4)


def test_a_language_models_sketches_keep_the_inner_products(monkeypatch):
    # Its output layer is tied to its embedding.
    model, tokens = tiny.gpt2(width=64), torch.randint(20, (12, 5))
    model.transformer.wpe.requires_grad_(False)
    records = CanaryRecords("causal_lm", "sampled", tokens[:, :-1], tokens[:, 1:])
    exact, direct = one_by_one(model, records), Gradients(model, 0).of_scores(records)
    assert torch.allclose(direct.norm(dim=1), exact.norm(dim=1), rtol=0.04)
    assert torch.allclose(cosines(direct), cosines(exact), atol=0.04)
    assert cosines(exact).triu(1).max() > 0.2
    monkeypatch.setattr(sketching, "_FOURIER_COST", 0)
    assert torch.allclose(Gradients(model, 0).of_scores(records), direct, atol=1e-4)


def test_the_crowding_agrees_with_leaving_each_canary_out():
    torch.manual_seed(0)
    units, alone = functional.normalize(torch.randn(30, 20) + 1), []
    for own in range(30):
        others = units[torch.arange(30) != own]
        covariance = torch.eye(20) + 1.5**2 / 4 * others.T @ others
        alone.append((units[own] @ covariance.inverse() @ units[own]).sqrt())
    expected = float(torch.stack(alone).mean()) ** -2 - 1
    assert crowding(units @ units.T) == pytest.approx(expected, rel=1e-3)


def test_the_directional_derivatives_are_the_initial_gradients_times_the_change():
    model, tokens = tiny.with_lora(tiny.gpt2()), torch.randint(20, (6, 5))
    records = CanaryRecords("causal_lm", "sampled", tokens[:, :-1], tokens[:, 1:])
    gradients, initial = one_by_one(model, records), moves.kept_copy(moves.trainable_weights(model))
    change = 0.05 * torch.randn(gradients.shape[1])
    weights = list(moves.trainable_weights(model).values())
    nn.utils.vector_to_parameters(nn.utils.parameters_to_vector(weights) + change, weights)
    found = moves.directional_derivatives(GradSampleModule(model.train()), records, initial)
    assert torch.allclose(found.float(), gradients @ change, atol=2e-4)


def crowded_probe(records=20, features=300, shared=2.0, **options):
    """A linear probe behind a frozen layer that turns all inputs towards a few directions."""
    torch.manual_seed(0)
    frozen = nn.Linear(features, features, bias=False).requires_grad_(False)
    few = torch.randn(features, 12) @ torch.randn(12, features) / features
    frozen.weight.copy_(torch.eye(features) + shared * few * (features / 12) ** 0.5)
    model = nn.Sequential(frozen, nn.Linear(features, 10))
    nn.init.zeros_(model[1].weight)
    data = TensorDataset(torch.randn(records, features), torch.arange(records) % 10)
    return model, fdp.plant(data, model=model, **options)


def one_private_step(model, dataset, mu):
    """A copy of the model after the Gaussian mechanism on all records' unit gradients."""
    inputs, labels = (torch.stack(column) for column in zip(*dataset, strict=True))
    features, model = model[0](inputs), copy.deepcopy(model)
    with torch.no_grad():
        derivatives = functional.one_hot(labels, 10) - model[1](features).softmax(dim=1)
        update = functional.normalize(derivatives).T @ functional.normalize(features)
        model[1].weight += 1e-3 * (update + torch.randn_like(update) / mu)
    return model


@pytest.fixture(scope="module")
def crowded():
    model, planted = crowded_probe(canaries=1000, kind="random")
    return model, planted, one_private_step(model, planted.dataset, 1.5)


def test_both_attackers_keep_a_true_claim_and_refute_a_false_one(crowded):
    _, planted, trained = crowded
    report = planted.audit(trained, claim=fdp.GaussianDP(1.5))
    report.assert_passed()
    assert (report.significance, [v.result.significance for v in report.views]) == (
        0.05,
        [0.025] * 2,
    )
    refuted = planted.audit(trained, claim=fdp.GaussianDP(0.3))
    assert [view.result.violated for view in refuted.views] == [True, True]
    assert [finding.check for finding in refuted.findings] == ["whole_run"]


def test_crowded_canaries_meet_the_forecast(crowded):
    _, planted, trained = crowded
    for view in planted.audit(trained, claim=fdp.GaussianDP(1.5)).views:
        # One shuffle of 500 pairs gives a noisy bound, and the forecast is of its mean.
        sides = view.result.in_scores, view.result.out_scores
        bounds = [fdp.audit(*sides, significance=0.025, seed=seed).mu_lower for seed in range(5)]
        assert sum(bounds) / 5 / 1.5 == pytest.approx(planted.forecast().records, abs=0.1)


# Overlap between groups stays in the scores.
@pytest.mark.parametrize(("group", "gain"), [(2048, 1.5), (400, 1.2)])
def test_taking_the_overlap_out_tells_members_apart_better(group, gain, monkeypatch):
    def separation(scores):
        inside, outside = scores[planted.member], scores[~planted.member]
        return (inside.mean() - outside.mean()) / outside.std()

    monkeypatch.setattr(overlap, "_GROUP", group)
    model, planted = crowded_probe(canaries=800, kind="random")
    # With little noise, it is the other canaries that hide a member.
    trained = one_private_step(model, planted.dataset, 6.0)
    plain = fdp.Planted(dataclasses.replace(planted._planting, overlap=None))
    assert separation(planted.scores(trained)) > gain * separation(plain.scores(trained))


def test_the_scores_do_not_depend_on_the_coins(crowded):
    _, planted, trained = crowded
    flipped = fdp.Planted(dataclasses.replace(planted._planting, member=~planted.member))
    assert torch.equal(flipped.scores(trained), planted.scores(trained))


def test_a_small_head_gets_fewer_canaries_and_a_warning(caplog):
    with caplog.at_level(logging.WARNING, logger="fdp_torch"):
        _, planted = crowded_probe(features=4)
    assert len(planted.member) <= 1000
    assert "far from private" in caplog.text
    assert "audit_weights" in caplog.text


def test_a_low_forecast_does_not_cost_a_classifier_its_canaries():
    torch.manual_seed(0)
    model = nn.Sequential(nn.Dropout(0.99), nn.Linear(500, 4))
    planted = fdp.plant(TensorDataset(torch.randn(20, 500), torch.arange(20) % 4), model=model)
    assert planted.forecast().records < 0.15
    assert (planted.kind, len(planted.member)) == ("orthogonal", 1000)


def test_the_forecast_falls_with_real_records_sampling_dropout_and_no_clipping(crowded, caplog):
    def share(planted, claim=None):
        return planted.forecast(claim).records

    options = {"canaries": 400, "kind": "random", "shared": 0.0}
    model, planted = crowded_probe(**options)
    assert not caplog.text
    assert share(crowded_probe(records=2000, **options)[1]) < share(planted) - 0.2
    # Both have a μ near 1.5, but the sum of steps with little noise hides most of it.
    assert share(planted, (0.6, 0.01, 3000)) < share(planted, (3.0, 0.1, 2000)) - 0.2
    assert planted.forecast(max_grad_norm=100).records < share(planted) / 2
    model.insert(1, nn.Dropout(0.6))
    data = [planted.dataset[index] for index in range(20)]
    assert share(fdp.plant(data, model=model, canaries=400, kind="random")) < share(planted) - 0.2


def test_a_model_that_opacus_has_wrapped_is_not_run_backwards(caplog):
    model = GradSampleModule(nn.Linear(300, 2))
    planted = fdp.plant([(torch.ones(300), 0), (torch.ones(300), 1)], model=model, canaries=200)
    assert planted.forecast().records is None
    assert "after make_private" in caplog.text
    assert all(each.grad_sample is None for each in model.parameters())


def test_weights_that_cannot_be_scored_cost_only_their_own_view(crowded, monkeypatch):
    initial, planted, trained = crowded
    renamed = planted.audit(nn.Sequential(trained), claim=fdp.GaussianDP(1.5))
    assert (len(renamed.views), renamed.whole_run.significance) == (1, 0.05)
    assert "merging an adapter" in renamed.notes[-1]
    unkept = fdp.Planted(dataclasses.replace(planted._planting, initial_weights=None))
    assert "initial model as reference=" in unkept.audit(trained).notes[-1]
    kept, given = planted.audit(trained), unkept.audit(trained, reference=initial)
    assert torch.equal(*(report.views[1].result.in_scores for report in (kept, given)))


@pytest.mark.parametrize("start", [True, "orthogonal"])
def test_a_new_lora_adapter_needs_no_copy_of_its_initial_weights(start):
    model = tiny.with_lora(tiny.gpt2(width=64), init_lora_weights=start)
    weights = list(moves.trainable_weights(model).values())
    canaries = Canaries([each.numel() for each in weights], 1500, seed=0)
    fall = torch.randn(sum(canaries.sizes))
    fall[canaries.coordinates[canaries.member]] += 1.5
    nn.utils.vector_to_parameters(nn.utils.parameters_to_vector(weights) - fall / 1e3, weights)
    if start is True:
        assert 1.15 < fdp.audit_weights(canaries, final=model).mu_lower < 1.5
    else:
        with pytest.raises(fdp.InputError, match="0 lie there"):
            fdp.audit_weights(canaries, final=model)
    with pytest.raises(fdp.InputError, match="final is missing"):
        fdp.audit_weights(canaries, model)
