"""Audits of a trained model, from its outputs and from its final weights."""

import copy
import json

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import TensorDataset

import fdp_torch as fdp
from fdp_torch.canaries.placement import Canaries
from tests.catalogue.outside import level, models
from tests.catalogue.outside.trainers import Recipe

FULL_BATCHES = Recipe(sigma=4 / 3, batches=1, epochs=4)


@pytest.fixture(scope="module")
def trained():
    """Canaries, the initial and the trained model, and an accountant that promises μ = 1.5."""
    torch.manual_seed(0)
    inputs, model = torch.randn(200, 1024), models.mlp(1024)
    initial, data = copy.deepcopy(model), TensorDataset(inputs, inputs[:, :10].argmax(dim=1))
    planted = fdp.plant(data, canaries=1200, model=model)
    accountant = models.train_classifier(model, planted.dataset, FULL_BATCHES)
    plain = models.mlp(1024)
    plain.load_state_dict(model.state_dict())
    return planted, initial, plain, accountant


def test_a_true_claim_stands_and_a_false_one_falls(trained, device):
    planted, _, model, accountant = trained
    model = copy.deepcopy(model).to(device)
    report = planted.audit(model, claim=accountant)
    report.assert_passed()
    assert 0.6 < report.whole_run.tightness < 1
    assert model.training
    assert planted.audit(model, claim=fdp.GaussianDP(0.7)).violated


def test_every_form_of_model_gives_the_same_scores(trained):
    planted, _, model, _ = trained
    with torch.no_grad():
        logits = model(planted.inputs)
    for other in (
        nn.Sequential(model, nn.Dropout()),
        lambda inputs: model(inputs).softmax(dim=1).numpy(),
        lambda inputs: {"logits": model(inputs).log_softmax(dim=1)},
        logits.numpy(),
        logits.tolist(),
    ):
        assert torch.allclose(planted.scores(other), planted.scores(model), atol=1e-4)


def test_one_logit_or_one_probability_stands_for_two_classes():
    planted = fdp.plant(TensorDataset(torch.randn(9, 400), torch.arange(9) % 2), canaries=200)
    logit = torch.randn(200, 1, dtype=torch.float64)
    expected = planted.scores(functional.pad(logit, (1, 0)))
    assert torch.allclose(planted.scores(logit), expected)
    assert torch.allclose(planted.scores(logit.sigmoid()[:, 0]), expected)


def test_a_reference_model_calibrates_as_the_initial_one_does(trained):
    planted, initial, model, _ = trained
    records = [planted.dataset[index] for index in range(200)]
    bare, known = (fdp.plant(records, canaries=1200, model=m) for m in (None, initial.forward))
    assert torch.allclose(bare.scores(model, reference=initial), known.scores(model))
    assert bare.audit(model).mu_lower < planted.audit(model).mu_lower / 2


def test_canaries_that_were_never_trained_on_are_inconclusive(trained):
    planted, _, model, accountant = trained
    report = fdp.plant(planted.dataset, canaries=600, seed=1).audit(model, claim=accountant)
    assert (report.mu_lower, report.inconclusive) == (0, True)
    assert "no trace in the outputs" in str(report)


def test_a_language_model_gives_its_canaries_away():
    pytest.importorskip("transformers")
    torch.manual_seed(0)
    model, text = models.tiny_gpt2(500, width=16), list(torch.randint(50, (50, 8)))
    planted = fdp.plant(text, canaries=400, classes=500, model=model)
    models.train_language_model(model, planted.dataset, Recipe(0.5, 1, 4, "Adam"))
    assert planted.audit(model, claim=fdp.GaussianDP(1.0)).violated


@pytest.mark.parametrize(
    ("model", "words"),
    [
        (nn.Linear(5, 10), r"failed on canaries of shape \[256, 1024\]"),
        (nn.Linear(1024, 3), "room for the label 9"),
        (lambda inputs: torch.zeros(len(inputs), 10), "the same output"),
        (lambda inputs: inputs[:, :10] / 0, "not finite"),
        (lambda inputs: inputs[:, :10].argmax(dim=1), "not the predicted classes"),
        (lambda inputs: inputs[:, :10].argmax(dim=1).numpy(), "not the predicted classes"),
        (lambda inputs: None, "not NoneType"),
        (np.zeros((5, 10)), r"\[5, 10\] for 1,200 canaries"),
        ({"weight": torch.zeros(1)}, "load saved weights into a module"),
    ],
)
def test_a_model_that_does_not_fit_gets_one_message(trained, model, words):
    with pytest.raises(fdp.InputError, match=words):
        trained[0].audit(model)


def test_saved_canaries_give_the_same_audit_and_know_the_untrained_model(trained, tmp_path):
    planted, initial, model, _ = trained
    planted.save(path := tmp_path / "new folder" / "canaries")
    loaded = fdp.Planted.load(str(path))
    assert torch.equal(loaded.scores(model), planted.scores(model))
    with pytest.raises(fdp.InputError, match="never moved"):
        loaded.audit(initial)
    with pytest.raises(fdp.InputError, match="loaded alone"):
        _ = loaded.dataset
    with pytest.raises(fdp.InputError, match="that they were planted in"):
        fdp.Planted.load(path, [(torch.zeros(3), 0)])


def test_a_file_that_is_not_whole_is_refused(trained, tmp_path):
    trained[0].save(path := tmp_path / "planted.npz")
    whole, arrays = path.read_bytes(), dict(np.load(path))
    newer = {"about": json.dumps({"format_version": 4})}
    for change, words in (newer, "upgrade"), ({"member": arrays["member"][1:]}, "damaged"):
        np.savez(path, **arrays | change)
        with pytest.raises(fdp.InputError, match=words):
            fdp.Planted.load(path)
    for content in b"", whole[:-100], whole[:5000] + b"!!" + whole[5002:]:
        path.write_bytes(content)
        with pytest.raises(fdp.InputError, match="damaged"):
            fdp.Planted.load(path)
    with pytest.raises(fdp.InputError, match="cannot read"):
        fdp.Planted.load(tmp_path / "missing.npz")


@pytest.mark.parametrize("audits", [level.records, level.weights])
@pytest.mark.slow
def test_correct_runs_and_unseen_canaries_raise_few_alarms(audits):
    assert max(level.count(audits, 8).values()) <= 1


def test_gradient_canaries_show_in_the_final_weights_of_a_watched_run():
    torch.manual_seed(0)
    report, _ = level.weights(FULL_BATCHES, 0)
    report.assert_passed()
    assert report.whole_run.tightness > 0.6


def test_tensors_with_other_learning_rates_are_put_on_one_scale(device):
    torch.manual_seed(0)
    canaries, fall = Canaries([3000, 3000, 10], 3000, seed=0), torch.randn(6010)
    fall[canaries.coordinates[canaries.member]] += 1.5
    initial = torch.randn(6010).to(device).split(canaries.sizes)
    parts = zip(initial, (100, 0.01, 1), fall.to(device).split(canaries.sizes), strict=True)
    final = {str(rate): before - rate * part for before, rate, part in parts}
    assert 1.3 < fdp.audit_weights(canaries, initial, final).mu_lower < 1.5
    assert fdp.audit_weights(canaries, initial, final, claim=fdp.GaussianDP(1.2)).violated


@pytest.mark.parametrize(
    ("final", "words"),
    [
        (None, "never moved"),
        (nn.Linear(40, 20), "2 tensors of 420 weights, and the final weights are 2 tensors of 820"),
        ([torch.zeros(20), torch.zeros(20, 20)], "another order"),
        ([torch.full((400,), torch.nan), torch.zeros(20)], "not finite"),
        ("model.pt", "must be a module"),
    ],
)
def test_weights_that_do_not_fit_get_one_message(final, words):
    initial = nn.Linear(20, 20)
    with pytest.raises(fdp.InputError, match=words):
        fdp.audit_weights(Canaries([400, 20], 300, seed=0), initial, final or initial)
