import dp_accounting as events
import numpy as np
import pytest

import fdp_torch as fdp
from fdp_torch.claims import ConcentratedDP
from fdp_torch.claims.forms import read_claim
from fdp_torch.cli.options import make_claim

ALPHA = np.r_[np.geomspace(1e-6, 0.01, 30), np.linspace(0, 1, 101)]


@pytest.mark.parametrize("rho", [0.005, 0.5, 4.0])
def test_the_curve_lies_under_those_of_mechanisms_with_that_rho(rho):
    # The Gaussian mechanism with μ, and any mechanism with a pure ε, have ρ = μ²/2 and ε²/2.
    size = (2 * rho) ** 0.5
    curve = ConcentratedDP(rho)(ALPHA)
    assert (curve <= fdp.GaussianDP(size)(ALPHA) + 1e-12).all()
    assert (curve <= fdp.ApproxDP(size, 0)(ALPHA) + 1e-12).all()
    assert (curve >= fdp.GaussianDP(1.7 * size)(ALPHA) - 0.01).all()


@pytest.mark.parametrize(("rho", "xi"), [(0.05, 0), (0.5, 0), (2, 0.3)])
def test_its_epsilon_is_that_of_the_renyi_accountant(rho, xi):
    theirs = events.rdp.RdpAccountant().compose(events.ZCDpEvent(rho, xi)).get_epsilon(1e-5)
    assert ConcentratedDP(rho, xi).epsilon_at(1e-5) == pytest.approx(theirs, rel=1e-3)


def test_composed_events_add_up_and_are_stored():
    thrice = events.SelfComposedDpEvent(events.ZCDpEvent(0.25), 3)
    claim = read_claim(events.ComposedDpEvent([thrice, events.ZCDpEvent(0.5, 0.1)]), 1e-5)
    assert claim == ConcentratedDP(1.25, 0.1) == make_claim(claim.to_dict())


def test_a_true_claim_stands_and_a_false_one_falls():
    # Randomised response with ε = 1 is 0.5-zCDP, and not 1-GDP.
    told = np.random.default_rng(0).random((2, 3000)) < np.e / (1 + np.e)
    scores = 1.0 * told[0], 1.0 - told[1]
    assert not fdp.audit(*scores, claim=events.ZCDpEvent(0.5)).violated
    assert fdp.audit(*scores, claim=events.ZCDpEvent(0.2)).violated
