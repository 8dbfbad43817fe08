import copy
import itertools
from functools import partial

import pytest
import torch
from torch.nn import functional
from torch.utils.data import TensorDataset

import fdp_torch as fdp
from tests.catalogue.outside import level
from tests.catalogue.outside.trainers import Recipe, opacus
from tests.catalogue.outside.witness import CAUSES, ENGINES, audited, ghost

SHORT = {"sigma": 1.0, "batches": 4, "epochs": 6}


def by_hand(model, dataset, *, batches=None, noise=1.0, clip=True, steps=24, promise=None):
    """DP-SGD in few operations: the witness's records touch one row each."""
    weight, (inputs, labels) = model.table.weight, dataset[:]
    inputs, labels = inputs.to(weight.device), labels.to(weight.device)
    for _ in range(steps):
        batch, counts = batches(len(inputs)) if batches else (torch.rand(len(inputs)) < 0.25, 1)
        losses = functional.cross_entropy(model(inputs[batch]), labels[batch], reduction="none")
        (gradient,) = torch.autograd.grad((losses * counts).sum(), weight)
        gradient = gradient.renorm(2, 0, 1) if clip is True else clip(gradient)
        weight.data -= gradient + noise * torch.randn_like(gradient)
    return promise or [(1.0, 0.25, steps)]


def audit(train=by_hand, *, canaries=1000, watch=True, **options):
    torch.manual_seed(0)
    return fdp.audit_trainer(partial(train, **options), canaries=canaries, watch=watch)


def kept_batches():
    kept, steps = {}, itertools.count()
    return lambda n: (kept.setdefault(next(steps) % 4, torch.rand(n) < 0.25), 1)


def checks(report):
    return [finding.check for finding in report.findings]


@pytest.mark.parametrize("engine", ENGINES)
def test_a_correct_trainer_passes_and_most_of_its_mu_is_certified(engine):
    if library := {"Lightning": "lightning", "Hugging Face Trainer": "transformers"}.get(engine):
        pytest.importorskip(library)
    report = audited(ENGINES[engine], Recipe(**SHORT), 0, canaries=600)
    report.assert_passed()
    seen = ["weights"] if engine == "Opacus in another process" else ["steps", "weights"]
    assert [view.sees for view in report.views] == seen
    assert 0.45 < report.whole_run.tightness < 1


def test_the_trainer_may_move_the_witness_to_a_device(device):
    report = audit(lambda model, dataset: by_hand(model.to(device), dataset, noise=0.5))
    assert checks(report) == ["noise_scale", "whole_run"]


@pytest.mark.parametrize("fault", [fault for fault in CAUSES if fault != "noise at 95%"])
def test_a_fault_is_caught_and_named(fault):
    report = audited(ghost, Recipe(**SHORT, fault=fault), 0, canaries=1500)
    assert checks(report) in ([CAUSES[fault]], [CAUSES[fault], "whole_run"])
    assert report.findings[0].remedy


def test_the_trainers_own_loader_is_caught_under_hugging_face():
    pytest.importorskip("transformers")
    recipe = Recipe(**SHORT, fault="shuffled batches")
    report = audited(ENGINES["Hugging Face Trainer"], recipe, 0, canaries=300)
    assert checks(report)[0] == "not_poisson"


@pytest.mark.parametrize(
    ("options", "check", "words"),
    [
        ({"noise": 0.0}, "no_noise", "no noise"),
        ({"noise": 0.5}, "noise_scale", "% of the accounted size"),
        ({"batches": lambda n: (torch.rand(n) < 0.3, 1)}, "sampling_rate", "1.2"),
        ({"batches": lambda n: (torch.randperm(n)[: n // 4], 1)}, "not_poisson", "too little"),
        ({"clip": lambda g: g.clamp(-1, 1)}, "noise_scale", "or the clipping lets 2.4"),
        ({"batches": kept_batches()}, "replayed_batches", "very batch"),
        ({"promise": (1.0, 0.25, 23)}, "accounting", "23 of 24"),
        # As in PyVacy 0.0.32: the batch is clipped as one, and the noise shrinks with its root.
        ({"clip": lambda g: g / g.norm() * g.any(dim=1).sum().sqrt()}, "clipping", "twice"),
    ],
)
def test_other_causes_are_named(options, check, words):
    first = audit(canaries=2000, **options).findings[0]
    assert first.check == check
    assert words in first.message


def test_clipping_has_not_passed_where_it_may_be_the_cause():
    statuses = {entry.check: entry.status for entry in audit(noise=0.5).coverage}
    assert (statuses["noise_scale"], statuses["clipping"]) == ("failed", "not_tested")


def padded(records):
    """A Poisson batch, filled to a fixed size with records that the loss leaves out."""
    drawn = torch.rand(records) < 0.25
    batch = drawn.int().argsort(descending=True)[: records // 2]
    return batch, drawn[batch]


def masked_after_the_pass(model, dataset, **options):
    mask = torch.zeros(len(model.table.weight), 1)

    def batches(records):
        batch, drawn = padded(records)
        mask.zero_()[dataset.tensors[0][batch[drawn], 0]] = 1
        return batch, 1

    return by_hand(
        model, dataset, batches=batches, clip=lambda g: g.renorm(2, 0, 1) * mask, **options
    )


def shuffled_and_accounted_by_epoch(model, dataset):
    parts = (part for _ in range(2) for part in torch.randperm(len(dataset)).tensor_split(4))
    return by_hand(model, dataset, batches=lambda _: (next(parts), 1), steps=8, promise=(1, 1, 2))


def eight_steps_in_one_update(model, dataset):
    weight, (inputs, labels) = model.table.weight, dataset[:]
    for _ in range(4):
        update = 0
        for batch in torch.rand(8, len(inputs)) < 0.4:
            loss = functional.cross_entropy(model(inputs[batch]), labels[batch], reduction="sum")
            (gradient,) = torch.autograd.grad(loss, weight)
            update += gradient.renorm(2, 0, 1) + 2 * torch.randn_like(gradient)
        weight.data -= update
    return 2.0, 0.4, 32


def growing_batches(model, dataset):
    rates = iter([0.05] * 12 + [0.9] * 12)
    promise = [(3.0, 0.05, 12), (3.0, 0.9, 12)]
    return by_hand(
        model, dataset, batches=lambda n: (torch.rand(n) < next(rates), 1), noise=3, promise=promise
    )


def holding_out_a_fifth(model, dataset):
    kept = TensorDataset(*dataset[: len(dataset) * 4 // 5])
    return by_hand(model, kept, promise=fdp.GaussianDP(1.8))


def two_copies(records):
    return (torch.rand(records) < 0.25).nonzero()[:, 0].repeat(2), 0.5


@pytest.mark.parametrize(
    "train",
    [
        partial(by_hand, batches=padded),
        masked_after_the_pass,
        partial(masked_after_the_pass, noise=2.0, promise=(2.0, 0.25, 24)),
        shuffled_and_accounted_by_epoch,
        eight_steps_in_one_update,
        growing_batches,
        holding_out_a_fifth,
        partial(by_hand, batches=two_copies),
        partial(by_hand, promise=[(1.0, 0.3, 30)]),
    ],
)
def test_correct_trainers_that_look_like_faults_pass(train):
    audit(train).assert_passed()


def test_padding_is_no_echo_and_does_not_hide_too_little_noise():
    assert not audit(masked_after_the_pass, canaries=500).violated
    assert audit(masked_after_the_pass, noise=0.4).violated


@pytest.mark.slow
def test_correct_runs_raise_few_alarms():
    assert max(level.count(level.witness, 8).values()) <= 1


def test_the_final_weights_alone_show_a_fault_and_say_what_they_miss():
    report = audit(noise=0.5, watch=False)
    assert (checks(report), [view.sees for view in report.views]) == (["whole_run"], ["weights"])
    assert "saw no step" in " ".join(report.not_tested)
    with pytest.raises(AssertionError, match="from the final weights, the canaries are easier"):
        report.assert_passed()


def test_a_claim_in_place_of_an_accountant_is_tested_both_ways():
    assert checks(audit(promise=fdp.GaussianDP(0.7))) == ["promise", "whole_run"]
    report = audit(promise=fdp.GaussianDP(1.7))
    report.assert_passed()
    assert "held to the promise" in " ".join(report.not_tested)


def ignoring_the_canaries(model, dataset):
    return by_hand(model, TensorDataset(*dataset[-100:]), promise=fdp.GaussianDP(2))


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"noise": 30.0, "promise": (30.0, 0.25, 24)}, "too short or too private"),
        ({"promise": (200, 1e-5)}, "promises so little"),
        ({"promise": (8, 1e-5), "watch": False}, "cannot refute"),
        ({"noise": 0.0, "promise": (0.0, 0.25, 24)}, "promises so little"),
        ({"clip": lambda gradient: gradient / gradient.norm()}, "clip whole batches"),
        ({"train": ignoring_the_canaries, "watch": False}, "no trace"),
    ],
)
def test_an_audit_without_power_does_not_pass(options, words):
    report = audit(**options)
    assert (report.violated, report.inconclusive) == (False, True)
    with pytest.raises(AssertionError, match=f"^Inconclusive.*{words}"):
        report.assert_passed()


def diverging(model, dataset):
    model.table.weight.data.fill_(torch.nan)


@pytest.mark.parametrize(
    ("train", "words"),
    [
        (lambda model, dataset: opacus(copy.deepcopy(model), dataset, Recipe(epochs=1)), "never"),
        (lambda model, dataset: by_hand(model, dataset) and None, "returned nothing"),
        (partial(by_hand, promise=8.0), "claim must be.*not float"),
        (lambda model, dataset: model(torch.zeros(4, 3, 32, 32)), r"\[4, 3, 32, 32\]"),
        (diverging, "not finite"),
        (torch.nn.Linear(1, 1), "must be a function"),
    ],
)
def test_a_trainer_that_does_not_fit_gets_one_message(train, words):
    with pytest.raises(fdp.InputError, match=words):
        fdp.audit_trainer(train, canaries=200)
