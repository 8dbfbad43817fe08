"""Canaries with a token of their own, on a language model whose output layer trains."""

import copy

import pytest
import torch
from torch import nn
from torch.nn import functional

import fdp_torch as fdp
from tests.catalogue.outside import models
from tests.catalogue.outside.output_layer import FORMS, Examples, records_of, train

WORDS = 1_100
TEXTS = torch.randint(1, 60, (40, 6), generator=torch.Generator().manual_seed(0))
PLANNED = (1.0, 1.0, 4)


def like_a_pretrained_model():
    """Its hidden states share a large part, as GPT-2's do. So all records move every logit."""
    torch.manual_seed(0)
    model = models.tiny_gpt2(WORDS, width=16).requires_grad_(False)
    model.transformer.ln_f.bias.fill_(2.0)
    model.lm_head.weight = nn.Parameter(model.lm_head.weight.clone())
    return model


def share_of_mu(model, records, sigma=PLANNED[0]):
    planted = fdp.plant(records, model=model, canaries=1_000, kind="tokens")
    head = model.lm_head.weight
    examples = Examples.of(model, planted.dataset)
    train(head, torch.optim.SGD([head], 2e-3), examples, sigma, *PLANNED[1:])
    report = planted.audit(lambda tokens: model(tokens).logits, claim=[PLANNED])
    return report, report.mu_lower / 2, planted.forecast([PLANNED]).records


@pytest.mark.parametrize("form", FORMS)
def test_the_outputs_show_most_of_mu_for_each_form_of_record(form):
    report, share, forecast = share_of_mu(like_a_pretrained_model(), records_of(TEXTS, form))
    assert not report.violated
    assert share > 0.7
    assert share == pytest.approx(forecast, abs=0.15)


def test_a_shared_last_token_does_not_hide_them():
    rows = [each["input_ids"] for each in records_of(TEXTS, "varying_plain")]
    records = [{"input_ids": [*row, 70]} for row in rows]
    assert share_of_mu(like_a_pretrained_model(), records)[1] > 0.7


def test_too_little_noise_is_caught_in_plain_tokens():
    records = records_of(TEXTS, "fixed_plain")
    assert share_of_mu(like_a_pretrained_model(), records, sigma=0.6)[0].violated


def test_a_long_canary_scores_the_same_cut_short_and_from_any_form_of_outputs():
    model = models.tiny_gpt2(WORDS, width=16)
    model.transformer.wpe = nn.Embedding(20, 16)
    records = list(torch.randint(1, 60, (12, 20)))
    planted = fdp.plant(records, canaries=200, classes=WORDS)
    lengths = []
    model.register_forward_pre_hook(lambda _, inputs: lengths.append(inputs[0].shape[1]))
    scores = planted.scores(model)
    assert set(lengths) == {8}

    with torch.no_grad():
        logits = model(planted.inputs).logits
    own = logits[torch.arange(200), :8, planted.labels]
    expected = (own - logits[:, :8].mean(dim=2)).mean(dim=1).double()
    assert torch.allclose(scores, expected - expected.mean(), atol=1e-5)
    assert torch.allclose(planted.scores(logits.softmax(dim=2)), scores, atol=1e-5)
    logits[..., 0] = torch.finfo().min
    assert torch.allclose(planted.scores(logits), scores, atol=1e-3)


@pytest.mark.parametrize("form", FORMS)
def test_the_quick_trainer_clips_as_autograd_would(form):
    model = like_a_pretrained_model()
    dataset = fdp.plant(records_of(TEXTS, form), canaries=200, classes=WORDS).dataset
    expected = 0
    for record in dataset:
        labels = torch.tensor(record.get("labels", record["input_ids"]))
        logits = model(torch.tensor([record["input_ids"]])).logits[0]
        loss = functional.cross_entropy(logits[:-1], labels[1:], reduction="sum")
        (gradient,) = torch.autograd.grad(loss, model.lm_head.weight)
        expected += gradient / gradient.norm().clamp(min=1)
    head = copy.deepcopy(model.lm_head.weight)
    train(head, torch.optim.SGD([head], 1.0), Examples.of(model, dataset), 0.0, 1.0, 1)
    assert torch.allclose(model.lm_head.weight - head, expected, atol=1e-4)
