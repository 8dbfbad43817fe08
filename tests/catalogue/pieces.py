"""Batches that come in several pieces: ways to add them up, right and wrong.

Each function changes a `Loop` of ``opacus_setups`` whose batches BatchMemoryManager cuts.
"""

import torch

from tests.catalogue.opacus_setups import Setup

HOOKS = Setup(physical_batch_size=24)
GHOST = Setup(mode="ghost", physical_batch_size=24)


def keep_ghost_sum_in_grad(loop):
    def accumulate():
        for parameter in loop.optimizer.params:
            if parameter.summed_grad is None:
                parameter.summed_grad = parameter.grad
            else:
                parameter.summed_grad += parameter.grad

    loop.optimizer.accumulate = accumulate


def take_grad_away_for_the_ghost_sum(loop):
    """No copy either, but the next backward pass makes a new tensor."""
    keep_ghost_sum_in_grad(loop)
    zero_grad = loop.optimizer.zero_grad
    accumulate = loop.optimizer.accumulate

    def accumulate_and_let_go():
        accumulate()
        for parameter in loop.optimizer.params:
            parameter.grad = None

    loop.optimizer.accumulate = accumulate_and_let_go
    loop.optimizer.zero_grad = lambda *_: zero_grad(set_to_none=True)


def _after_clipping(loop, change):
    """Call ``change(parameter, the sum before)`` after each piece."""
    clip = loop.optimizer.clip_and_accumulate

    def clip_and_change():
        parameters = loop.optimizer.params
        sums = [getattr(parameter, "summed_grad", None) for parameter in parameters]
        before = [None if total is None else total.clone() for total in sums]
        clip()
        for parameter, earlier in zip(parameters, before, strict=True):
            change(parameter, earlier)

    loop.optimizer.clip_and_accumulate = clip_and_change


def keep_clipped_sum_in_grad(loop):
    def share_memory(parameter, _):
        parameter.grad = parameter.summed_grad

    _after_clipping(loop, share_memory)


def add_the_earlier_pieces_again(loop):
    def add_again(parameter, earlier):
        if earlier is not None:
            parameter.summed_grad += earlier

    _after_clipping(loop, add_again)


def keep_only_the_last_piece(loop):
    def drop(parameter, earlier):
        if earlier is not None:
            parameter.summed_grad -= earlier

    _after_clipping(loop, drop)


def _scale_norm_after_each_piece(loop, factor):
    optimizer = loop.optimizer
    first_norm = optimizer.max_grad_norm

    def step():
        optimizer.step()
        is_within_batch = optimizer._is_last_step_skipped
        optimizer.max_grad_norm = (
            optimizer.max_grad_norm * factor if is_within_batch else first_norm
        )

    loop._step = step


def shrink_the_norm_between_pieces(loop):
    _scale_norm_after_each_piece(loop, 0.7)


def widen_the_norm_between_pieces(loop):
    _scale_norm_after_each_piece(loop, 1.3)


def mask_the_ghost_sum(loop):
    accumulate = loop.optimizer.accumulate

    def masked():
        for parameter in loop.optimizer.params:
            parameter.grad.view(-1)[::2] = torch.zeros(())
        accumulate()

    loop.optimizer.accumulate = masked


# Each with the finding that it must get.
FAULTS = {
    "the ghost sum is p.grad": (GHOST, keep_ghost_sum_in_grad, "sensitivity"),
    "the clipped sum is p.grad": (HOOKS, keep_clipped_sum_in_grad, "clipping"),
    "earlier pieces are added again": (HOOKS, add_the_earlier_pieces_again, "sensitivity"),
    "the norm shrinks": (HOOKS, shrink_the_norm_between_pieces, "sensitivity"),
}
LOOK_ALIKES = {
    "the ghost sum takes p.grad over": (GHOST, take_grad_away_for_the_ghost_sum),
    "the ghost sum is masked": (GHOST, mask_the_ghost_sum),
    "only the last piece is kept": (HOOKS, keep_only_the_last_piece),
    "the norm grows": (HOOKS, widen_the_norm_between_pieces),
    "sixteen pieces": (Setup(physical_batch_size=4), lambda loop: None),
    "bfloat16": (Setup(physical_batch_size=24, half_parameters=True), lambda loop: None),
}
