"""What the ledger's hooks must leave as it is, and what they must not pile up."""

import copy
import itertools
import sys
import warnings

import pytest
import torch
from torch import nn
from torch.utils.data import Dataset

from fdp_torch.instrument.patches import Patches
from fdp_torch.watch.ledger.weight_log import WeightLog
from fdp_torch.watch.real_run import RealRun
from fdp_torch.watch.tasks import Host
from tests.catalogue.watch.composing import network, private, table, train


@pytest.fixture
def session():
    torch.manual_seed(0)
    with Patches() as patches:
        yield RealRun().start(Host(patches=patches, stop=sys.exit))


@pytest.fixture
def log():
    torch.manual_seed(0)
    with Patches() as patches:
        yield WeightLog(patches, lambda: None)


def plain(model):
    return model, torch.optim.SGD(model.parameters(), lr=0.2), [table(20).tensors]


def test_a_warning_in_backward_names_the_scripts_line(session):
    train(*plain(network()))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        train(*private(network(), table(200)))
    files = {each.filename for each in caught if "backward hook" in str(each.message)}
    assert files == {train.__code__.co_filename}


def noisy(inputs):
    return inputs + nn.init.normal_(torch.empty_like(inputs))


def test_torchscript_compiles_a_call_of_an_initialiser(log):
    assert torch.jit.script(noisy)(torch.zeros(3)).all()


class Stream(Dataset):
    def __init__(self):
        self.records = table(400)
        self.positions = itertools.count()
        self.given = []

    def __len__(self):
        return 200

    def __getitem__(self, _):
        self.given.append(next(self.positions))
        return self.records[self.given[-1]]


def test_a_data_set_that_reads_on_in_a_stream_loses_no_record(session):
    data = Stream()
    model, optimizer, loader = private(network(), data)
    batch = next(iter(loader))
    given = data.given.copy()
    train(model, optimizer, [batch])
    assert next(data.positions) == given[-1] + 1


def test_weights_that_are_clamped_at_each_step_of_a_gan_stay_in_one_stretch(log):
    critic = plain(network())
    generator = plain(network())
    for _ in range(30):
        train(*critic)
        for parameter in critic[0].parameters():
            parameter.data.clamp_(-0.05, 0.05)
        train(*generator)
    assert len(log.stretches) <= 6


def test_a_moving_average_that_is_loaded_at_each_step_is_sighted_ever_less(log):
    parts = plain(network())
    smoothed = copy.deepcopy(parts[0])
    for _ in range(256):
        train(*parts)
        smoothed.load_state_dict({key: 0.5 * each for key, each in parts[0].named_parameters()})
    assert 64 < len(log.sightings) <= 128
