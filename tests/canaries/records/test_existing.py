"""Canaries that are not made up: held-out records, mislabelled copies and the user's own."""

import pickle

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional
from torch.utils.data import DataLoader, Subset, TensorDataset

import fdp_torch as fdp
from tests.canaries.records.test_records import DATA, FORMS, IMAGES, LABELS, form
from tests.catalogue.outside import tiny_models as tiny
from tests.catalogue.outside.pretrained import collate

OTHERS = TensorDataset(-IMAGES[:200], LABELS[:200])


def planted_of(kind, data=DATA, **options):
    return fdp.plant(data, canaries=OTHERS if kind == "own" else 200, kind=kind, **options)


def loaded_of(kind, path, data=DATA):
    return fdp.Planted.load(path, data, canaries=OTHERS if kind == "own" else None)


@pytest.mark.parametrize("name", FORMS)
def test_own_canaries_of_each_form_are_planted_as_they_are(name, tmp_path):
    records = [FORMS[name](index) for index in range(300)]
    data, mine = records[:100], records[100:]
    planted = fdp.plant(data, canaries=mine)
    planted.save(tmp_path / "planted.npz")
    members = [record for record, is_in in zip(mine, planted.member, strict=True) if is_in]
    loaded = fdp.Planted.load(tmp_path / "planted.npz", data, canaries=mine)
    for dataset in pickle.loads(pickle.dumps(planted.dataset)), loaded.dataset:
        assert len(dataset) == 100 + len(members)
        assert form(dataset[-1]) == form(data[0])
        assert [str(dataset[at]) for at in (100, -1)] == [str(members[at]) for at in (0, -1)]


@pytest.mark.parametrize("given", ["int label", "numpy", "dict"])
@pytest.mark.parametrize("wanted", ["tensors", "with index", "dict"])
def test_own_canaries_take_the_types_of_the_data_set(given, wanted):
    data = [FORMS[wanted](index) for index in range(100)]
    planted = fdp.plant(data, canaries=[FORMS[given](index) for index in range(100, 300)])
    assert form(planted.dataset[-1]) == form(data[0])
    assert torch.equal(planted.inputs, IMAGES[100:])
    batch = next(iter(DataLoader(planted.dataset, batch_size=500)))
    inputs, labels = list(batch.values() if wanted == "dict" else batch)[:2]
    assert torch.equal(inputs[100:], IMAGES[100:][planted.member])
    assert torch.equal(labels[100:], LABELS[100:][planted.member])


def test_held_out_records_are_in_the_data_exactly_if_they_are_members():
    planted = planted_of("held_out")
    assert len(planted.indices.unique()) == 200
    assert torch.equal(planted.inputs, IMAGES[planted.indices])
    assert torch.equal(planted.labels, LABELS[planted.indices])
    kept = sorted(set(range(300)) - set(planted.indices[~planted.member].tolist()))
    assert torch.equal(next(iter(DataLoader(planted.dataset, batch_size=500)))[0], IMAGES[kept])
    assert len(fdp.plant(DATA, kind="held_out").member) == 300


def test_a_hugging_face_data_set_stays_one():
    datasets = pytest.importorskip("datasets")
    rows = [{"input_ids": [5 + at] * (2 + at % 3), "label": at % 2} for at in range(420)]
    data, mine = datasets.Dataset.from_list(rows[:220]), datasets.Dataset.from_list(rows[220:])
    held = fdp.plant(data, kind="held_out", canaries=200)
    left_out = held.indices[~held.member].tolist()
    assert held.dataset.to_list() == [row for at, row in enumerate(data) if at not in left_out]
    own = fdp.plant(data, canaries=mine)
    assert own.dataset.to_list()[220:] == mine.select(own.member.nonzero()[:, 0]).to_list()


@pytest.mark.parametrize("width", [None, 10])
@pytest.mark.parametrize("task", tiny.MODELS)
def test_the_loss_of_held_out_texts_is_the_models_own(task, width):
    model, records = tiny.MODELS[task]().eval(), tiny.records(task, width) * 6
    planted = fdp.plant(records, kind="held_out", canaries=200, task=task)
    with torch.no_grad():
        losses = [model(**collate([records[index]])).loss for index in planted.indices[:12]]
    found = planted.scores(model, score="loss")
    assert torch.allclose(found[:12].float(), -torch.stack(losses), atol=1e-4)


@pytest.mark.parametrize("kind", ["held_out", "mislabelled", "own"])
def test_pairs_of_texts_are_scored_with_their_token_types(kind):
    class Pairs(nn.Module):
        def forward(self, input_ids, token_type_ids=None):
            second = input_ids if token_type_ids is None else input_ids * token_type_ids
            return second.sum(dim=1, keepdim=True) * torch.tensor([0.0, 0.01])

    def pair(at):
        length = 4 if kind == "mislabelled" else 3 + at % 2
        mask = [1] * length + [0] * (5 - length)
        tokens = [(at + place + 1) * is_in for place, is_in in enumerate(mask)]
        types = [0, 0, *mask[2:]]
        return {
            "input_ids": tokens,
            "attention_mask": mask,
            "token_type_ids": types,
            "label": at % 2,
        }

    records = [pair(at) for at in range(200)]
    own = [pair(at) for at in range(200)] if kind == "own" else 200
    planted = fdp.plant(records, canaries=own, kind=kind)
    order = range(200) if kind == "own" else planted.indices
    expected = [sum(records[at]["input_ids"][2:]) / 100 for at in order]
    found = planted.scores(Pairs(), score=lambda logits, _: logits[:, 1])
    assert found.tolist() == pytest.approx(expected)
    assert len(planted.scores(lambda tokens: Pairs()(tokens))) == 200


def test_own_tokens_that_the_model_lacks_never_reach_it():
    records = tiny.records("causal_lm")
    own = [{"input_ids": [5, 10**6], "attention_mask": [1, 1], "labels": [5, 5]}] * 200
    with pytest.raises(fdp.InputError, match="a canary has one beyond those"):
        fdp.plant(records, canaries=own, model=tiny.gpt2())


def test_no_message_quotes_what_a_model_says_of_real_records():
    def model(inputs):
        raise ValueError("Ann")

    with pytest.raises(fdp.InputError, match=r"\(ValueError\)"):
        planted_of("held_out").audit(model)
    with pytest.raises(fdp.InputError, match="ValueError: Ann"):
        planted_of("random").audit(model)


def test_outputs_on_padded_texts_give_the_scores_of_the_model_and_both_attackers_run():
    records = tiny.records("causal_lm") * 6 + [
        {"input_ids": [7], "attention_mask": [1], "labels": [7]}
    ]
    planted = fdp.plant(records, kind="held_out", model=tiny.gpt2(spread=0.02))
    assert len(planted.member) == len(records) - 1
    model = tiny.gpt2().eval()
    with torch.no_grad():
        logits = model(planted.inputs).logits
    assert torch.allclose(planted.scores(logits), planted.scores(model), atol=1e-3)
    assert len(planted.audit(model).views) == 2


@pytest.mark.parametrize("kind", ["held_out", "mislabelled", "own"])
def test_a_file_holds_no_record_and_loads_with_them(kind, tmp_path, device):
    torch.manual_seed(0)
    initial, trained = (nn.Sequential(nn.Flatten(), nn.Linear(432, 4)).to(device) for _ in "ab")
    planted = planted_of(kind, model=initial)
    planted.save(path := tmp_path / "planted.npz")
    with np.load(path) as file:
        per_canary = {name for name in file.files if file[name].shape[:1] == (200,)}
    assert per_canary - {"label_shifts"} == {"member", "indices", "initial_margins"}
    loaded = loaded_of(kind, path)
    assert torch.equal(loaded.labels, planted.labels)
    assert torch.equal(loaded.dataset[-1][0], planted.dataset[-1][0])
    for first, second in zip(
        *(each.audit(trained).views for each in (planted, loaded)), strict=True
    ):
        assert torch.equal(first.result.in_scores, second.result.in_scores)
    with pytest.raises(fdp.InputError, match=r"use Planted.load\(path, dataset"):
        fdp.Planted.load(path)


def test_weights_that_were_too_many_to_keep_come_from_the_reference(monkeypatch):
    monkeypatch.setattr("fdp_torch.canaries.records.moves.MOST_KEPT", 0)
    initial, trained = (nn.Sequential(nn.Flatten(), nn.Linear(432, 4)) for _ in "ab")
    planted = planted_of("held_out", model=initial)
    assert "too many to keep" in planted.audit(trained).details()
    assert len(planted.audit(trained, reference=initial).views) == 2


def test_the_stored_shifts_do_not_tell_one_of_two_labels(tmp_path):
    planted_of("mislabelled", TensorDataset(IMAGES, LABELS % 2)).save(tmp_path / "planted.npz")
    with np.load(tmp_path / "planted.npz") as file:
        assert set(file["label_shifts"]) == {1}


@pytest.mark.parametrize("kind", ["held_out", "mislabelled"])
def test_other_data_is_refused_and_other_rounding_is_not(kind, tmp_path):
    planted = planted_of(kind)
    planted.save(path := tmp_path / "planted.npz")
    loaded_of(kind, path, TensorDataset(IMAGES * (1 + 1e-5 * torch.randn_like(IMAGES)), LABELS))
    images, labels = IMAGES.clone(), LABELS.clone()
    images[planted.indices[7]] *= -1
    labels[planted.indices[7]] += 1
    for other in (images, LABELS), (IMAGES, labels), (IMAGES.flip(0), LABELS.flip(0)):
        with pytest.raises(fdp.InputError, match="not the records that were planted"):
            loaded_of(kind, path, TensorDataset(*other))
    with pytest.raises(fdp.InputError, match="were 300 records, and now 299"):
        loaded_of(kind, path, Subset(DATA, range(299)))


@pytest.mark.parametrize("draw", [torch.rand, np.random.default_rng().random])
def test_a_data_set_with_random_transforms_is_known_again(draw, tmp_path):
    class Augmented(list):
        def __getitem__(self, index):
            return IMAGES[index] + float(draw(1)[0]), LABELS[index]

    data, before = Augmented(range(300)), torch.get_rng_state()
    planted = planted_of("held_out", data)
    planted.save(tmp_path / "planted.npz")
    loaded = loaded_of("held_out", tmp_path / "planted.npz", data)
    assert torch.equal(loaded.inputs, planted.inputs) == (draw is torch.rand)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.parametrize("change", [{"indices": np.full(200, 300)}, {"indices": np.zeros(200)}, {}])
def test_a_file_with_impossible_indices_or_none_is_damaged(change, tmp_path):
    planted_of("held_out").save(path := tmp_path / "planted.npz")
    arrays = {name: each for name, each in np.load(path).items() if name != "indices"}
    np.savez(path, **arrays | change)
    with pytest.raises(fdp.InputError, match="damaged"):
        fdp.Planted.load(path, DATA)


TEXTS = [{"input_ids": [at, 3, 4], "label": at % 2} for at in range(200)]


@pytest.mark.parametrize(
    ("data", "options", "words"),
    [
        (DATA, {"canaries": (IMAGES, LABELS)}, "as TensorDataset"),
        (DATA, {"canaries": DataLoader(OTHERS)}, "by index, not DataLoader"),
        (DATA, {"canaries": Subset(DATA, range(200))}, "use kind='held_out'"),
        (DATA, {"canaries": OTHERS, "kind": "random"}, "and not both"),
        (DATA, {"canaries": OTHERS, "scale": 2}, "have their own"),
        (DATA, {"kind": "own"}, "kind must be one of"),
        (DATA, {"canaries": IMAGES}, "record 0 of canaries .* no label"),
        (DATA, {"canaries": TensorDataset(IMAGES[:, 0], LABELS)}, r"\[12, 12\], and not \[3, 12"),
        (DATA, {"canaries": TensorDataset(IMAGES.byte(), LABELS)}, "uint8, and not torch.float32"),
        (DATA, {"canaries": TensorDataset(IMAGES, LABELS / 3)}, "record 1 .* no class numbers"),
        (DATA, {"canaries": TensorDataset(IMAGES, functional.one_hot(LABELS))}, "not one class"),
        (DATA, {"canaries": TensorDataset(IMAGES, LABELS, LABELS)}, "has the fields"),
        (TEXTS, {"canaries": [{"input_ids": [1], "label": 0}] * 200}, "1 tokens, .* all have 3"),
        (DATA, {"canaries": TensorDataset(IMAGES, LABELS + 1), "classes": 4}, "are 4 classes"),
        (DATA, {"kind": "held_out", "canaries": 301}, "has 300"),
    ],
)
def test_canaries_that_do_not_fit_get_one_message(data, options, words):
    with pytest.raises(fdp.InputError, match=words):
        fdp.plant(data, **options)


@pytest.mark.parametrize("name", ["inputs", "labels", "member", "kind", "dataset", "canaries"])
def test_an_assignment_that_would_do_nothing_is_refused(name):
    with pytest.raises(AttributeError, match="canaries=my_records"):
        setattr(planted_of("held_out"), name, None)
