from types import SimpleNamespace

import pytest
import torch
from opacus import PrivacyEngine
from opacus.accountants import RDPAccountant
from opacus.optimizers import DPOptimizer

import fdp_torch as fdp
from fdp_torch.integrations.discovery import find_accountant, find_optimizer


def dp_optimizer():
    inner = torch.optim.SGD(torch.nn.Linear(2, 2).parameters())
    return DPOptimizer(inner, noise_multiplier=1, max_grad_norm=1, expected_batch_size=1)


def test_the_optimizer_is_the_frameworks_or_else_an_owners():
    first, second = dp_optimizer(), dp_optimizer()
    owners = [SimpleNamespace(private=second)]
    assert find_optimizer([first.original_optimizer, first], owners) is first
    assert find_optimizer([first.original_optimizer], owners) is second
    with pytest.raises(fdp.InputError, match="has 2"):
        find_optimizer([first, second], [])


def test_the_accountant_is_the_one_that_the_user_reads():
    optimizer, engine, other = dp_optimizer(), PrivacyEngine(), RDPAccountant()
    both, only_other = [SimpleNamespace(a=other, b=engine)], [SimpleNamespace(a=other)]
    assert find_accountant(optimizer, both) is None
    assert find_accountant(optimizer, only_other) is other
    optimizer.attach_step_hook(engine.accountant.get_optimizer_hook_fn(0.1))
    for owners in [], both, only_other:
        assert find_accountant(optimizer, owners) is engine.accountant
    other.step(noise_multiplier=1, sample_rate=0.1)
    assert find_accountant(optimizer, only_other) is other
