"""A verdict does not depend on the scores' unit."""

import numpy as np
import pytest
import torch

import fdp_torch as fdp
from fdp_torch import GaussianDP
from fdp_torch.sequential.units import Unit
from tests.sequential.trials import every_method, run, shifted, within_level

UNITS = {
    "tiny": lambda scores: scores * 1e-300,
    "huge": lambda scores: scores * 1e306,
    "offset": lambda scores: scores + 1e12,
    "huge offset": lambda scores: scores * 1e238 + 1e250,
    "tiny offset": lambda scores: scores * 1e-262 - 1e-250,
}


@every_method
def test_a_false_claim_falls_as_soon_in_any_unit_and_a_true_one_stands(method):
    # One batch holds every unit, so each row must choose its own.
    scores = shifted(1.5, 30, 300)
    batch = np.concatenate([scores, *(convert(scores) for convert in UNITS.values())], axis=1)
    engine = run(method, [GaussianDP(0.3), GaussianDP(1.5)], batch)
    assert engine.violated[:, 0].all()
    plain, *converted = engine.samples_used[:, 0].split(30)
    for stops in converted:
        assert (stops == plain).double().mean() > 0.9
    for rejected in engine.violated[:, 1].split(30):
        assert within_level(rejected, 0.05)


def test_the_bounds_are_the_same_in_any_unit():
    # Rounded, so that an offset makes no new ties, which would change the shuffle.
    scores = shifted(2, 300).round(2)
    plain = fdp.audit(*scores)
    assert plain.mu_lower > 1
    for convert in UNITS.values():
        converted = fdp.audit(*convert(scores))
        assert converted.mu_lower == pytest.approx(plain.mu_lower, abs=0.02)
        assert converted.attack.auc == pytest.approx(plain.attack.auc, abs=1e-3)


@pytest.mark.parametrize(
    "convert",
    [
        lambda scores: np.exp(scores + 240),
        lambda scores: np.exp(20 * scores + 500),
        lambda scores: np.exp(20 * scores - 600),
        lambda scores: np.tanh(scores - 1) * 1.7e308,
    ],
    ids=["likelihood ratios", "all huge", "all tiny", "the whole range of a float"],
)
def test_scores_over_many_orders_of_magnitude(convert):
    scores = convert(shifted(2, 500))
    assert fdp.audit(*scores, claim=GaussianDP(0.5)).violated
    assert not fdp.audit(*scores, claim=GaussianDP(2)).violated


@pytest.mark.parametrize("scale", [0, 1e-50, 1, 1e50])
def test_ordinary_scores_stay_exactly_as_they_are(scale):
    scores = torch.from_numpy(scale * (1000 + shifted(1, 50)))
    unit = Unit.between(scores.amin(dim=1, keepdim=True), scores.amax(dim=1, keepdim=True))
    assert torch.equal(unit.convert(scores), scores)
