import os
import random
import time

import numpy as np
import pytest
import torch
from torch import nn
from torch.nn import functional

from fdp_torch.instrument.patches import Patches
from fdp_torch.instrument.rng_state import Rng, RngState, rng_checksums
from fdp_torch.runtime.internals import MissingInternalError
from fdp_torch.runtime.seeding import forked_generators

DRAWS = {
    "randn": lambda size: torch.randn(size),
    "rand_like": lambda size: torch.rand_like(torch.ones(size)),
    "randint": lambda size: torch.randint(2**20, (size,)),
    "randperm": lambda size: torch.randperm(size),
    "normal": lambda size: torch.normal(0.0, 1.0, (size,)),
    "normal of a tensor": lambda size: torch.normal(torch.zeros(size), 2.0),
    "into a tensor": lambda size: torch.randn(size, out=torch.empty(size)),
    "bernoulli": lambda size: torch.bernoulli(torch.full((size,), 0.5)),
    "multinomial": lambda size: torch.multinomial(torch.ones(size), size // 2),
    "gamma": lambda size: torch.distributions.Gamma(torch.ones(size), 1.0).sample(),
    "dropout": lambda size: functional.dropout(torch.ones(size, requires_grad=True)),
    "rrelu": lambda size: functional.rrelu(-torch.ones(size), training=True),
    "inside an LSTM": lambda size: nn.LSTM(1, 2, 2, dropout=0.5)(torch.ones(size, 1, 1))[0],
    "inside attention": lambda size: functional.scaled_dot_product_attention(
        *torch.ones(3, 1, 1, size, 2), dropout_p=0.5
    ),
    "under vmap": lambda size: torch.vmap(functional.dropout, randomness="different")(
        torch.ones(2, size)
    ),
}


@pytest.fixture(autouse=True)
def _own_generators():
    with forked_generators():
        yield


def controlled(work, diverging=()):
    with Patches() as patches:
        RngState(patches, 0, frozenset(diverging)).diverge()
        return work()


@pytest.mark.parametrize("name", DRAWS)
def test_what_is_drawn_next_does_not_depend_on_an_operators_size(name):
    def next_number(size):
        torch.manual_seed(1)
        DRAWS[name](size)
        return torch.rand(()).item()

    assert next_number(40) != next_number(400)
    assert controlled(lambda: next_number(40) == next_number(400))
    assert next_number(40) != next_number(400)


@pytest.mark.parametrize("name", DRAWS)
def test_an_operator_repeats_and_diverges_though_the_program_seeds_it(name):
    def draw():
        torch.manual_seed(1)
        return DRAWS[name](64)

    assert torch.equal(controlled(draw), controlled(draw))
    assert not torch.equal(controlled(draw), controlled(draw, [Rng.TORCH]))


def test_draws_on_a_device_repeat_and_diverge(device):
    def draw():
        torch.manual_seed(1)
        return functional.dropout(torch.randn(64, device=device)).cpu()

    assert torch.equal(controlled(draw), controlled(draw))
    assert not torch.equal(controlled(draw), controlled(draw, [Rng.TORCH]))


def test_the_numbers_keep_their_distribution_and_their_gradients():
    def draw():
        ones = torch.ones(20_000, requires_grad=True)
        kept = functional.dropout(ones, 0.25)
        kept.sum().backward()
        return kept, ones.grad, torch.stack([torch.randn(()) for _ in range(2_000)])

    kept, gradient, singles = controlled(draw)
    assert torch.equal(kept, gradient)
    assert (kept > 0).float().mean() == pytest.approx(0.75, abs=0.02)
    assert singles.std() == pytest.approx(1, abs=0.08)


@pytest.mark.parametrize("rng", Rng)
def test_only_the_chosen_generator_diverges(rng):
    def draw():
        random.seed(3)
        return {
            Rng.TORCH: torch.rand(()).item(),
            Rng.NUMPY: (np.random.default_rng(3).random(), np.random.default_rng().random()),
            Rng.PYTHON: random.random(),
        }

    usual = controlled(draw)
    other = controlled(draw, [rng])
    assert [each for each in Rng if usual[each] != other[each]] == [rng]


def test_generators_that_drew_different_amounts_are_realigned():
    def states(count):
        with Patches() as patches:
            state = RngState(patches, 0, frozenset())
            np.random.random(count)
            before = rng_checksums()
            state.realign(step=1)
            return before, rng_checksums()

    (few, after_few), (many, after_many) = states(1), states(9)
    assert [rng for rng in Rng if few[rng] != many[rng]] == [Rng.NUMPY]
    assert after_few == after_many


def test_a_numpy_without_its_source_of_entropy_is_refused(monkeypatch):
    monkeypatch.delattr(np.random.bit_generator, "randbits")
    with pytest.raises(MissingInternalError, match="randbits"):
        controlled(list)


def fresh():
    return int.from_bytes(os.urandom(4), "big")


SEEDINGS = {
    "torch": (lambda: torch.manual_seed(fresh()), lambda: torch.rand(()).item()),
    "torch's own": (lambda: torch.seed(), lambda: torch.rand(()).item()),
    "NumPy": (lambda: np.random.seed(fresh()), lambda: np.random.random()),
    "a NumPy generator": (list, lambda: np.random.default_rng(seed=fresh()).random()),
    "Python": (lambda: random.seed(), lambda: random.random()),
    "the clock": (lambda: random.seed(time.time()), lambda: random.random()),
}


@pytest.mark.parametrize("name", SEEDINGS)
def test_seeds_from_the_system_repeat_once_they_are_replaced(name):
    seed, draw = SEEDINGS[name]

    def run(replaces_seeds, diverging=()):
        with Patches() as patches:
            RngState(patches, 0, frozenset(diverging), replaces_seeds=replaces_seeds).diverge()
            seed()
            return draw()

    assert run(False) != run(False)
    assert run(True) == run(True) != run(True, Rng)


def test_replaced_seeds_are_equal_only_where_the_programs_were():
    with Patches() as patches:
        RngState(patches, 0, frozenset(), replaces_seeds=True)
        first, other, again = (torch.manual_seed(seed).initial_seed() for seed in (5, 6, 5))
    assert first == again != other
