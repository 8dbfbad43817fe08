"""Canary records for each task, in the forms that Hugging Face's users keep their data in."""

import copy
import random

import numpy as np
import pytest
import torch
import transformers as hf
from torch import nn

import fdp_torch as fdp
from tests.catalogue.outside import tiny_models as tiny
from tests.catalogue.outside.pretrained import collate
from tests.catalogue.outside.tiny_models import END, MODELS, PAD, START, WORDS


def memorise(model, dataset, steps=40):
    """Train on the model's own loss, with no privacy at all."""
    batch = collate(list(dataset))
    optimizer = torch.optim.Adam([p for p in model.eval().parameters() if p.requires_grad], 0.01)
    for _ in range(steps):
        optimizer.zero_grad()
        model(**batch).loss.backward()
        optimizer.step()


@pytest.mark.parametrize("task", MODELS)
def test_each_task_is_recognised_and_training_without_privacy_is_caught(task, tmp_path):
    model, records = MODELS[task](), tiny.records(task, width=10)
    planted = fdp.plant(records, model=model, canaries=300)
    assert planted.task == task
    planted.save(tmp_path / "planted.npz")
    loaded = fdp.Planted.load(tmp_path / "planted.npz", records)
    assert list(loaded.dataset) == list(planted.dataset)
    memorise(model, planted.dataset)
    assert torch.equal(loaded.scores(model), planted.scores(model))
    report = loaded.audit(model, claim=fdp.GaussianDP(0.8))
    assert [view.sees for view in report.views] == ["outputs", "record_weights"]
    assert report.views[0].result.violated


@pytest.mark.parametrize("width", [None, 10])
@pytest.mark.parametrize("task", MODELS)
def test_canaries_have_the_special_tokens_and_the_padding_of_real_records(task, width):
    records = [
        each | {"token_type_ids": each["attention_mask"]} for each in tiny.records(task, width)
    ]
    canary = fdp.plant(records, task=task, canaries=200).dataset[-1]
    length = sum(canary["attention_mask"])
    tokens, padding = canary["input_ids"][:length], canary["input_ids"][length:]
    assert (tokens[0], tokens[-1]) == (START, END)
    assert not {PAD, START, END} & set(tokens[1:-1])
    assert padding == [PAD] * ((width or length) - length)
    assert canary["token_type_ids"] == [0] * (width or length)
    if task == "seq2seq":
        assert [label for label in canary["labels"] if label != -100][1:] == [END]
    elif task != "classification":
        counted = [at for at, label in enumerate(canary["labels"]) if label != -100]
        assert counted == ([2] if task == "causal_lm" else list(range(1, length - 1)))


def test_shifted_labels_may_end_a_text_before_its_padding():
    rows = [each["input_ids"] for each in tiny.records("causal_lm")]
    pairs = [(row[:-1] + [PAD] * (9 - len(row)), row[1:] + [-100] * (9 - len(row))) for row in rows]
    tokens, labels = fdp.plant(pairs, canaries=200).dataset[-1]
    assert labels == [-100, tokens[2]] + [-100] * 6


def test_an_image_classifier_takes_canaries_of_224_pixels():
    sizes = {"hidden_size": 8, "intermediate_size": 8, "num_attention_heads": 1, "patch_size": 56}
    model = hf.ViTForImageClassification(hf.ViTConfig(num_hidden_layers=1, **sizes))
    records = [{"pixel_values": torch.ones(3, 224, 224), "labels": at % 2} for at in range(4)]
    planted = fdp.plant(records, model=model, canaries=200, kind="orthogonal")
    assert planted.dataset[-1]["pixel_values"].shape == (3, 224, 224)
    assert planted.forecast().records is not None


def test_what_a_few_records_share_is_not_taken_for_special_tokens():
    records = [{"input_ids": [70, 71, 5 + at, 300], "label": at % 2} for at in range(3)] * 50
    inputs = fdp.plant(records, canaries=200).inputs
    assert all(len(column.unique()) > 50 for column in inputs.T)


@pytest.mark.parametrize("wrap", [lambda model: model, tiny.with_lora])
def test_sampled_canaries_follow_the_models_own_distribution(wrap):
    model, records = wrap(tiny.gpt2()).eval(), list(torch.randint(3, WORDS, (30, 4)))
    options = {"canaries": 300, "kind": "sampled", "classes": WORDS}
    planted = fdp.plant(records, model=model, **options)
    with torch.no_grad():
        logs = model(planted.inputs).logits[:, :-1].log_softmax(dim=2)
    surprise = -logs.gather(2, planted.inputs[:, 1:, None]).mean()
    assert abs(surprise + (logs.exp() * logs).sum(dim=2).mean()) < 0.12
    assert surprise < -logs.mean() - 1


class Plain(nn.Module):
    """Hides that a model is Hugging Face's."""

    def __init__(self, inner):
        super().__init__()
        self.inner, self.after = inner, nn.Identity()

    def forward(self, *args, **kwargs):
        return self.inner(*args, **kwargs).logits


@pytest.mark.parametrize("task", ["causal_lm", "seq2seq"])
def test_sampling_with_a_cache_agrees_with_one_pass_a_token(task):
    options = {"canaries": 200, "kind": "sampled", "classes": WORDS, "task": task}
    model, records = MODELS[task](), tiny.records(task, width=10)
    fast, naive = (fdp.plant(records, model=each, **options) for each in (model, Plain(model)))
    assert (fast.labels == naive.labels).all(dim=1).float().mean() > 0.98


def test_the_kind_follows_what_is_trainable():
    records = tiny.records("causal_lm")
    head = tiny.gpt2(spread=0.02).requires_grad_(False)
    head.lm_head.weight = nn.Parameter(head.lm_head.weight.clone())
    assert fdp.plant(records, model=head, canaries=300).kind == "tokens"
    assert fdp.plant(records, model=tiny.with_lora(tiny.gpt2()), canaries=300).kind == "sampled"


def test_plant_and_audit_leave_the_model_and_the_generators_as_they_were(device):
    def state(model):
        modes = [part.training for part in model.modules()]
        hooks = sum(len(part._forward_hooks) for part in model.modules())
        tensors = {name: each.tolist() for name, each in model.state_dict().items()}
        gradients = [each.grad for each in model.parameters()]
        generators = torch.get_rng_state().tolist(), random.getstate(), str(np.random.get_state())
        return modes, hooks, tensors, gradients, generators

    class Noisy(list):
        def __getitem__(self, index):
            return torch.randn(2, 9, 9) + random.random(), index % 3

    layers = nn.Conv2d(2, 4, 3), nn.BatchNorm2d(4), nn.ReLU(inplace=True), nn.Dropout()
    model = nn.Sequential(*layers, nn.Flatten(), nn.Linear(196, 3)).to(device)
    model[3].eval()
    trained = copy.deepcopy(model)
    nn.init.normal_(trained[0].weight)
    before = state(model), state(trained)
    planted = fdp.plant(Noisy(range(30)), model=model, canaries=200)
    assert len(planted.audit(trained).views) == 2
    assert (state(model), state(trained)) == before


def test_no_field_of_a_real_record_reaches_a_canary():
    def record(index):
        own = {"text": f"note {index}", "owner": 7 + index, "weight": 0.3, "side": np.full(2, 9.0)}
        return {"x": torch.randn(300), "y": index % 2, "row": index, "note": None, **own}

    dataset = fdp.plant([record(index) for index in range(20)], canaries=200).dataset
    made_up = {"text": "canary", "owner": 0, "weight": 1.0, "row": 25, "note": None}
    assert {key: dataset[25][key] for key in made_up} == made_up
    assert dataset[25]["side"].tolist() == [0, 0]


@pytest.mark.parametrize("form", [None, "torch", "numpy"])
def test_a_hugging_face_data_set_stays_one(form):
    datasets = pytest.importorskip("datasets")
    rows = [each | {"text": "private"} for each in tiny.records("classification")]
    shown = None if form is None else ["input_ids", "attention_mask", "labels"]
    data = datasets.Dataset.from_list(rows).cast_column("labels", datasets.ClassLabel(3))
    data = data.shuffle(seed=0).with_format(form, shown)
    planted = fdp.plant(data, canaries=200)
    found = planted.dataset
    assert (type(found), found.features, found.format) == (type(data), data.features, data.format)
    plain = found.with_format(None)
    assert plain[:40] == data.with_format(None)[:]
    assert plain[40:]["input_ids"] == planted.inputs[planted.member].tolist()
    assert plain[40:]["labels"] == planted.labels[planted.member].tolist()
    assert "private" not in plain[40:]["text"]


def test_a_data_set_that_is_transformed_on_reading_gets_its_canaries_after_that():
    datasets = pytest.importorskip("datasets")

    def load(rows):
        return {"pixel_values": torch.ones(len(rows["label"]), 3, 9, 9), "label": rows["label"]}

    data = datasets.Dataset.from_dict({"label": [0, 1], "file": ["a", "b"]}).with_transform(load)
    planted = fdp.plant(data, canaries=200)
    assert torch.equal(planted.dataset[-1]["pixel_values"], planted.inputs[planted.member][-1])


TEXTS, X = tiny.records("classification"), torch.zeros(300)


@pytest.mark.parametrize(
    ("records", "options", "words"),
    [
        (tiny.records("seq2seq"), {}, "task='seq2seq'"),
        (tiny.records("token_classification"), {}, "does not tell the task"),
        (TEXTS, {"task": "regression"}, "task must be one of"),
        (TEXTS, {"task": "seq2seq"}, "with another as its labels"),
        (TEXTS, {"model": tiny.gpt2}, "those tokens as its labels"),
        (TEXTS, {"model": tiny.bert, "task": "causal_lm"}, "is a model for 'classification'"),
        (TEXTS, {"model": lambda: tiny.bert("MaskedLM")}, "BertForMaskedLM has no head"),
        (TEXTS, {"model": lambda: tiny.bert("QuestionAnswering")}, "has no head"),
        (TEXTS, {"model": lambda: tiny.bert(problem_type="regression")}, "set up for regression"),
        (TEXTS, {"model": lambda: hf.BertModel(tiny.bert().config)}, "BertModel has no head"),
        (tiny.records("causal_lm"), {"kind": "sampled"}, "needs model="),
        (tiny.records("causal_lm"), {"model": tiny.gpt2, "classes": 900}, "only 400 tokens"),
        ([each | {"ids": each["input_ids"]} for each in TEXTS], {}, "'ids' differs in shape"),
        ([each | {"about": {"age": 1}} for each in TEXTS], {}, "'about' holds a dict"),
        ([{"x": X, "y": 0}, {"x": X}], {}, "records 0 and 1 has 'y'"),
        ([(X, 0), (X, torch.tensor([0, 1]))], {}, r"label of shape \[\] or \[2\]"),
        (TEXTS, {"canaries": 10**14}, "canaries need .* GB"),
        (TEXTS, {"classes": 10**14}, "classes need .* GB"),
        ([(X, 0), (X, 1)], {"scale": 1e300}, "scale must be"),
    ],
)
def test_what_is_unsupported_is_refused_at_plant(records, options, words):
    options = {name: value() if name == "model" else value for name, value in options.items()}
    with pytest.raises(fdp.InputError, match=words):
        fdp.plant(records, **{"canaries": 200} | options)


def test_other_slips_and_absurd_sizes_get_one_message():
    planted = fdp.plant(TEXTS, canaries=200)
    for call, words in (
        (lambda: planted.save(""), "path of a file, not ''"),
        (lambda: fdp.Planted.load(TEXTS, "planted.npz"), "first argument.*not list"),
        (lambda: planted.forecast((1.0, 0.01, 10**12)), "at most 1,000,000,000"),
        (lambda: fdp.audit_trainer(print, canaries=10**14), "canaries need"),
    ):
        with pytest.raises(fdp.InputError, match=words):
            call()
    # The most steps still get a figure. The central limit gives μ = 414.5, and so ε ≈ 87,700.
    longest = fdp.AccountantClaim([(1.0, 0.01, 10**9)])
    assert longest.epsilon_at(1e-5) == pytest.approx(87_700, rel=0.05)
