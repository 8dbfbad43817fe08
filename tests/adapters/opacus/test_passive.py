"""A passive monitor leaves no trace in the training, and sees as much as an active one."""

import dataclasses
import json

import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch.instrument.probing.sandbox import sandbox
from tests.catalogue.field.trials import BUGS, CORRECT, steps_to_catch
from tests.catalogue.opacus_setups import SETUPS, Loop, Setup
from tests.catalogue.passive import both_endings, ending, seed_everything

LOCAL = [name for name, setup in SETUPS.items() if setup.processes == 1 and not setup.round_steps]
NO_LOOKS = {"look_every": 1000, "method": fdp.Apt()}


@pytest.mark.parametrize("name", LOCAL)
def test_each_set_up_ends_bit_for_bit_as_it_does_alone(name):
    if SETUPS[name].compiled and torch.__version__ < "2.12":
        pytest.skip("this Dynamo cannot trace Opacus's own step, with or without the monitor")
    alone, watched, untested = both_endings(dataclasses.replace(SETUPS[name], random=True), 11)
    assert alone == watched
    assert "clipping" not in untested


@pytest.mark.parametrize("mode", ["hooks", "ghost"])
def test_so_it_does_on_an_accelerator(mode, accelerator):
    alone, watched, untested = both_endings(Setup(mode=mode, random=True), 11, accelerator)
    assert (alone, untested) == (watched, [])


def test_an_active_monitor_does_change_the_ending():
    endings = []
    for passive in False, True:
        loop = Loop(Setup(), 0)
        loop.attach(passive=passive)
        loop.train(1)
        endings.append(ending(loop.model.parameters()))
    assert endings[0] != endings[1]


@pytest.mark.parametrize("name", [*BUGS, *(name for name in CORRECT if "twin" not in name)])
def test_odd_and_faulty_loops_end_as_they_do_alone(name):
    endings = []
    for is_watched in False, True:
        seed_everything(0)
        training = BUGS[name].build(True) if name in BUGS else CORRECT[name]()
        if is_watched:
            fdp.attach(training.optimizer, training.loader, probe=training.backward, passive=True)
        batches = training.batches()
        for _ in range(4):
            training.step(next(batches))
        endings.append(ending(training.net.state_dict().values()))
    assert endings[0] == endings[1]


@pytest.mark.parametrize("name", BUGS)
def test_each_bug_is_caught_with_canaries_in_the_weights_too(name):
    assert steps_to_catch(name, 1, passive=False, **NO_LOOKS)


def test_the_scores_and_the_bound_are_those_of_an_active_monitor():
    results = []
    for passive in False, True:
        loop = Loop(Setup(), 0)
        monitor = loop.attach(passive=passive, probe=None)
        loop.train(60)
        results.append(monitor.report().whole_run)
    assert torch.allclose(results[0].in_scores, results[1].in_scores, atol=1e-4)
    assert results[1].mu_lower == pytest.approx(results[0].mu_lower, abs=0.01)
    assert results[1].tightness > 0.7


@pytest.mark.parametrize(("mu", "violated"), [(0.6, True), (1.0, False)])
def test_a_hand_written_loop_gets_its_sum_back_untouched(mu, violated):
    random, total = np.random.default_rng(0), np.zeros(3000)
    monitor = fdp.LoopMonitor(total, sample_rate=1, passive=True, claim=fdp.GaussianDP(mu))
    for _ in range(4):
        assert not monitor.add_canaries(total, max_grad_norm=1).any()
        monitor.observe(total + random.normal(0, 2, 3000), noise_multiplier=2)
    assert monitor.report().violated == violated


def test_a_passive_report_holds_no_scores_unless_asked(tmp_path):
    loop = Loop(Setup(), 0)
    monitor = loop.attach(passive=True, probe=None)
    loop.train(2)
    report = monitor.report()
    for scores in True, None:
        fdp.write_report(report, tmp_path, scores=scores)
        assert (tmp_path / "scores.npz").exists() == bool(scores)
    assert json.loads((tmp_path / "report.json").read_bytes())["run"]["passive"]
    assert "left the model as it was" in (tmp_path / "report.html").read_text("utf-8")
    with pytest.raises(fdp.InputError, match="passive monitor adds no canaries"):
        fdp.audit_weights(monitor.canaries, loop.model, loop.model)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="only cuDNN keeps such a state")
def test_the_dropout_of_cudnns_lstm_goes_on_as_it_does_alone():
    lstm = torch.nn.LSTM(8, 16, 2, dropout=0.2).cuda()
    series = torch.ones(5, 4, 8, device="cuda")

    def later_draws(*, is_probed):
        torch.manual_seed(0)
        lstm(series)
        if is_probed:
            with sandbox([lstm], device=series.device):
                lstm(series)
                torch.empty(3, device="cuda").exponential_()
        return torch.cat([lstm(series)[0].flatten(), torch.randn(3, device="cuda")])

    assert torch.equal(later_draws(is_probed=True), later_draws(is_probed=False))
