import copy
import csv
import json
import pickle
import random

import numpy as np
import pytest
import torch
from opacus import GradSampleModule
from opacus.accountants import RDPAccountant
from torch import nn
from torch.utils.data import DataLoader, Subset, TensorDataset

import fdp_torch as fdp
from tests.catalogue.outside.membership import FEATURES, TIGHT, Case, fit, records


@pytest.fixture(scope="module")
def case():
    torch.manual_seed(0)
    members = records(120)
    return Case(fit(members), members, records(120), fit, TIGHT)


@pytest.fixture(scope="module")
def report(case):
    return fdp.audit_model(
        case.model, case.members, case.others, train=fit, claim=case.claim, keep=False
    )


def in_order(report):
    """The members' scores and then the others', as the data sets have them."""
    found = report.records
    return found.score[np.lexsort((found.index, ~found.member))]


def scores_of(model, members, others, **options):
    return in_order(fdp.audit_model(model, members, others, **options))


def negative_loss(model, batch):
    inputs, labels = torch.utils.data.default_collate(batch)
    return -nn.functional.cross_entropy(model(inputs), labels, reduction="none")


def test_a_model_without_privacy_breaks_a_claim(report):
    assert [finding.check for finding in report.findings] == ["whole_run"]
    assert "canar" not in report.details()
    assert report.metrics().keys() == fdp.audit(*torch.randn(2, 50)).metrics().keys()


def test_references_and_even_the_probe_find_more_than_the_loss():
    torch.manual_seed(0)
    members = records(500)
    case = Case(fit(members), members, records(500), fit, None)
    by_loss = case.audit("none", score=negative_loss)
    assert "Without reference models the attack is weak" in by_loss.notes[1]
    for references in "train", "given", "none":
        found = case.audit(references).records.overall()
        assert found["auc"] > by_loss.records.overall()["auc"] + 0.05


def test_without_a_claim_the_figures_are_printed(case):
    found = fdp.audit_model(case.model, case.members, case.others)
    assert found.inconclusive
    assert "Audited: ε ≥" in str(found)
    assert "of the members at 1% false accusations" in str(found)


def test_a_claim_that_so_few_records_cannot_refute_does_not_pass(case):
    found = fdp.audit_model(case.model, case.members, case.others, claim=(20, 1e-5))
    assert "cannot refute" in found.doubt


@pytest.mark.parametrize("options", [{}, {"train": fit, "reference": 2, "keep": False}])
def test_no_score_depends_on_the_side_or_the_place_of_a_record(case, options):
    inputs, labels = (torch.cat(pair) for pair in zip(case.members[:], case.others[:], strict=True))
    order = torch.randperm(240)
    mixed = [TensorDataset(inputs[half], labels[half]) for half in order.split(120)]
    before = scores_of(case.model, case.members, case.others, **options)
    np.testing.assert_array_equal(scores_of(case.model, *mixed, **options), before[order])


def test_the_model_and_the_generators_stay_as_they_were(case, device):
    class Counting(nn.Module):
        def __init__(self):
            super().__init__()
            self.register_buffer("calls", torch.zeros(()))

        def forward(self, inputs):
            self.calls += 1
            return inputs.mul_(2)

    layers = Counting(), nn.BatchNorm1d(FEATURES), nn.Dropout().eval(), copy.deepcopy(case.model)
    model = nn.Sequential(*layers).to(device)
    model(torch.randn(8, FEATURES).to(device)).sum().backward()

    def state():
        tensors = [*model.state_dict().values(), *(each.grad for each in model.parameters())]
        tensors += [torch.get_rng_state(), case.members.tensors[0]]
        modes = [part.training for part in model.modules()]
        generators = random.getstate(), np.random.get_state()[1].tolist()
        return [each.cpu().tolist() for each in tensors], modes, generators

    before = state()
    fdp.audit_model(model, case.members, case.others, train=fit, reference=1, keep=False)
    assert state() == before


class Keyed(nn.Module):
    def __init__(self, model):
        super().__init__()
        self.model = model

    def forward(self, measured, scale):
        return {"logits": self.model(measured * scale)}


def as_dicts(side, start=0):
    return [
        {"idx": start + index, "measured": (x / 2).tolist(), "scale": [2.0], "label": int(y)}
        for index, (x, y) in enumerate(side)
    ]


def test_every_form_of_a_classifier_and_of_its_records_gives_the_same_scores(case):
    model, members, others = case.model, case.members, case.others
    reference = fit(records(120))
    expected = scores_of(model, members, others, reference=reference)
    arrays = [tuple(each.numpy() for each in side.tensors) for side in (members, others)]
    forms = [
        (lambda each: GradSampleModule(copy.deepcopy(each)), list(members), others),
        (lambda each: copy.deepcopy(each).double(), *arrays),
        (lambda each: lambda inputs: each(inputs).double().softmax(1).numpy(), members, others),
        (
            lambda each: GradSampleModule(Keyed(copy.deepcopy(each))),
            *map(as_dicts, (members, others), (0, 120)),
        ),
    ]
    for wrap, *sides in forms:
        found = fdp.audit_model(wrap(model), *sides, reference=[wrap(reference)])
        assert not found.records.is_shifted
        assert in_order(found) == pytest.approx(expected, abs=1e-4)


def test_one_logit_stands_for_two_classes(case):
    sides = [(x, (y > 1).float()[:, None]) for x, y in (case.members[:], case.others[:])]
    two = scores_of(lambda inputs: case.model(inputs)[:, :2], *sides)
    one = scores_of(lambda inputs: case.model(inputs)[:, :2].diff()[:, 0], *sides)
    assert one == pytest.approx(two, abs=1e-4)


@pytest.mark.slow
def test_a_hugging_face_model_scores_padded_and_unpadded_records_alike():
    datasets = pytest.importorskip("datasets")
    transformers = pytest.importorskip("transformers")
    torch.manual_seed(0)
    config = transformers.BertConfig(
        vocab_size=50,
        hidden_size=8,
        num_hidden_layers=1,
        num_attention_heads=1,
        intermediate_size=8,
        initializer_range=1.0,
    )
    texts = [torch.randint(1, 50, (5 + index % 4,)).tolist() for index in range(120)]
    trained_on = []

    def train(dataset):
        trained_on.append(type(dataset))
        return transformers.BertForSequenceClassification(config)

    def sides(length):
        rows = [
            {
                "input_ids": text + [0] * (length - len(text)),
                "attention_mask": [1] * len(text) + [0] * (length - len(text)),
                "labels": text[0] % 2,
            }
            for text in texts
        ]
        return datasets.Dataset.from_list(rows[:60]), datasets.Dataset.from_list(rows[60:])

    model, reference = train(None), train(None)
    padded = scores_of(model, *sides(8), reference=reference)
    assert scores_of(model, *sides(0), reference=reference) == pytest.approx(padded, abs=1e-3)
    scores_of(model, *sides(0), train=train, reference=1, keep=False)
    assert trained_on[2:] == [datasets.Dataset] * 2


def test_any_model_is_audited_through_a_score():
    random = np.random.default_rng(0)
    texts = [" ".join(map(str, random.integers(500, size=5))) for _ in range(200)]

    def train(dataset):
        return {word for text in dataset for word in text.split()}

    def known_words(words, batch):
        return [sum(word in words for word in text.split()) for text in batch]

    sides = train(texts[:100]), texts[:100], texts[100:]
    options = {"claim": (0.5, 1e-5), "train": train, "keep": False}
    assert fdp.audit_model(*sides, score=known_words, **options).violated
    reversed_ = fdp.audit_model(
        *sides, score=lambda *both: -np.array(known_words(*both)), **options
    )
    assert "score_reversed" in [note.kind for note in reversed_.notes]
    constant = fdp.audit_model(*sides, score=lambda _, batch: [1] * len(batch), **options)
    assert "the same number" in constant.doubt


@pytest.mark.parametrize(
    "convert", [list, lambda side: side[:], lambda side: Subset(side, range(120))]
)
def test_train_gets_the_type_of_data_that_was_given(case, convert):
    given = []

    def train(dataset):
        given.append(dataset)
        return copy.deepcopy(case.model)

    members = convert(case.members)
    fdp.audit_model(case.model, members, convert(case.others), train=train, reference=1, keep=False)
    assert [type(each) for each in given] == [type(members)] * 2


def test_a_copy_of_the_model_as_its_reference_gives_no_pass(case):
    model = fit(records(120))
    sides = model, case.members, case.others
    assert fdp.audit_model(*sides, claim=(1, 1e-5), reference=[fit(records(120))]).doubt is None
    for options in {"reference": [copy.deepcopy(model)]}, {"train": lambda _: copy.deepcopy(model)}:
        found = fdp.audit_model(*sides, claim=(1, 1e-5), keep=False, **options)
        assert "the audited model's own outputs" in found.doubt


def test_steps_that_train_adds_to_the_accountant_do_not_weaken_the_claim(case):
    accountant = RDPAccountant()
    accountant.step(noise_multiplier=5.0, sample_rate=1.0)

    def train(dataset):
        accountant.step(noise_multiplier=5.0, sample_rate=1.0)
        return fit(dataset)

    options = {"claim": accountant, "train": train, "reference": 1, "keep": False}
    found = fdp.audit_model(case.model, case.members, case.others, **options)
    assert found.promise.claim.central_mu == pytest.approx(0.2, rel=0.01)


def test_records_that_occur_twice_are_left_out(case):
    members = [*case.members, case.members[0]]
    others = [*case.others, *list(case.members)[10:20]]
    found = fdp.audit_model(case.model, members, others)
    assert "12 members and 10 others were left out" in str(found)
    kept = found.records.index[found.records.member]
    assert sorted(kept) == [*range(1, 10), *range(20, 120)]


def test_unequal_sides_are_all_scored(case):
    found = fdp.audit_model(case.model, case.members, records(700), train=fit, keep=False)
    assert (found.records.overall()["others"], found.metrics()["pairs"]) == (700, 120)
    assert found.metrics()["auc"] > 0.7


def test_a_few_nan_outputs_get_the_lowest_score(case):
    def model(inputs):
        return case.model(inputs).masked_fill(inputs[:, :1] > 1.5, torch.nan)

    found = fdp.audit_model(model, case.members, case.others)
    failed = torch.cat([case.members[:][0], case.others[:][0]])[:, 0].numpy() > 1.5
    assert f"NaN for {failed.sum()} of the records" in str(found)
    assert in_order(found)[failed].max() < in_order(found)[~failed].min()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda case: {"others": case.members}, "occur more than once"),
        (lambda case: {"others": list(case.others)[:10]}, "50 records or more"),
        (lambda case: {"others": ([[0.0]] * 60, [1] * 60)}, "others holds a list; convert"),
        (lambda case: {"others": DataLoader(case.others)}, "not DataLoader"),
        (lambda case: {"others": as_dicts(case.others)}, "lacks the field"),
        (lambda case: {"members": case.members[:][0]}, r"must be \(input, class\)"),
        (lambda case: {"others": [(x, y - 1) for x, y in case.others]}, "whole number from 0"),
        (lambda case: {"model": case.model.state_dict()}, "must be a module"),
        (lambda case: {"model": nn.Linear(3, 4)}, r"no logits for inputs of shape \[240, 32\]"),
        (lambda case: {"model": nn.Linear(FEATURES, 3)}, "knows 3 classes"),
        (lambda case: {"model": lambda x: case.model(x).argmax(1)}, "not the predicted classes"),
        (lambda case: {"model": lambda x: case.model(x) * torch.nan}, "NaN for 240 of 240"),
        (lambda case: {"reference": [case.model]}, "among the reference models"),
        (lambda case: {"reference": 4}, "train is not given"),
        (lambda case: {"train": case.model}, "train must be a function"),
        (lambda case: {"train": lambda data: None}, "returned None"),
        (lambda case: {"train": lambda data: case.model}, "audited model itself"),
        (lambda case: {"train": lambda data: nn.Sequential(case.model)}, "audited model itself"),
        (lambda case: {"score": "loss"}, "score must be a function"),
        (lambda case: {"score": lambda *both: negative_loss(*both).mean()}, "one number for each"),
    ],
)
def test_bad_input_is_named(case, change, message):
    given = {"model": case.model, "members": case.members, "others": case.others, "keep": False}
    with pytest.raises(fdp.InputError, match=message):
        fdp.audit_model(**given | change(case))


def test_the_tables_agree_with_a_count_by_hand(case, report):
    scores = in_order(report)
    labels = torch.cat([case.members[:][1], case.others[:][1]]).numpy()
    for row in report.records.by_class():
        members, others = (
            scores[side][labels[side] == row["class"]] for side in np.split(np.arange(240), 2)
        )
        assert (row["members"], row["others"]) == (len(members), len(others))
        assert row["auc"] == pytest.approx((members[:, None] > others).mean())
    for row in report.records.rows():
        assert row["false_positive_rate"] == pytest.approx((scores[120:] >= row["score"]).mean())
    assert pickle.loads(pickle.dumps(report)).records.rows() == report.records.rows()


def test_the_report_has_the_tables_and_the_curve_and_spares_the_users_files(report, tmp_path):
    (tmp_path / "classes.csv").write_text("cat,dog\n")
    fdp.write_report(report, tmp_path)
    assert (tmp_path / "classes.csv").read_text() == "cat,dog\n"
    folder = tmp_path / "fdp_results"
    with (folder / "records.csv").open() as file:
        rows = list(csv.DictReader(file))
    assert list(rows[0]) == ["format_version", "side", "index", "score", "false_positive_rate"]
    assert [float(row["score"]) for row in rows] == report.records.score.tolist()
    assert len((folder / "classes.csv").read_text().splitlines()) == 5
    assert "ROC curve, on log scales" in (folder / "report.html").read_text()
    stored = json.loads((folder / "report.json").read_text())
    assert stored["records"]["overall"]["auc"] == stored["attack"]["auc"]
    assert stored["membership"] == "assumed"


def test_a_shifted_audit_has_a_page_and_the_attacks_figures_but_no_bound(case, tmp_path):
    found = fdp.audit_model(case.model, case.members, records(120, "offset", 1), claim=case.claim)
    fdp.write_report(found, tmp_path)
    assert "may be the shift and no leak" in (tmp_path / "report.html").read_text()
    assert "ROC curve" in found._repr_html_()
    metrics = found.metrics()
    assert metrics["auc"] == found.records.overall()["auc"]
    assert metrics["audited_epsilon"] is metrics["mu_lower"] is None
