"""Which loader feeds a step, with autograd on and off."""

import pytest
import torch
from torch.utils.data import DataLoader

from fdp_torch.instrument.loaders import Loaders
from fdp_torch.instrument.patches import Patches


@pytest.fixture
def loaders():
    with Patches() as patches:
        yield Loaders(patches)


def loader(records):
    return DataLoader(range(records), batch_size=2)


@torch.no_grad()
def test_a_loop_with_autograd_off_is_fed_by_its_running_pass(loaders):
    training = loader(8)
    for _ in training:
        for _ in range(12):
            list(loader(6))
        assert loaders.feeder(None) is training


def test_an_evaluation_that_is_left_open_feeds_no_step(loaders):
    with torch.no_grad():
        evaluation = iter(loader(6))
        next(evaluation)
    assert loaders.feeder(None) is None
    training = loader(8)
    for _ in training:
        with torch.no_grad():
            next(evaluation, None)
            assert loaders.feeder(None) is training


@torch.no_grad()
def test_only_a_loader_that_has_fed_a_step_trains_with_autograd_off(loaders):
    seen = []

    def fetch(current, fetch):
        seen.append(current.may_train_now)
        return fetch()

    loaders.fetch = fetch
    training = loader(8)
    for _ in training:
        loaders.feeder(None)
    seen.clear()
    next(iter(loader(6)))
    next(iter(training))
    assert seen == [False, True]
