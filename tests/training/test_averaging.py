import pytest
import torch
from torch import nn

from fdp_torch.errors import InputError
from fdp_torch.training.averaging import ParameterAverage


def start(device, decay=0.2):
    model = nn.Linear(1, 1, bias=False, device=device)
    nn.init.zeros_(model.weight)
    return model, ParameterAverage(model, decay=decay)


def follow(model, average, weights):
    for weight in weights:
        nn.init.constant_(model.weight, weight)
        average.update()
    with average.applied():
        return model.weight.item()


def test_the_decay_warms_up_to_its_limit(device):
    expected = 0.0
    for decay, weight in [(1 / 10, 1), (2 / 11, 5), (0.2, 2), (0.2, 9)]:
        expected = decay * expected + (1 - decay) * weight
    assert follow(*start(device), [1, 5, 2, 9]) == pytest.approx(expected)


def test_a_decay_of_zero_keeps_the_latest_weights(device):
    assert follow(*start(device, decay=0), [1, 5]) == 5


def test_the_model_gets_its_own_weights_back_after_an_error(device):
    model, average = start(device)
    follow(model, average, [1, 5])
    with pytest.raises(KeyboardInterrupt), average.applied():
        raise KeyboardInterrupt
    assert model.weight.item() == 5


def test_a_restored_average_continues_exactly(device, tmp_path):
    model, average = start(device, decay=0.99)
    follow(model, average, [1, 5])
    state = average.state_dict()
    expected = follow(model, average, [2, 9])
    torch.save(state, tmp_path / "average.pt")

    model, average = start(device, decay=0.99)
    average.load_state_dict(torch.load(tmp_path / "average.pt", "cpu", weights_only=True))
    assert follow(model, average, [2, 9]) == expected


def test_refuses_another_models_state_and_a_bad_decay(device):
    with pytest.raises(InputError, match="does not fit"):
        ParameterAverage(nn.Linear(2, 1, bias=False), decay=0.5).load_state_dict(
            start(device)[1].state_dict()
        )
    with pytest.raises(InputError, match="decay"):
        start(device, decay=1.5)
