"""The canaries' scores, on DP-SGD whose noised sums are known."""

import math

import pytest
import torch

from fdp_torch.outside.witness.model import displacement
from fdp_torch.outside.witness.recorder import StepRecorder
from fdp_torch.outside.witness.rows import COLUMNS, WitnessRows
from fdp_torch.outside.witness.scores import every_step_scores
from tests.catalogue.outside.trainers import OPTIMIZERS


def simulated(optimizer, sigma, rate, steps):
    """The observations, and the canaries' log-likelihood ratios from the noised sums themselves."""
    torch.manual_seed(0)
    rows = WitnessRows.draw(3000, seed=0)
    recorder = StepRecorder(rows)
    weights = torch.zeros(len(rows), COLUMNS, requires_grad=True)
    stepper = OPTIMIZERS[optimizer]([weights])
    exact = torch.zeros(len(rows))
    for _ in range(steps):
        drawn = torch.from_numpy(rows.in_dataset) & (torch.rand(len(rows)) < rate)
        recorder.observe_pass(weights.detach(), drawn.nonzero(), torch.ones(int(drawn.sum()), 2))
        weights.grad = sigma * torch.randn_like(weights) - drawn[:, None] / math.sqrt(COLUMNS)
        ratios = torch.exp((-displacement(weights.grad) - 0.5) / sigma**2)
        exact += torch.log(1 - rate + rate * ratios)
        stepper.step()
    return recorder.finish(weights), exact[rows.canaries]


@pytest.mark.parametrize("optimizer", OPTIMIZERS)
def test_the_scores_are_the_likelihood_ratios_whatever_the_optimizer(optimizer):
    seen, exact = simulated(optimizer, sigma=1.0, rate=0.125, steps=80)
    agreement = torch.corrcoef(torch.stack([every_step_scores(seen).float(), exact]))[0, 1]
    assert agreement > (0.9 if optimizer == "Adam" else 0.98)
    assert seen.mean_move() == pytest.approx(1, abs=0.05)
    assert (seen.steps, seen.repeats, seen.repeated_noise_steps) == (80, 0, 0)
    assert not seen.has_mixed_columns


def test_a_score_does_not_depend_on_which_canaries_were_drawn():
    rows = WitnessRows.draw(300, seed=0)
    path = torch.randn(6, len(rows), COLUMNS, generator=torch.Generator().manual_seed(0)).cumsum(0)
    calibration = torch.arange(len(rows))[rows.calibration][::2]
    scores = []
    for canaries in (torch.arange(100), torch.arange(150, 300)):
        recorder = StepRecorder(rows)
        batch = torch.cat([canaries, calibration])[:, None]
        for weights in path[:-1]:
            recorder.observe_pass(weights, batch, torch.ones(len(batch), 2))
        scores.append(every_step_scores(recorder.finish(path[-1])))
    assert torch.equal(*scores)
