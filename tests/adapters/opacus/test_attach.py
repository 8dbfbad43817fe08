import copy
import io
import random

import numpy as np
import pytest
import torch
from torch.nn.modules import module as torch_module

import fdp_torch as fdp
from tests.catalogue.opacus_setups import Loop, Setup


def weights(loop):
    return torch.cat([parameter.detach().flatten() for parameter in loop.optimizer.params])


@pytest.mark.parametrize("setup", [Setup(), Setup(mode="ghost"), Setup(physical_batch_size=24)])
def test_the_accountant_and_the_generators_do_not_notice_the_monitor(setup, device):
    ends = []
    for monitored in (False, True):
        random.seed(0)
        np.random.seed(0)
        loop = Loop(setup, 0, device)

        def probe(batch, loop=loop):
            loop.backward(
                [batch[0] + torch.randn(1) * random.random() * np.random.rand(), batch[1]]
            )

        if monitored:
            loop.attach(probe=probe)
        loop.train(11)
        draws = torch.rand(1, device=device).item(), random.random(), np.random.rand()
        ends.append((loop.engine.get_epsilon(1e-5), loop.engine.accountant.history, draws))
    assert ends[0] == ends[1]


@pytest.mark.parametrize("mode", ["hooks", "ghost"])
def test_probes_and_oversized_canaries_leave_the_training_as_it_is(mode):
    ends = []
    for direct_checks in (False, True):
        loop = Loop(Setup(mode=mode, adam=True, physical_batch_size=24), 0)
        loop.attach(direct_checks=direct_checks, one_step=False)
        loop.train(5)
        ends.append(weights(loop))
    assert torch.equal(*ends)


def test_canaries_are_exactly_c_on_distinct_coordinates_once_a_logical_step(device):
    steps, ends = [], []
    for monitored in (False, True):
        loop = Loop(Setup(sigma=0.0, physical_batch_size=16), 0, device)
        if monitored:
            loop.attach(claim=fdp.GaussianDP(1), on_step=steps.append, passive=False)
        loop.train(1)
        ends.append(torch.cat([p.grad.flatten() for p in loop.optimizer.params]) * 64 / 0.7)
    added, (step,) = ends[1] - ends[0], steps
    assert torch.allclose(added, added.round().clamp(0, 1), atol=1e-4)
    assert int(added.round().sum()) == int(step.took_part.sum()) > 0
    assert torch.allclose(step.residual, step.took_part.double(), atol=1e-4)


@pytest.mark.parametrize("score", ["mean", "residual", "log_likelihood"])
def test_scores_equal_a_naive_sum_over_the_streamed_steps(score, tmp_path, device):
    loop, seen = Loop(Setup(), 0, device), []
    monitor = loop.attach(score=score, stream_to=tmp_path / "steps.bin", on_step=seen.append)
    loop.train(40)
    stored, result = fdp.read_step_scores(tmp_path / "steps.bin"), monitor.report().whole_run
    assert stored.step.tolist() == [step.step for step in seen] == list(range(1, 41))
    assert not stored.took_part[:, ~stored.member].any()
    assert stored.took_part[:, stored.member].mean() == pytest.approx(1 / 8, abs=0.007)
    assert stored.member.mean() == pytest.approx(0.5, abs=0.04)
    naive = {
        "mean": stored.released.mean(axis=0),
        "residual": stored.residual.mean(axis=0),
        "log_likelihood": np.log(7 / 8 + np.exp((2 * stored.residual - 1) / 2) / 8).sum(axis=0),
    }[score]
    np.testing.assert_allclose(result.in_scores.cpu(), naive[stored.member], atol=1e-4)
    np.testing.assert_allclose(result.out_scores.cpu(), naive[~stored.member], atol=1e-4)


def test_a_false_claim_falls_during_training_and_the_accountants_is_the_default():
    loop = Loop(Setup(), 0)
    monitor = loop.attach(claim=fdp.GaussianDP(0.1))
    loop.train(40)
    assert [finding.check for finding in monitor.findings] == ["whole_run"]
    assert "VIOLATION" in monitor.status
    assert "Violation found" in str(monitor.report())
    monitor.detach()
    monitor = loop.attach()
    loop.train(5)
    assert monitor.report().whole_run.claim == fdp.AccountantClaim([(1.0, 1 / 8, 5)])


def test_all_looks_together_stay_within_the_significance():
    loop = Loop(Setup(), 0)
    monitor = loop.attach(
        claim=fdp.GaussianDP(1.8), method=fdp.Apt(), look_every=1, significance=0.02
    )
    for _ in range(30):
        loop.train(1)
        report = monitor.report()
    assert monitor.report().looks == report.looks
    assert sum(report.budget.values()) == pytest.approx(0.02)
    for kind in ("reports", "online_looks"):
        levels = [look["significance"] for look in report.looks if look["kind"] == kind]
        assert len(levels) == 30
        assert 0.9 * report.budget[kind] < sum(levels) < report.budget[kind]


def test_a_weak_claim_is_handed_to_the_betting_test():
    loop = Loop(Setup(), 0)
    monitor = loop.attach(claim=fdp.GaussianDP(4), method=fdp.Apt())
    loop.train(1)
    report = monitor.report()
    assert report.whole_run.method == fdp.Betting()
    assert [note.kind for note in report.notes] == ["handed_over"]


@pytest.mark.parametrize("step", [13, 16])
def test_a_restored_monitor_ends_like_an_unbroken_one(step, tmp_path):
    ends, reports = [], []
    for interrupted in (False, True):
        loop, stream = Loop(Setup(), 0), tmp_path / f"{interrupted}.bin"
        monitor = loop.attach(stream_to=stream)
        loop.train(step)
        if interrupted:
            saved = io.BytesIO()
            torch.save(monitor.state_dict(), saved)
            monitor.detach()
            monitor = loop.attach(stream_to=stream)
            monitor.load_state_dict(torch.load(io.BytesIO(saved.getvalue()), weights_only=True))
        loop.train(22 - step)
        report = monitor.report()
        scores = report.whole_run.in_scores.tolist()
        outcome = report.verdict, report.epsilon_as_run, report.audited_epsilon
        ends.append((scores, report.looks, report.timeline, outcome, stream.read_bytes()))
        reports.append(report)
    assert ends[0] == ends[1]
    unbroken, restored = reports
    if step == 16:
        assert str(restored) == str(unbroken)
    else:
        # A pass has 8 batches, and a new monitor sees no draw of the pass that is under way.
        assert restored.as_run.assumes == ("the batches are drawn as described",)


def test_a_resume_that_replays_noise_or_forgets_the_accountant_is_caught():
    loop = Loop(Setup(), 0)
    monitor = loop.attach()
    loop.train(3)
    state, history = monitor.state_dict(), copy.deepcopy(loop.engine.accountant.history)
    for restore_accountant in (True, False):
        again = Loop(Setup(), 0)
        again.engine.accountant.history = history.copy() if restore_accountant else []
        monitor = again.attach()
        monitor.load_state_dict(state)
        again.train(2)
        checks = {finding.check for finding in monitor.findings}
        assert "repeated_noise" in checks
        assert ("accounting" in checks) != restore_accountant


def test_a_state_from_when_apt_was_the_default_goes_on_with_apt():
    loop = Loop(Setup(), 0)
    monitor = loop.attach()
    monitor.load_state_dict(Loop(Setup(), 0).attach(method=fdp.Apt()).state_dict())
    loop.train(1)
    assert monitor.report().whole_run.method == fdp.Apt()


def test_a_state_with_other_settings_or_a_newer_format_is_refused():
    state = Loop(Setup(), 0).attach().state_dict()
    with pytest.raises(fdp.InputError, match="canaries was 2000 and is now 500"):
        Loop(Setup(), 0).attach(canaries=500).load_state_dict(state)
    with pytest.raises(fdp.InputError, match="upgrade"):
        Loop(Setup(), 0).attach().load_state_dict(state | {"format_version": 99})


def test_detach_leaves_the_optimizer_as_it_was():
    loop = Loop(Setup(), 0)
    attributes, hooks = set(vars(loop.optimizer)), set(torch_module._global_forward_pre_hooks)
    monitor = loop.attach()
    with pytest.raises(fdp.InputError, match="already has a monitor"):
        loop.attach()
    loop.train(2)
    monitor.detach()
    monitor.detach()
    loop.train(2)
    assert set(vars(loop.optimizer)) == attributes
    assert set(torch_module._global_forward_pre_hooks) <= hooks
    assert monitor.report().steps == 2


def test_a_learning_rate_scheduler_and_a_layer_frozen_midway_raise_no_alarm():
    loop = Loop(Setup(), 0)
    monitor = loop.attach(significance=0.001)
    loop.schedulers.append(torch.optim.lr_scheduler.StepLR(loop.optimizer, 3))
    loop.train(5)
    for parameter in loop.optimizer.params[:2]:
        parameter.requires_grad_(False)
    loop.train(20)
    assert not monitor.report().findings


def test_a_diverged_run_is_a_note():
    loop = Loop(Setup(), 0)
    monitor = loop.attach(significance=0.001)
    loop.train(3)
    loop.optimizer.params[0].data.fill_(torch.nan)
    loop.train(8)
    report = monitor.report()
    assert not report.violated
    assert "not_finite" in [note.kind for note in report.notes]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"canaries": 10**6}, "only 4,108 trainable coordinates"),
        ({"canaries": 15}, "too few canaries"),
        ({"canaries": 2.5}, "whole number"),
        ({"score": "best"}, "score must be one of"),
        ({"significance": 1}, "significance"),
        ({"claim": 1.0}, "claim must be"),
        ({"look_every": 0}, "look_every"),
        ({"accountant": "prv"}, "Opacus accountant"),
        ({"probe": 3}, "probe must be"),
    ],
)
def test_bad_options_are_refused_and_nothing_stays_attached(options, words):
    loop = Loop(Setup(), 0)
    attributes = set(vars(loop.optimizer))
    with pytest.raises(fdp.InputError, match=words):
        loop.attach(**options)
    assert set(vars(loop.optimizer)) == attributes


def test_set_ups_that_cannot_be_audited_are_refused_with_the_reason():
    loop = Loop(Setup(), 0)
    inner = loop.optimizer.original_optimizer
    with pytest.raises(fdp.InputError, match="not SGD"):
        fdp.attach(inner, loop.loader)
    with pytest.raises(fdp.InputError, match="DataLoader"):
        fdp.attach(loop.optimizer, [1, 2])


def test_a_report_needs_a_step_and_lists_what_was_not_tested():
    loop = Loop(Setup(), 0)
    monitor = fdp.attach(loop.optimizer, loop.loader)
    with pytest.raises(fdp.InputError, match="no step"):
        monitor.report()
    loop.train(1)
    untested = " ".join(monitor.report().not_tested)
    assert "accountant" in untested
    assert "probe" in untested


def test_a_probe_that_steps_the_optimizer_is_listed_and_the_training_goes_on():
    loop = Loop(Setup(), 0)
    monitor = loop.attach(probe=lambda batch: (loop.backward(batch), loop.optimizer.step()))
    loop.train(2)
    assert any("not step the optimizer" in entry for entry in monitor.report().not_tested)
    assert loop.engine.accountant.history[-1][2] == 2
