"""Making canary records, and fitting them to the user's data."""

import collections
import pickle

import numpy as np
import pytest
import scipy.fft
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import ChainDataset, DataLoader, TensorDataset

import fdp_torch as fdp
from fdp_torch.canaries.records.optimised import overlap

Pair = collections.namedtuple("Pair", "x y")
IMAGES = torch.randn(300, 3, 12, 12, generator=torch.Generator().manual_seed(0)) * 3
LABELS = torch.arange(300) % 4
TOKENS = torch.randint(500, (300, 7), generator=torch.Generator().manual_seed(0))
DATA = TensorDataset(IMAGES, LABELS)

FORMS = {
    "tensors": lambda i: DATA[i],
    "int label": lambda i: (IMAGES[i].double(), int(LABELS[i])),
    "numpy": lambda i: [IMAGES[i].numpy(), LABELS.numpy().astype(np.int32)[i]],
    "named": lambda i: Pair(IMAGES[i].bfloat16(), (LABELS[i, None] % 2).float()),
    "with index": lambda i: (IMAGES[i], LABELS[i], i),
    "raw pixels": lambda i: (IMAGES[i].abs().byte(), LABELS[i]),
    "dict": lambda i: {"pixel_values": IMAGES[i], "label": int(LABELS[i])},
    "text with a class": lambda i: {"input_ids": TOKENS[i].tolist(), "labels": int(LABELS[i])},
    "bare tokens": lambda i: TOKENS[i],
    "listed tokens": lambda i: TOKENS[i].tolist(),
    "tokens in a tuple": lambda i: (TOKENS[i],),
}


def form(value):
    if isinstance(value, dict):
        return {key: form(part) for key, part in value.items()}
    if isinstance(value, list | tuple):
        return type(value), [form(part) for part in value]
    return type(value), getattr(value, "dtype", None), getattr(value, "shape", None)


@pytest.mark.parametrize("name", FORMS)
def test_canaries_have_the_form_of_the_users_records(name, tmp_path):
    records = [FORMS[name](index) for index in range(300)]
    planted = fdp.plant(records, canaries=200)
    planted.save(tmp_path / "planted.npz")
    for dataset in planted.dataset, fdp.Planted.load(tmp_path / "planted.npz", records).dataset:
        assert len(list(dataset)) == 300 + planted.member.sum()
        assert dataset[7] is records[7]
        assert form(dataset[-1]) == form(records[0])
        assert str(dataset[-1]) == str(pickle.loads(pickle.dumps(planted.dataset))[-1])
    next(iter(DataLoader(planted.dataset, batch_size=500)))


def test_exactly_the_members_are_planted_and_a_seed_fixes_them():
    planted, again, other = (fdp.plant(DATA, canaries=400, seed=seed) for seed in (0, 0, 1))
    inputs, labels = next(iter(DataLoader(planted.dataset, batch_size=1000)))
    assert torch.equal(inputs[300:], again.inputs[again.member])
    assert torch.equal(labels[300:], again.labels[again.member])
    assert 160 < planted.member.sum() < 240
    assert 160 < (planted.member == other.member).sum() < 240


@pytest.mark.parametrize("shifted", [False, True])
def test_text_canaries_get_targets_of_the_users_kind(shifted):
    mask = torch.tensor([1, 1, 1, 1, 0, 0])
    records = [
        {"input_ids": row[:-1], "attention_mask": mask, "labels": row[1:] if shifted else row[:-1]}
        for row in TOKENS
    ]
    planted = fdp.plant(records, canaries=200, classes=1000)
    canary, own = planted.dataset[-1], int(planted.labels[planted.member][-1])
    assert planted.labels.tolist() == list(range(800, 1000))
    assert canary["input_ids"].tolist() == [799] + [own] * 5
    assert canary["labels"].tolist() == [own if shifted else 799] + [own] * 5
    assert canary["attention_mask"].all()


def test_orthogonal_canaries_keep_clear_of_each_other_and_of_low_frequencies():
    inputs = fdp.plant(DATA, canaries=200).inputs
    # The data's root mean square of 3 is rounded up to 4.
    products = inputs.flatten(1) @ inputs.flatten(1).T / (16 * 432)
    assert torch.allclose(products, torch.eye(200), atol=1e-4)
    assert np.abs(scipy.fft.dctn(inputs.numpy(), axes=(2, 3))[:, :, :6, :6]).max() < 1e-3
    crowded = fdp.plant(DATA, canaries=800, scale=1)
    assert (crowded.kind, fdp.plant(DATA, canaries=900).kind) == ("orthogonal", "random")
    assert torch.equal(crowded.inputs[:400], -crowded.inputs[400:])


def test_mislabelled_canaries_are_real_inputs_with_another_label():
    planted = fdp.plant(TensorDataset(IMAGES, 2 * LABELS), canaries=250, kind="mislabelled")
    source = torch.cdist(planted.inputs.flatten(1), IMAGES.flatten(1)).argmin(dim=1)
    assert torch.equal(planted.inputs, IMAGES[source])
    assert len(source.unique()) == 250
    assert (planted.labels != 2 * LABELS[source]).all()
    assert planted.labels.unique().tolist() == [0, 2, 4, 6]


def small_network():
    torch.manual_seed(0)
    layers = nn.Conv2d(3, 16, 3, 3), nn.ReLU(), nn.Dropout(), nn.Flatten(), nn.Linear(256, 4)
    return nn.Sequential(*layers)


def test_the_overlap_agrees_with_one_backward_pass_a_record():
    model, gradients = small_network().eval(), []
    for image, label in zip(IMAGES[:6], LABELS, strict=False):
        loss = functional.cross_entropy(model(image[None]), label[None])
        gradients.append(
            torch.cat([g.flatten() for g in torch.autograd.grad(loss, model.parameters())])
        )
    cosines = [
        torch.cosine_similarity(gradients[i], gradients[j], 0) for i in range(6) for j in range(i)
    ]
    expected = torch.stack(cosines).square().mean().item()
    assert overlap(model, IMAGES[:6], LABELS[:6]).item() == pytest.approx(expected, rel=1e-4)


def test_optimised_canaries_overlap_less_and_leave_the_model_as_it_was(device):
    model = small_network().to(device)
    tuned, plain = (
        fdp.plant(DATA, canaries=200, kind=kind, model=model) for kind in ("optimised", "random")
    )
    assert model.training
    assert all(parameter.grad is None for parameter in model.parameters())
    less, more = (overlap(small_network().eval(), p.inputs, p.labels) for p in (tuned, plain))
    assert less < 0.8 * more


@pytest.mark.parametrize(
    ("dataset", "options", "words"),
    [
        ([], {}, "is empty"),
        (ChainDataset([]), {}, "records by index"),
        (DataLoader(DATA), {}, "DataLoader does not"),
        ([("some text", 1)], {}, "must be numbers, not str"),
        ([{"text": 1, "label": 1}], {}, "has the keys text, label"),
        (TensorDataset(IMAGES), {}, "no label"),
        (TensorDataset(IMAGES, functional.one_hot(LABELS)), {}, r"label of shape \[4\]"),
        (TensorDataset(IMAGES, LABELS / 3), {}, "class numbers"),
        (TensorDataset(IMAGES, 0 * LABELS), {}, "all have one label"),
        ([(IMAGES[0], 0), (IMAGES[1, :, :5], 1)], {}, r"shapes \[3, 12, 12\] and \[3, 5, 12\]"),
        (DATA, {"classes": 3}, "a label beyond those"),
        (DATA, {"canaries": 10}, "200 or more"),
        (DATA, {"kind": "best"}, "kind must be one of"),
        (DATA, {"kind": "tokens"}, "does not suit"),
        (DATA, {"kind": "optimised"}, "needs model="),
        (DATA, {"kind": "optimised", "model": nn.Linear(5, 4)}, "failed on canaries of shape"),
        (DATA, {"kind": "orthogonal", "canaries": 900}, "room for 864"),
        (DATA, {"kind": "mislabelled", "canaries": 301}, "has 300"),
        (list(TOKENS), {"canaries": 600}, "500 tokens"),
    ],
)
def test_data_that_does_not_fit_gets_one_message(dataset, options, words):
    with pytest.raises(fdp.InputError, match=words):
        fdp.plant(dataset, **{"canaries": 200} | options)
