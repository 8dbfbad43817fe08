"""Bugs in which records are drawn, and in what the accountant says."""

import itertools
from collections.abc import Callable, Iterator
from typing import Any

import torch
from torch import Tensor

from tests.catalogue.field.training import BATCH, RECORDS, Bug, Training

RATE = BATCH / RECORDS


class Sampler:
    """Gives ``draw(step of the epoch)`` as each batch."""

    def __init__(self, draw: Callable[[int], Tensor]) -> None:
        self._draw = draw

    def __len__(self) -> int:
        return RECORDS // BATCH

    def __iter__(self) -> Iterator[list[int]]:
        return (self._draw(step).tolist() for step in range(len(self)))


def drawing(draw: Callable[[int], Tensor], **loading: Any) -> Training:
    return Training(loading={"batch_sampler": Sampler(draw), **loading}, poisson_sampling=False)


def coins(rates: Any = RATE, generator: torch.Generator | None = None) -> Tensor:
    return (torch.rand(RECORDS, generator=generator) < rates).nonzero().flatten()


def weighted(faulty: bool, **loading: Any) -> Training:
    """A tenth of the records weigh five times as much. The twin accounts at their rate."""
    weights = torch.where(torch.arange(RECORDS) % 10 == 0, 5.0, 1.0)
    rates = RATE * weights / (weights.mean() if faulty else weights.max())
    return drawing(lambda _: coins(rates), **loading)


def reseeded_sampler(faulty: bool) -> Training:
    generator, seeds = torch.Generator(), itertools.count(int(torch.randint(2**30, ())))
    first = next(seeds)

    def draw(step: int) -> Tensor:
        if step == 0:
            generator.manual_seed(first if faulty else next(seeds))
        return coins(generator=generator)

    return drawing(draw)


def kept_batches(faulty: bool, *, shuffled: bool = False) -> Training:
    """The twin makes its list anew for each epoch."""
    training = Training(loading={"batch_size": 2 * BATCH})

    def batches() -> Iterator[Any]:
        kept: list[Any] = []
        while True:
            kept = kept if kept and faulty else list(training.loader)
            yield from (kept[i] for i in torch.randperm(len(kept))) if shuffled else kept

    training.batches = batches  # type: ignore[method-assign]
    return training


def balls_in_bins(faulty: bool) -> Training:
    """Each record joins one random batch an epoch, which gives Poisson's sizes."""
    bins = torch.zeros(RECORDS, dtype=torch.long)

    def draw(step: int) -> Tensor:
        if step == 0 or not faulty:
            bins.random_(RECORDS // BATCH)
        return (bins == step).nonzero().flatten()

    return drawing(draw)


def same_half_twice(faulty: bool) -> Training:
    def draw(_: int) -> Tensor:
        batch = coins()
        first = batch[batch < RECORDS // 2]
        return torch.cat([first, first]) if faulty else batch

    return drawing(draw)


def surplus_skip_signal(faulty: bool) -> Training:
    training = Training()
    optimizer = training.optimizer

    def step(batch: Any) -> None:
        for skip in [False] * faulty + [True, True] + [False] * (not faulty):
            optimizer.signal_skip_step(skip)
        for part in zip(*(column.tensor_split(3) for column in batch), strict=True):
            training.backward(part)
            optimizer.step()
            optimizer.zero_grad()

    training.step = step
    return training


def two_draws_a_step(faulty: bool) -> Training:
    training = Training(rand_on_empty=True)
    others = training.batches()

    def step(batch: Any) -> None:
        training.plain_step(list(map(torch.cat, zip(batch, next(others), strict=True))))

    if faulty:
        training.step = step
    return training


def central_limit_accountant(faulty: bool) -> Training:
    return Training(accountant="gdp" if faulty else "prv")


BUGS = {
    "weighted sampling at the mean rate": Bug(weighted, "unequal_rates", "weighted", most_steps=16),
    "weighted sampling, with loader workers": Bug(
        lambda faulty: weighted(faulty, num_workers=1, multiprocessing_context="fork"),
        "unequal_rates",
        "weighted",
        most_steps=11,
    ),
    "the sampler reseeded at each epoch": Bug(
        reseeded_sampler, "replayed_batches", "reseeding", most_steps=17
    ),
    "an epoch's batches kept in a list": Bug(
        kept_batches, "replayed_batches", "kept", most_steps=16
    ),
    "such a list, shuffled for each epoch": Bug(
        lambda faulty: kept_batches(faulty, shuffled=True),
        "replayed_batches",
        "kept",
        most_steps=29,
    ),
    "each record once an epoch, in batches of any size": Bug(
        balls_in_bins, "not_poisson", "turn", most_steps=11
    ),
    "two workers with the same records": Bug(same_half_twice, "repeated_record", "twice"),
    "a surplus skip signal": Bug(
        surplus_skip_signal, "repeated_record", "skip signal", most_steps=10
    ),
    "two draws a step, with rand_on_empty": Bug(
        two_draws_a_step, "sampling_rate", "as large", most_steps=2
    ),
    "the central-limit accountant": Bug(
        central_limit_accountant, "stated_epsilon", "at least", most_steps=10
    ),
}
