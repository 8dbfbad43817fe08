"""Logistic regressions too small for canaries: correct ones, and the faults that they may have."""

import torch
from opacus import PrivacyEngine
from torch import nn
from torch.utils.data import DataLoader, TensorDataset

import fdp_torch as fdp

RECORDS = 400
BATCH_SIZE = 40
SIGMA = 1.5


class Regression:
    """A model of so many trained ``values``: one weight for each column, and a bias."""

    def __init__(self, values, seed=0, *, inner=torch.optim.SGD, shuffled=False, **settings):
        torch.manual_seed(seed)
        inputs = 3 * torch.randn(RECORDS, max(values - 1, 1))
        data = TensorDataset(inputs, (inputs[:, :1] + torch.randn(RECORDS, 1) > 0).float())
        model = nn.Linear(inputs.shape[1], 1, bias=values > 1)
        self.engine = PrivacyEngine(accountant="rdp")
        self.model, self.optimizer, self.loader = self.engine.make_private(
            module=model,
            optimizer=inner(model.parameters(), lr=0.05, **settings),
            data_loader=DataLoader(data, batch_size=BATCH_SIZE, shuffle=shuffled),
            noise_multiplier=SIGMA,
            max_grad_norm=1.0,
            poisson_sampling=not shuffled,
        )
        self.before_epoch = lambda: None

    def backward(self, batch):
        inputs, labels = batch
        nn.functional.binary_cross_entropy_with_logits(self.model(inputs), labels).backward()

    def attach(self, **options):
        defaults = {"accountant": self.engine.accountant, "seed": 0}
        return fdp.attach(self.optimizer, self.loader, **defaults | options)

    def train(self, steps):
        while steps:
            self.before_epoch()
            for batch, _ in zip(self.loader, range(steps), strict=False):
                self.optimizer.zero_grad()
                self.backward(batch)
                self.optimizer.step()
                steps -= 1


def scale_noise(run, share):
    def add_noise():
        for parameter in run.optimizer.params:
            noise = share * SIGMA * torch.randn_like(parameter)
            parameter.grad = parameter.summed_grad + noise

    run.optimizer.add_noise = add_noise


def skip_clipping(run):
    def accumulate():
        for parameter in run.optimizer.params:
            parameter.summed_grad = parameter.grad_sample.sum(dim=0)

    run.optimizer.clip_and_accumulate = accumulate


def apply_the_clipped_sum(run):
    def scale_grad():
        for parameter in run.optimizer.params:
            parameter.grad = parameter.summed_grad / BATCH_SIZE

    run.optimizer.scale_grad = scale_grad


def step_by_the_clipped_sum_too(run):
    def step(*_):
        with torch.no_grad():
            for parameter in run.optimizer.params:
                parameter -= 0.01 * parameter.summed_grad

    run.optimizer.original_optimizer.register_step_post_hook(step)


def reseed_the_noise_each_epoch(run):
    run.optimizer.generator = torch.Generator()
    run.before_epoch = lambda: run.optimizer.generator.manual_seed(torch.initial_seed() + 1)


def sample_twice_as_often(run):
    run.loader.batch_sampler.sample_rate *= 2


def clamp_the_noised_gradient(run):
    scale_grad = run.optimizer.scale_grad

    def clamped():
        scale_grad()
        nn.utils.clip_grad_norm_(run.optimizer.params, 0.02)

    run.optimizer.scale_grad = clamped


# Each with the finding that it must get.
FAULTS = {
    "half the noise": (lambda run: scale_noise(run, 0.5), "noise_scale"),
    "no noise": (lambda run: scale_noise(run, 0.0), "no_noise"),
    "no clipping": (skip_clipping, "clipping"),
    "the clipped sum is applied": (apply_the_clipped_sum, "applied_gradient"),
    "a second step without noise": (step_by_the_clipped_sum_too, "update"),
    "the same noise in each epoch": (reseed_the_noise_each_epoch, "repeated_noise"),
    "batches twice as large": (sample_twice_as_often, "sampling_rate"),
}
LOOK_ALIKES = {
    "plain": lambda run: None,
    "noise drawn by hand": lambda run: scale_noise(run, 1.0),
    "the noised gradient is clamped": clamp_the_noised_gradient,
}
