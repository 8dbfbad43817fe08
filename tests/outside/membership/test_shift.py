from collections import Counter

import numpy as np
import pytest
import torch
from torch.utils.data import Dataset, TensorDataset

import fdp_torch as fdp
from fdp_torch.outside.membership.form import Form
from fdp_torch.outside.membership.pool import read_pool
from fdp_torch.outside.membership.shift import (
    Bystander,
    find_shift,
    with_equal_classes,
    with_room_for_a_shift,
)
from fdp_torch.results.gaps import Code
from tests.catalogue.outside import membership as cases
from tests.catalogue.outside.membership import TIGHT, Case, fit, records


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)


def is_shifted(report):
    return report.inconclusive and report.gaps[0].code is Code.SHIFT and report.records.is_shifted


@pytest.mark.parametrize("members", [300, 60])
def test_sides_from_one_random_split_are_seldom_said_to_differ(members):
    inputs, labels = records(600).tensors
    # Heavy tails, and rare values, are hardest on the normal approximation.
    inputs = torch.cat([inputs**3, inputs > 2.3], dim=1)
    pool = read_pool(*(list(zip(inputs, labels))[i::2] for i in (0, 1)), Form((0,), (), 1))  # noqa: B905
    random = np.random.default_rng(0)
    alarms = 0
    for _ in range(60):
        pool.member[:] = random.permutation(600) < members
        bystanders = [Bystander("it differs", list(random.normal(size=(2, 600))))]
        alarms += find_shift(pool, np.ones(600, bool), bystanders, random) is not None
    assert alarms <= 4


@pytest.mark.parametrize("shift", [each for each in cases.SHIFTS if each != "class_mix"])
def test_a_plain_shift_is_named_and_leaves_no_bound(shift):
    report = cases.saw_neither(0, shift=(shift, 1.0)).audit("none")
    assert is_shifted(report)
    assert report.audited_epsilon is None


def test_another_mix_of_classes_is_corrected():
    members, others = records(500, "class_mix", 1.0), records(500)
    model = fit(records(500, "class_mix", 2.0))
    own = [
        model(side[:][0]).log_softmax(1).gather(1, side[:][1][:, None])
        for side in (members, others)
    ]
    assert fdp.audit(*own, claim=TIGHT).violated

    report = fdp.audit_model(model, members, others, claim=TIGHT)
    assert report.verdict == "no_violation"
    assert "classes_matched" in [note.kind for note in report.notes]
    assert report.records.overall()["auc"] == report.metrics()["auc"]
    assert len(report.records) == 1000


def test_matching_keeps_as_many_of_each_class_as_the_smaller_side_has():
    pool = read_pool(records(300, "class_mix", 1.0), records(200), Form((0,), (), 1))
    tested = with_equal_classes(pool, np.random.default_rng(0))
    had = [Counter(pool.labels[side]) for side in (pool.member, ~pool.member)]
    for side in pool.member, ~pool.member:
        assert Counter(pool.labels[side & tested]) == had[0] & had[1]


def test_the_control_model_sees_sides_whose_labels_follow_other_nonlinear_rules():
    def side(sign):
        inputs = torch.nn.functional.pad(torch.randn(400, 2), (0, cases.FEATURES - 2))
        return TensorDataset(inputs, (sign * inputs[:, 0] * inputs[:, 1] > 0).long())

    report = Case(fit(side(1)), side(1), side(-1), fit, TIGHT).audit("train")
    assert is_shifted(report)
    assert "half of the members" in report.doubt


def test_a_reference_that_was_trained_on_one_side_accuses_nobody():
    case = cases.saw_neither(0)
    report = case.audit("none", reference=[fit(case.others), fit(records(500))])
    assert is_shifted(report)
    assert "more of one side" in report.doubt


def test_members_that_are_augmented_at_random_are_a_shift():
    class Jittered(Dataset):
        def __init__(self, data):
            self.data = data

        def __len__(self):
            return len(self.data)

        def __getitem__(self, index):
            inputs, label = self.data[index]
            return inputs + 1e-3 * torch.randn_like(inputs), label

    case = cases.saw_neither(0, 100)
    report = fdp.audit_model(case.model, Jittered(case.members), case.others, claim=TIGHT)
    assert is_shifted(report)
    assert "only the members are augmented" in report.doubt


@pytest.mark.parametrize(("outliers", "verdict"), [(14, "inconclusive"), (80, "violation")])
def test_a_few_outliers_that_no_test_sees_do_not_accuse_but_many_do(outliers, verdict):
    data = torch.randn(1000, 4)
    scores = torch.rand(1000)
    scores[500 : 500 + outliers] -= 100
    known = dict(zip(data[:, 0].tolist(), scores.tolist(), strict=True))

    def score(_, rows):
        return [known[float(row[0])] for row in rows]

    report = fdp.audit_model(None, data[:500], data[500:], score=score, claim=TIGHT)
    assert report.verdict == verdict
    assert not report.records.is_shifted


@pytest.mark.parametrize("claim", [TIGHT, fdp.GaussianDP(3), fdp.ApproxDP(2, 1e-5)], ids=str)
def test_the_room_for_a_shift_shrinks_with_more_records(claim):
    alpha = np.array([0.01, 0.1, 0.5])
    few, many = (with_room_for_a_shift(claim, pairs)(alpha) for pairs in (50, 20_000))
    assert (few < many).all()
    assert (many < claim(alpha)).all()
    assert (many > claim(1.2 * alpha)).all()


@pytest.mark.parametrize(
    "claim",
    [
        fdp.AccountantClaim([(0.6, 0.004, 5000)]),
        fdp.AccountantClaim([(8.0, 0.5, 3)]),
        fdp.LaplaceDP(2),
        fdp.ApproxDP(0, 0),
        fdp.ApproxDP(30, 0.1),
        fdp.TableClaim([0, 0.2, 1], [1, 0.2, 0]),
    ],
    ids=str,
)
def test_any_kind_of_claim_can_be_given_room(claim):
    assert with_room_for_a_shift(claim, 2000)(0.01) < claim(0.01) + 1e-12


@pytest.mark.slow
@pytest.mark.parametrize(
    ("case", "references", "most_inconclusive"),
    [(cases.saw_neither_and_shifted, "none", 40), (cases.private, "train", 4)],
)
def test_a_true_claim_is_seldom_rejected(case, references, most_inconclusive):
    verdicts = cases.count_verdicts(case, references, 40)
    assert verdicts["violation"] <= 3
    assert verdicts["inconclusive"] <= most_inconclusive


@pytest.mark.parametrize("references", ["train", "given", "none"])
def test_too_little_noise_is_caught(references):
    assert cases.too_little_noise(0).audit(references).violated
