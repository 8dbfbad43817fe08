"""Which draws count as a program's own noise, and that changing one leaves all others alone."""

import random

import numpy as np
import pytest
import scipy.stats
import torch
from sklearn.model_selection import train_test_split
from torch import nn

from fdp_torch.instrument.noise_draws import NoiseDraws, Pick, Redraw
from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.rng_state import RngState
from fdp_torch.runtime.seeding import forked_generators


def drawn(draw, pick=None):
    """The draw, the places that were seen, and what the generators give next."""
    places = set()
    redraw = Redraw() if pick is None else Redraw(frozenset(drawn(draw)[1]), pick)
    with forked_generators(), Patches() as patches:
        operators = RngState(patches, 0, frozenset()).operators
        draws = NoiseDraws(patches, operators, redraw, 0, lambda place, _: places.add(place))
        draws.is_listening = draws.may_redraw = True
        value = np.asarray(draw()).tolist()
        with draws.paused():
            return value, places, (torch.rand(()).item(), np.random.rand(), random.random())


NOISES = {
    "torch": lambda: torch.randn(3),
    "like a tensor": lambda: torch.randn_like(torch.ones(3)),
    "in place": lambda: torch.empty(3).exponential_(),
    "NumPy": lambda: np.random.laplace(size=3),
    "a generator": lambda: np.random.default_rng(1).gumbel(size=3),
    "a weighted choice": lambda: np.random.choice(10**4, p=np.full(10**4, 1e-4)),
    "SciPy": lambda: scipy.stats.norm.rvs(),
    "Python": lambda: random.expovariate(1),
}
OTHERS = {
    "dropout": lambda: nn.functional.dropout(torch.ones(9)),
    "first weights": lambda: nn.Linear(2, 2).weight.detach(),
    "indices": lambda: [*torch.randperm(5), *torch.randint(9, (3,)), random.randrange(9)],
    "a sample": lambda: [*np.random.choice(9, 3), *np.random.default_rng(1).permutation(5)],
    "a split": lambda: train_test_split(range(9))[0],
}


@pytest.mark.parametrize("name", NOISES)
def test_noise_is_changed_and_nothing_that_is_drawn_later(name):
    value, places, later = drawn(NOISES[name])
    assert [place[0].file for place in places] == [__file__]
    other, _, also_later = drawn(NOISES[name], Pick.ANY)
    assert (other != value, also_later) == (True, later)


@pytest.mark.parametrize("name", OTHERS)
def test_other_randomness_is_no_noise(name):
    assert not drawn(OTHERS[name])[1]


RARE = {
    "one draw": lambda: np.random.geometric(0.993) - 1,
    "a difference": lambda: scipy.stats.dlaplace(5).rvs(),
    "from the middle of a uniform number": lambda: abs(random.random() - 0.5) < 0.003,
}


@pytest.mark.parametrize("name", RARE)
def test_rare_noise_is_brought_out(name):
    assert not drawn(RARE[name])[0]
    assert any(drawn(RARE[name], pick)[0] for pick in Pick)


def test_a_sampler_that_rejects_extremes_comes_to_an_end():
    assert abs(drawn(lambda: random.normalvariate(0, 1), Pick.HIGHEST)[0]) < 10


def test_numpys_generators_get_their_methods_back():
    usual = vars(np.random.Generator)["normal"]
    drawn(NOISES["a generator"])
    assert np.random.Generator.normal is usual
