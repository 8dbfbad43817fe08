import numpy as np
import pytest
import torch

from fdp_torch import InputError
from fdp_torch.sequential import boundary
from fdp_torch.sequential.boundary import simulated_quantile, upper_limit

SMALL = {"burn_in": 50, "look_every": 10, "horizon": 500, "paths": 2000}


@pytest.mark.parametrize(
    ("burn_in", "look_every", "tail", "expected"),
    [
        (50, 1, 0.05, 1.486),
        (50, 1, 0.025, 1.633),
        (50, 1, 0.005, 1.928),
        (100, 1, 0.025, 1.636),
        (50, 10, 0.025, 1.589),
    ],
)
def test_reference_values(burn_in, look_every, tail, expected, device):
    # Few paths cross after the table's horizon of 10,000, so the unlimited value is as close.
    found = simulated_quantile(tail, burn_in=burn_in, look_every=look_every, device=device)
    assert found.value == pytest.approx(expected, abs=0.02)


def test_the_papers_horizon_gives_the_reference_value():
    found = simulated_quantile(0.025, burn_in=50, look_every=10, horizon=10_000)
    assert found.value == pytest.approx(1.589, abs=0.02)


def test_thinning_late_looks_does_not_lower_the_value(monkeypatch):
    monkeypatch.setattr(boundary, "_DENSE_LOOKS", 2)
    monkeypatch.setattr(boundary, "_maxima", boundary._maxima.__wrapped__)
    found = simulated_quantile(0.025, burn_in=100, look_every=1, paths=100_000)
    assert found.value == pytest.approx(1.636, abs=0.015)


def test_the_standard_error_is_the_spread_over_seeds():
    found = [simulated_quantile(0.05, **SMALL, seed=seed) for seed in range(100)]
    spread = np.std([each.value for each in found])
    assert np.mean([each.standard_error for each in found]) == pytest.approx(spread, rel=0.25)


def test_one_seeded_simulation_serves_every_tail():
    state, before = torch.get_rng_state(), boundary._maxima.cache_info().misses
    first, other_tail = (simulated_quantile(tail, **SMALL, seed=1234) for tail in (0.05, 0.1))
    assert boundary._maxima.cache_info().misses == before + 1
    assert first.value > other_tail.value
    assert first == simulated_quantile(0.05, **SMALL, seed=1234)
    assert first.value == np.quantile(
        boundary._maxima.__wrapped__(50, 10, 500, 2000, 1234, torch.device("cpu")), np.float64(0.95)
    )
    assert first != simulated_quantile(0.05, **SMALL, seed=1235)
    assert torch.equal(state, torch.get_rng_state())


@pytest.mark.parametrize("tail", [0.05, 0.005, 0.001])
def test_the_bound_is_safe_where_simulation_can_tell(tail):
    bound = simulated_quantile(tail, burn_in=100, look_every=1, paths=1)
    simulated = simulated_quantile(tail, burn_in=100, look_every=1)
    assert bound.standard_error == 0 < simulated.standard_error
    assert simulated.value + 3 * simulated.standard_error < bound.value < 1.3 * simulated.value


def test_tinier_tails_get_higher_values():
    tails = [1e-3, 9e-4, 1e-6, 1e-12, 1e-100]
    values = [simulated_quantile(tail, burn_in=50, look_every=10).value for tail in tails]
    assert np.all(np.diff(values) > 0)


def test_the_box_has_a_floor_and_a_ceiling():
    rates, pairs = torch.tensor([[0.0, 0.2, 0.99]]), torch.full((3,), 100.0)
    width = 2 * np.sqrt(np.log(22) / 100)
    limits = upper_limit(rates, pairs, critical=2, burn_in=50)
    assert limits[0].tolist() == pytest.approx([0.05 * width, 0.2 + 0.4 * width, 1])


@pytest.mark.parametrize("bad", [{"burn_in": 0}, {"look_every": 0}, {"horizon": 49}, {"paths": 0}])
def test_bad_settings_are_refused(bad):
    with pytest.raises(InputError, match=next(iter(bad))):
        simulated_quantile(0.05, **SMALL | bad)


def test_the_simulation_ignores_torchs_global_settings():
    arguments = 50, 10, None, 100, 0, torch.device("cpu")
    expected = boundary._maxima.__wrapped__(*arguments)
    with torch.autocast("cpu"), torch.device("meta"):
        assert np.array_equal(boundary._maxima.__wrapped__(*arguments), expected)
