"""The witness and what it hears, on DP-SGD that is written out by hand."""

import copy
import math
import pickle

import pytest
import torch
from torch.nn import functional

from fdp_torch.outside.witness.model import COLUMNS, Witness, WitnessRows, pull
from fdp_torch.outside.witness.steps import WitnessSteps
from tests.catalogue.outside.trainers import OPTIMIZERS


def test_a_record_pulls_on_its_own_row_however_far_that_has_moved(device):
    model = Witness(5).to(device)
    for start in (0.0, 30.0):
        model.table.weight.data.fill_(start)
        model.zero_grad()
        logits = model(torch.tensor([[2], [3]], device=device))
        labels = torch.zeros(2, dtype=torch.long, device=device)
        functional.cross_entropy(logits, labels, reduction="sum").backward()
        assert not logits.any()
        assert pull(model.table.weight.grad).tolist() == pytest.approx([0, 0, -500, -1000, 0])


def test_only_passes_that_are_differentiated_are_heard_and_each_only_once():
    model, heard = Witness(5), []
    model.listener = lambda weights, rows, slopes: heard.append(rows.flatten().tolist())
    model(torch.tensor([[0]]))
    with torch.no_grad():
        model(torch.tensor([[1]]))
    loss = model(torch.tensor([[2], [4]])).sum()
    loss.backward(retain_graph=True)
    loss.backward()
    assert heard == [[2, 4]]
    assert copy.deepcopy(model).listener is pickle.loads(pickle.dumps(model)).listener is None


def simulated(optimizer, sigma, rate, steps):
    """What was heard, and the canaries' log-likelihood ratios from the noised sums themselves."""
    torch.manual_seed(0)
    rows = WitnessRows.draw(3000, seed=0)
    seen, weights = WitnessSteps(rows), torch.zeros(len(rows), COLUMNS, requires_grad=True)
    stepper, exact = OPTIMIZERS[optimizer]([weights]), torch.zeros(len(rows))
    for _ in range(steps):
        drawn = rows.trained & (torch.rand(len(rows)) < rate)
        seen.hear(weights.detach(), drawn.nonzero(), torch.ones(int(drawn.sum()), 2))
        weights.grad = sigma * torch.randn_like(weights) - drawn[:, None] / math.sqrt(COLUMNS)
        exact += torch.log(1 - rate + rate * torch.exp((-pull(weights.grad) - 0.5) / sigma**2))
        stepper.step()
    seen.see(weights)
    return seen, exact[rows.canaries]


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_the_scores_are_the_likelihood_ratios_whatever_the_optimizer(optimizer):
    seen, exact = simulated(optimizer, sigma=1.0, rate=0.125, steps=80)
    agreement = torch.corrcoef(torch.stack([seen.scores().float(), exact]))[0, 1]
    assert agreement > (0.9 if optimizer == "Adam" else 0.98)
    assert seen.mean_move() == pytest.approx(1, abs=0.05)
    assert (len(seen.sizes), seen.repeats, seen.foreseen_steps) == (80, 0, 0)


def test_a_score_does_not_depend_on_which_canaries_were_drawn():
    rows = WitnessRows.draw(300, seed=0)
    path = torch.randn(6, len(rows), COLUMNS, generator=torch.Generator().manual_seed(0)).cumsum(0)
    pilots, scores = torch.arange(len(rows))[rows.pilots][::2], []
    for canaries in (torch.arange(100), torch.arange(150, 300)):
        seen, batch = WitnessSteps(rows), torch.cat([canaries, pilots])[:, None]
        for weights in path:
            seen.hear(weights, batch, torch.ones(len(batch), 2))
        scores.append(seen.scores())
    assert torch.equal(*scores)
