import numpy as np
import pytest
import torch

import fdp_torch as fdp
from tests.catalogue.simulated import simulated_run

ALONE = {"one_step": False, "direct_checks": False, "look_every": 1}
APT = {"method": fdp.Apt()}


@pytest.mark.parametrize(
    ("mu", "options", "runs"),
    [(1, ALONE | APT, 200), (4, ALONE | APT, 15), (1, APT, 100), (1, {}, 40)],
)
@pytest.mark.slow
def test_false_alarms_at_an_exactly_tight_claim_stay_within_the_level(mu, options, runs):
    claim = fdp.GaussianDP(mu)
    alarms = sum(
        simulated_run(seed, steps=4, sigma=2 / mu, claim=claim, **options) for seed in range(runs)
    )
    assert alarms <= 0.05 * runs + 2 * (0.05 * 0.95 * runs) ** 0.5


@pytest.mark.parametrize("method", [fdp.Apt(), fdp.Betting()])
def test_the_whole_run_audit_alone_catches_a_false_claim(method):
    caught = [
        simulated_run(seed, steps=4, sigma=2, scale=0.5, method=method, **ALONE)
        for seed in range(10)
    ]
    assert all(caught)


@pytest.mark.parametrize(
    ("scale", "poisson", "check"),
    [(1, True, None), (0.8, True, "noise_scale"), (1, False, "not_poisson")],
)
def test_a_numpy_loop(scale, poisson, check):
    random = np.random.default_rng(0)
    shapes = {"weight": (50, 60), "bias": (50,)}
    monitor = fdp.LoopMonitor(
        {name: np.zeros(shape) for name, shape in shapes.items()},
        sample_rate=0.1,
        records=1000,
        significance=0.001,
    )
    for _ in range(25):
        sums = {name: random.normal(size=shape) for name, shape in shapes.items()}
        monitor.add_canaries(sums, max_grad_norm=2.0)
        noised = {
            name: (s + random.normal(0, 3 * scale, s.shape)) / 100 for name, s in sums.items()
        }
        size = random.binomial(1000, 0.1) if poisson else 100
        monitor.observe(noised, noise_multiplier=1.5, divided_by=100, batch_size=size)
    report = monitor.report()
    assert [finding.check for finding in report.findings[:1]] == [check] * bool(check)
    statuses = {entry.check: entry.status for entry in report.coverage}
    assert statuses["sensitivity"] == statuses["accounting"] == "not_tested"
    assert statuses[check or "sampling_rate"] == ("failed" if check else "passed")


def test_canaries_reach_a_transposed_tensor(device):
    total = torch.zeros(60, 50, device=device).T
    seen = []
    monitor = fdp.LoopMonitor(total, sample_rate=1, on_step=seen.append, passive=False)
    monitor.add_canaries(total, max_grad_norm=3)
    monitor.observe(total, noise_multiplier=1)
    assert torch.equal(seen[0].released, seen[0].took_part.double())
    assert total.sum() == 3 * seen[0].took_part.sum() > 0


def test_calls_out_of_order_or_with_other_shapes_are_refused():
    total = torch.zeros(3000)
    monitor = fdp.LoopMonitor(total, sample_rate=0.5)
    with pytest.raises(fdp.InputError, match="before observe"):
        monitor.observe(total, noise_multiplier=1)
    with pytest.raises(fdp.InputError, match="shapes differ"):
        monitor.add_canaries(total[1:], max_grad_norm=1)
    with pytest.raises(fdp.InputError, match="NumPy array"):
        monitor.add_canaries(total.tolist(), max_grad_norm=1)
    monitor.add_canaries(total, max_grad_norm=1)
    with pytest.raises(fdp.InputError, match="before the next step"):
        monitor.add_canaries(total, max_grad_norm=1)
