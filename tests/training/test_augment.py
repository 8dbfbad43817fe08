from collections import Counter
from itertools import product

import pytest
import torch
from scipy.stats import chisquare
from torch.nn import functional

from fdp_torch.errors import InputError
from fdp_torch.runtime.seeding import seeded_generator
from fdp_torch.training.augment import augment


def run(images, *, copies=1, padding=2, flip=True, seed=0):
    generator = seeded_generator(seed, device=images.device)
    return augment(images, copies=copies, padding=padding, flip=flip, generator=generator)


@pytest.fixture
def images(device):
    return torch.arange(2 * 3 * 6 * 7.0, device=device).view(2, 3, 6, 7)


def key(image):
    return tuple(image.flatten().tolist())


@pytest.mark.parametrize("flip", [False, True])
def test_copies_are_uniform_over_the_crops_of_their_own_record(images, flip):
    rows = run(images, copies=1000, flip=flip)
    for padded, copies in zip(
        functional.pad(images, (2,) * 4, "reflect"), rows.split(1000), strict=True
    ):
        crops = [
            padded[:, top : top + 6, left : left + 7] for top, left in product(*[range(5)] * 2)
        ]
        crops += [crop.flip(2) for crop in crops if flip]
        counts = Counter(map(key, copies))
        assert set(counts) == set(map(key, crops))
        assert chisquare(list(counts.values())).pvalue > 1e-4


def test_records_get_draws_of_their_own(images):
    assert len(set(map(key, run(images[:1].expand(40, -1, -1, -1))))) > 10


def test_without_padding_or_flips_it_only_repeats(images):
    assert torch.equal(run(images, copies=2, padding=0, flip=False), images[[0, 0, 1, 1]])


def test_draws_only_from_its_generator(images):
    state = torch.get_rng_state()
    assert torch.equal(run(images, copies=8), run(images, copies=8))
    assert not torch.equal(run(images, copies=8), run(images, copies=8, seed=1))
    assert torch.equal(state, torch.get_rng_state())


def test_an_empty_batch_stays_empty(images):
    assert run(images[:0], copies=3).shape == (0, 3, 6, 7)


@pytest.mark.parametrize("option", [{"padding": 6}, {"padding": -1}, {"copies": 0}])
def test_refuses_impossible_options(images, option):
    with pytest.raises(InputError, match=next(iter(option))):
        run(images, **option)
