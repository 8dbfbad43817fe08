"""What the checks of a sampler find does not depend on how often the run was resumed."""

import io

import numpy as np
import pytest
import torch

import fdp_torch as fdp

RECORDS, RATE, ZEROS = 400, 0.1, np.zeros(600)


def poisson(random, rates=RATE):
    return np.flatnonzero(random.random(RECORDS) < rates)


def shuffled(random):
    return [batch for _ in range(2) for batch in random.permutation(RECORDS).reshape(10, -1)]


def weighted(random):
    return [poisson(random, np.resize([0.02, 0.18], RECORDS)) for _ in range(30)]


def replayed_late(random):
    batches = [poisson(random) for _ in range(70)]
    return [*batches, batches[66]]


def kept_in_a_list(random):
    """The monitor is told only the sizes."""
    return [len(poisson(random)) for _ in range(6)] * 6


def correct(random):
    return [poisson(random) for _ in range(30)]


def new_monitor():
    return fdp.LoopMonitor(ZEROS, sample_rate=RATE, records=RECORDS, canaries=100, seed=0)


def outcome(batches, resume_every):
    random = np.random.default_rng(1)
    monitor = new_monitor()
    for step, batch in enumerate(batches, start=1):
        total = monitor.add_canaries(ZEROS, max_grad_norm=1.0)
        drawn = {"batch_size": batch} if isinstance(batch, int) else {"indices": batch}
        monitor.observe(total + random.normal(size=len(ZEROS)), noise_multiplier=1.0, **drawn)
        if step % resume_every == 0:
            torch.save(monitor.state_dict(), stream := io.BytesIO())
            monitor = new_monitor()
            monitor.load_state_dict(torch.load(io.BytesIO(stream.getvalue()), weights_only=True))
    report = monitor.report()
    return [(finding.check, finding.step) for finding in report.findings], report.as_run


@pytest.mark.parametrize(
    ("sampler", "first_found"),
    [
        (correct, []),
        (shuffled, ["not_poisson"]),
        (weighted, ["unequal_rates"]),
        (replayed_late, ["replayed_batches"]),
        (kept_in_a_list, ["replayed_batches"]),
    ],
)
def test_a_run_that_is_resumed_every_third_step_ends_as_an_unbroken_one(sampler, first_found):
    batches = sampler(np.random.default_rng(0))
    findings, as_run = outcome(batches, resume_every=1000)
    assert [check for check, _ in findings[:1]] == first_found
    resumed_findings, resumed_as_run = outcome(batches, resume_every=3)
    assert resumed_findings == findings
    # Counts that looked like Poisson's until the fault began were not kept.
    assert resumed_as_run == as_run or sampler is replayed_late
