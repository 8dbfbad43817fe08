"""A probe seeds NumPy, but each row still gets numbers of its own. That must accuse nobody."""

import numpy as np
import pytest
import torch
from torch import nn
from torch.utils.data import TensorDataset

from tests.catalogue.field.training import Training

COLUMNS, GENERATED = 9, 6


def drawn(rows):
    return torch.tensor(np.random.normal(size=(rows, COLUMNS)), dtype=torch.float32)


def paired(critic, real):
    """Each record is clipped together with one generated row."""
    return critic(drawn(len(real))).mean() - critic(real).mean()


def beside_fixed_rows(critic, real):
    """A fixed number of generated rows, and instance noise on the records."""
    scores = critic(torch.cat([drawn(GENERATED), real + drawn(len(real))]))
    return (scores[:GENERATED].sum() - scores[GENERATED:].sum()) / len(scores)


def critic_training(loss, seed):
    torch.manual_seed(seed)
    np.random.seed(seed)
    table = torch.rand(384, COLUMNS) ** 3
    table[:3] *= torch.tensor([[-6.0], [0.05], [2.0]])
    net = nn.Sequential(nn.Linear(COLUMNS, 32), nn.LeakyReLU(0.2), nn.Linear(32, 1), nn.Sigmoid())
    training = Training(net, TensorDataset(table), loading={"batch_size": 16})
    training.loss = lambda real: loss(training.model, real)
    return training


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("loss", [paired, beside_fixed_rows])
def test_a_correct_critic_with_rows_from_numpy_is_not_accused(loss, seed):
    assert critic_training(loss, seed).audit(4, seed=seed).findings == ()


def test_such_a_critic_is_still_caught_if_its_rows_are_clipped_one_by_one():
    def unpaired(critic, real):
        return critic(torch.cat([drawn(len(real)), real])).mean()

    (finding,) = critic_training(unpaired, 0).audit(4).findings
    assert finding.check == "sensitivity"
