"""Correct trainers that mask their padding after the pass, and the faults that look like them.

A sampler takes the number of records. It gives a batch, and how many of its first records count.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch

from tests.catalogue.outside.causes import Loop, poisson

RATE = 0.25


def padded(filler, headroom=4.0):
    """Poisson batches, filled to a size that lies so many deviations above their mean."""

    def sampler(records):
        size = round(records * RATE + headroom * (records * RATE * (1 - RATE)) ** 0.5)
        drawn = poisson(records, RATE)
        drawn = drawn[torch.randperm(len(drawn))][:size]
        return torch.cat([drawn, filler(drawn, records)])[:size], len(drawn)

    return sampler


def first_others(drawn, records):
    everyone = torch.arange(records)
    return everyone[~torch.isin(everyone, drawn)]


def random_others(drawn, records):
    return first_others(drawn, records)[torch.randperm(records - len(drawn))]


def whole_micro_batches(records):
    count = len(poisson(records, RATE))
    return torch.randperm(records)[: -(-count // 16) * 16], count


def all_counted(sampler):
    """The mask is forgotten."""
    return lambda records: (sampler(records)[0], records)


def fixed_size(records):
    return torch.randperm(records)[: round(records * RATE)], records


PADDED = {
    "other records": padded(random_others),
    "the first other records": padded(first_others),
    "any records": padded(lambda drawn, records: torch.randint(records, (records,))),
    "record 0": padded(lambda drawn, records: torch.zeros(records, dtype=torch.int64)),
    "the batch again": padded(lambda drawn, records: drawn.repeat(2)),
    "whole micro-batches": whole_micro_batches,
}


@dataclass(frozen=True)
class MaskingLoop(Loop):
    """Each copy of a record is clipped on its own, and counts unless it is masked."""

    draw: Callable = fixed_size

    def __call__(self, model, dataset):
        def draw(records, rate):
            batch, counted = self.draw(records)
            rows = dataset.tensors[0][batch[:counted], 0]
            copies[:] = rows.bincount(minlength=len(copies))[:, None]
            return batch

        def clip(gradients, kept):
            return gradients.renorm(2, 0, 1) * copies

        copies = torch.zeros(len(model.table.weight), 1)
        return Loop(**vars(self) | {"draw": draw, "clip": clip})(model, dataset)
