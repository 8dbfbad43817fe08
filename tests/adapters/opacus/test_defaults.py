"""What a monitor does when it is told nothing: its seed, its canaries, its claim."""

import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch.adapters import base
from fdp_torch.adapters.base import shared_seed
from fdp_torch.sequential.boundary import QuantileTable
from fdp_torch.sequential.stored import least_pairs
from tests.catalogue.field.training import Training, perceptron
from tests.catalogue.passive import ending, seed_everything
from tests.monitor.stored_states import OpacusLoop, PlainLoop

NO_LOOKS = {"look_every": 1000, "method": fdp.Apt(), "probe": None}


@pytest.fixture
def counted_seeds(monkeypatch):
    """Each monitor draws another seed, and the same in every run of the test."""
    monkeypatch.setattr(base, "shared_seed", iter(range(1000, 10**6, 1000)).__next__)


def test_a_fresh_seed_ignores_the_global_generators_and_leaves_them_alone():
    seeds = set()
    seed_everything(0)
    untouched = ending([])
    for _ in range(3):
        seed_everything(0)
        seeds.add(shared_seed())
        assert ending([]) == untouched
    assert len(seeds) == 3


@pytest.mark.usefixtures("counted_seeds")
@pytest.mark.parametrize("run", [PlainLoop, OpacusLoop])
def test_the_recorded_seed_repeats_the_audit(run, tmp_path):
    first, second = (run().train(range(2)) for _ in range(2))
    assert not torch.equal(first.canaries.member, second.canaries.member)
    report = first.report()
    again = run(seed=fdp.write_report(report, tmp_path)["seed"]).train(range(2)).report()
    assert torch.equal(again.whole_run.in_scores, report.whole_run.in_scores)
    assert report.settings["passive"]
    assert not (tmp_path / "scores.npz").exists()


@pytest.mark.usefixtures("counted_seeds")
def test_a_small_model_is_never_refused_for_its_fresh_seed():
    options = {"sample_rate": 0.5, "method": fdp.Apt()}
    needed = least_pairs(fdp.Apt())
    for _ in range(30):
        members = fdp.LoopMonitor(np.zeros(2 * needed + 4), **options).canaries.member.sum()
        assert needed <= members <= needed + 4
    assert not len(fdp.LoopMonitor(np.zeros(2 * needed - 1), **options).canaries.member)
    with pytest.raises(fdp.InputError, match="too few canaries"):
        fdp.LoopMonitor(np.zeros(2 * needed - 1), passive=False, **options)


@pytest.mark.usefixtures("counted_seeds")
@pytest.mark.parametrize("passive", [False, True])
def test_a_resumed_audit_goes_on_as_it_began(passive):
    first = OpacusLoop(passive=passive)
    state = first.train(range(2)).state_dict()
    weights = [parameter.detach().clone() for parameter in first.model.parameters()]
    unbroken = first.train(range(2, 4)).report()
    second = OpacusLoop()
    second.monitor.load_state_dict(state)
    for parameter, saved in zip(second.model.parameters(), weights, strict=True):
        parameter.data.copy_(saved)
    resumed = second.train(range(2, 4)).report()
    assert resumed.settings == unbroken.settings
    assert torch.equal(resumed.whole_run.in_scores, unbroken.whole_run.in_scores)
    assert all(map(torch.equal, first.model.parameters(), second.model.parameters()))


@pytest.mark.parametrize("option", [{"passive": True}, {"seed": 4}])
def test_an_option_that_is_named_must_be_the_stored_one(option):
    state = PlainLoop(passive=False, seed=3).train(range(1)).state_dict()
    with pytest.raises(fdp.InputError, match=f"other settings: {next(iter(option))} was"):
        PlainLoop(**option).monitor.load_state_dict(state)


@pytest.mark.parametrize(("scale", "violated"), [(1.0, False), (0.5, True)])
def test_with_no_claim_the_scores_are_held_to_the_curve_of_the_steps(scale, violated):
    random = np.random.default_rng(0)
    monitor = fdp.LoopMonitor(np.zeros(3000), sample_rate=1, one_step=False, direct_checks=False)
    for _ in range(4):
        total = monitor.add_canaries(np.zeros(3000), max_grad_norm=1)
        monitor.observe(total + random.normal(0, 2 * scale, 3000), noise_multiplier=2)
    report = monitor.report()
    assert report.whole_run.claim.central_mu == pytest.approx(1, abs=0.01)
    assert (report.whole_run.violated, report.inconclusive) == (violated, False)


@pytest.mark.parametrize(
    ("options", "basis"),
    [
        ({}, "proved"),
        ({"direct_checks": False}, "measured"),
        ({"direct_checks": False, "passive": False}, "measured"),
        ({"probe": None}, "measured"),
    ],
)
def test_nothing_is_proved_unless_its_premises_were_tested(options, basis):
    torch.manual_seed(0)
    report = Training().audit(10, look_every=1000, method=fdp.Apt(), **options).report()
    assert (report.verdict, report.as_run.basis) == ("no_violation", basis)
    is_unfollowed = options == {"direct_checks": False}
    assert ("sum_not_followed" in [note.kind for note in report.notes]) == is_unfollowed
    assert ("test the noise alone" in report.details()) == options.get("passive", True)


def test_nor_is_it_if_the_check_of_the_sum_has_failed(monkeypatch):
    monkeypatch.setattr(
        "fdp_torch.monitor.checks.applied.AppliedGradient.examine", lambda *_: 1 / 0
    )
    torch.manual_seed(0)
    report = Training().audit(8, look_every=1000, method=fdp.Apt()).report()
    assert (report.verdict, report.as_run.basis) == ("inconclusive", "measured")
    assert "sum_not_followed" in [note.kind for note in report.notes]


@pytest.mark.parametrize(("seed", "is_seeded"), [(7, True), (2**50 + 7, False)])
def test_a_fixed_seed_of_the_optimizers_generator_is_seen(seed, is_seeded, device):
    torch.manual_seed(0)
    generator = torch.Generator(device).manual_seed(seed)
    training = Training(perceptron().to(device), noise_generator=generator)
    training.backward = lambda batch: training.loss(*(x.to(device) for x in batch)).backward()
    assert training.audit(1, **NO_LOOKS).report().seeded_noise == is_seeded


@pytest.mark.parametrize(
    ("seed", "build", "is_seeded"),
    [
        (0, Training, True),
        (2**50, Training, False),
        (2**50, lambda: Training(noise_generator=torch.Generator()), True),
        (0, lambda: Training().noise_with(_from_numpy(np.random.default_rng(0))), False),
    ],
    ids=["global seed", "system's seed", "torch's constant", "noise from elsewhere"],
)
def test_only_a_seed_that_the_noise_follows_counts(seed, build, is_seeded):
    torch.manual_seed(seed)
    report = build().audit(2, **NO_LOOKS).report()
    assert (report.seeded_noise, report.violated) == (is_seeded, False)
    assert not any("seed" in premise for premise in report.as_run.assumes)


def _from_numpy(random):
    return lambda parameter: torch.from_numpy(random.normal(size=parameter.shape)).float()


def test_a_resumed_run_remembers_that_its_earlier_noise_was_seeded():
    later = OpacusLoop()
    later.monitor.load_state_dict(OpacusLoop().train(range(1)).state_dict())
    later.optimizer.generator = torch.Generator().manual_seed(2**50)
    assert later.train([1]).report().seeded_noise


def test_the_critical_values_of_a_gpu_travel_with_the_state(monkeypatch):
    table = QuantileTable(10**6, (2.5, 2.5))
    with monkeypatch.context() as patch:
        on_gpu = fdp.Apt(_quantiles=table)
        patch.setattr("fdp_torch.monitor.run_audit.simulated_on", lambda *_: on_gpu)
        state = PlainLoop(method=fdp.Apt()).train(range(2)).state_dict()
    assert state["state"]["quantiles"] == {"paths": 10**6, "values": [2.5, 2.5]}
    resumed = PlainLoop(method=fdp.Apt())
    resumed.monitor.load_state_dict(state)
    assert resumed.train([2]).report().whole_run.evidence["critical_value"] == 2.5
