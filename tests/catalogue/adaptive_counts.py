"""Opacus's adaptive clipping with its noisy count charged, left out, or short of noise.

Each function changes a `Loop` of ``opacus_setups``.
"""

import types

import torch
from opacus.optimizers import AdaClipDPOptimizer, DPOptimizer

from tests.catalogue.opacus_setups import Setup

HOOKS = Setup(adaptive=True, clipping="adaptive")
GHOST = Setup(adaptive=True, mode="ghost")


def gradient_sigma(sigma, count_std):
    """The σ that the gradient needs if it and the count are to have ``sigma`` together."""
    return (sigma**-2 - (2 * count_std) ** -2) ** -0.5


def set_count_std(loop, std):
    loop.optimizer.unclipped_num_std = std


def charge_the_gradient_alone(loop, count_std=0.7):
    """As Opacus did before 1.6: the accountant is told the gradient's raised σ."""
    optimizer = loop.optimizer
    optimizer.unclipped_num_std = count_std
    optimizer.noise_multiplier = gradient_sigma(optimizer.noise_multiplier, count_std)

    def add_noise():
        DPOptimizer.add_noise(optimizer)
        optimizer.unclipped_num = optimizer.unclipped_num + count_std * torch.randn(())

    optimizer.add_noise = add_noise


def scale_count_noise(loop, share):
    optimizer = loop.optimizer

    def add_noise():
        count = optimizer.unclipped_num
        AdaClipDPOptimizer.add_noise(optimizer)
        optimizer.unclipped_num = count + share * (optimizer.unclipped_num - count)

    optimizer.add_noise = add_noise


def noise_the_count_in_the_update(loop):
    """Correct, but not where it can be seen."""
    scale_count_noise(loop, 0.0)

    def update_max_grad_norm(optimizer):
        noise = optimizer.unclipped_num_std * torch.randn(())
        optimizer.unclipped_num = optimizer.unclipped_num + noise
        AdaClipDPOptimizer.update_max_grad_norm(optimizer)

    loop.optimizer.update_max_grad_norm = types.MethodType(update_max_grad_norm, loop.optimizer)


def charge_the_ghost_gradient_alone(loop):
    optimizer = loop.optimizer
    accountant = loop.engine.accountant
    sigma = gradient_sigma(loop.setup.sigma, loop.setup.batch_size / 20)
    optimizer.attach_step_hook(
        lambda _: accountant.step(noise_multiplier=sigma, sample_rate=loop.loader.sample_rate)
    )
