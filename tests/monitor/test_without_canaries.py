"""A verdict by arithmetic and the direct checks alone, down to a model of one trained value."""

import gc
import weakref

import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch.adapters.opacus.monitor import Monitor
from fdp_torch.monitor.options import Options
from fdp_torch.results.gaps import Code
from tests.catalogue.small_models import FAULTS, LOOK_ALIKES, Regression, scale_noise

# A model's trained values, and steps enough for each fault to show in them.
SIZES = [(8, 40), pytest.param(1, 150, marks=pytest.mark.slow)]


def audited(values, steps, plant=LOOK_ALIKES["plain"], *, run=None, **options):
    run = run or Regression(values)
    plant(run)
    monitor = run.attach(**options)
    run.train(steps)
    return monitor.report()


def noise_only(values, steps, share, seed):
    """A loop monitor that has seen this share of the stated noise."""
    random = np.random.default_rng(seed)
    monitor = fdp.LoopMonitor(np.zeros(values), sample_rate=0.1, seed=seed, look_every=1000)
    for _ in range(steps):
        total = monitor.add_canaries(random.normal(size=values), max_grad_norm=1.0)
        monitor.observe(total + 2 * share * random.normal(size=values), noise_multiplier=2.0)
    return monitor


@pytest.mark.parametrize("name", LOOK_ALIKES)
@pytest.mark.parametrize(("values", "steps"), SIZES)
def test_a_correct_small_model_passes_and_says_that_no_canaries_ran(values, steps, name):
    report = audited(values, steps, LOOK_ALIKES[name])
    assert (report.verdict, report.warnings) == ("no_violation", ())
    assert "No canaries ran" in str(report)
    statuses = {entry.check: entry.status for entry in report.coverage}
    for kind in "promise", "noise_scale", "clipping", "sampling_rate", "update":
        assert statuses[kind] == "passed"
    for kind in "whole_run", "one_step", "noise_shape":
        assert statuses[kind] == "not_tested"


@pytest.mark.parametrize("name", FAULTS)
@pytest.mark.parametrize(("values", "steps"), SIZES)
def test_a_fault_in_a_small_model_is_named(values, steps, name):
    plant, kind = FAULTS[name]
    assert kind in [finding.check for finding in audited(values, steps, plant).findings]


def test_adam_on_a_small_model_is_no_leak():
    report = audited(3, 100, run=Regression(3, inner=torch.optim.Adam, weight_decay=0.01))
    assert report.verdict == "no_violation"


def test_too_many_steps_are_found_while_a_small_model_trains():
    run = Regression(2)
    monitor = run.attach(claim=(2.0, 1e-5))
    run.train(20)
    assert not monitor.violated
    run.train(20)
    assert [finding.check for finding in monitor.findings] == ["promise"]


def test_shuffled_batches_are_found_in_a_small_model():
    report = audited(2, 20, run=Regression(2, shuffled=True))
    assert report.findings[0].check == "not_poisson"


def test_a_pass_needs_values_enough_to_catch_half_the_noise():
    too_few = noise_only(8, 7, 1.0, seed=0).report()
    assert [gap.code for gap in too_few.gaps] == [Code.NO_POWER]
    assert noise_only(8, 8, 1.0, seed=0).report().verdict == "no_violation"
    assert sum(noise_only(8, 8, 0.5, seed).violated for seed in range(100)) >= 96
    # With half as many values, the fault would often have slipped through.
    assert sum(noise_only(8, 4, 0.5, seed).violated for seed in range(40)) <= 32


@pytest.mark.slow
@pytest.mark.parametrize("values", [1, 2, 8])
def test_correct_noise_on_a_small_model_holds_the_level(values):
    assert sum(noise_only(values, 100, 1.0, seed).violated for seed in range(60)) <= 3


def test_the_noise_of_a_small_model_is_pooled_over_a_resume():
    first = noise_only(8, 4, 1.0, seed=0)
    second = fdp.LoopMonitor(np.zeros(8), sample_rate=0.1, look_every=1000)
    second.load_state_dict(first.state_dict())
    random = np.random.default_rng(1)
    for _ in range(4):
        total = second.add_canaries(np.ones(8), max_grad_norm=1.0)
        second.observe(total + 2 * random.normal(size=8), noise_multiplier=2.0)
    assert second.report().verdict == "no_violation"


def test_correlated_noise_is_no_pass_without_canaries():
    random = np.random.default_rng(0)
    monitor = fdp.LoopMonitor(np.zeros(500), sample_rate=0.1, canaries=0, claim=(50.0, 1e-5))
    noise = random.normal(size=500)
    for _ in range(10):
        noise = 0.6 * noise + 0.8 * random.normal(size=500)
        total = monitor.add_canaries(np.zeros(500), max_grad_norm=1.0)
        monitor.observe(total + 2 * noise, noise_multiplier=2.0)
    assert "measured only with canaries" in monitor.report().doubt


@pytest.mark.parametrize("option", [{"passive": False}, {"direct_checks": False}, {"on_step": id}])
def test_an_option_that_needs_canaries_is_refused_without_them(option):
    with pytest.raises(fdp.InputError, match="needs canaries"):
        fdp.LoopMonitor(np.zeros(500), sample_rate=0.1, canaries=0, **option)


@pytest.mark.parametrize(("share", "kinds"), [(1.0, []), (0.5, ["noise_scale"])])
def test_one_of_many_trainings_is_tested_in_a_step_and_its_evidence_holds_no_model(share, kinds):
    run = Regression(200)
    scale_noise(run, share)
    run.engine.accountant.get_epsilon = pytest.fail
    options = Options(
        claim=fdp.Promise(None),
        significance=1e-6,
        delta=1e-5,
        seed=0,
        passive=True,
        canaries=0,
        asks_accountant=False,
    )
    monitor = Monitor(run.optimizer, run.loader, run.engine.accountant, None, options)
    run.train(1)
    _, evidence = monitor.evidence()
    monitor.detach()
    weight = weakref.ref(run.optimizer.params[0])
    del run, monitor
    gc.collect()
    assert weight() is None
    assert [finding.check for finding in evidence.all_of(fdp.Finding)] == kinds
    assert evidence.releases[0].measured.run.steps == 1
