"""Bugs in the noise, and in what really changes in a step."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from tests.catalogue.field.training import (
    FEATURES,
    WORDS,
    BagOfWords,
    Bug,
    Training,
    perceptron,
    table,
    texts,
)


def uniform_noise(faulty: bool) -> Training:
    draw = (lambda p: 12**0.5 * (torch.rand_like(p) - 0.5)) if faulty else torch.randn_like
    return Training().noise_with(draw)


def laplace_noise(faulty: bool) -> Training:
    laplace = torch.distributions.Laplace(0, 0.5**0.5)
    return Training().noise_with(
        (lambda p: laplace.sample(p.shape)) if faulty else torch.randn_like
    )


def rand_for_randn(faulty: bool) -> Training:
    return Training().noise_with(torch.rand_like if faulty else torch.randn_like)


def bare_entries(faulty: bool) -> Training:
    return Training().noise_with(
        lambda p: torch.randn_like(p) * (torch.rand_like(p) >= 0.002 * faulty)
    )


def sparse_noise(faulty: bool) -> Training:
    return Training(BagOfWords(), texts()).noise_with(
        lambda p: torch.randn_like(p) * ((p.summed_grad != 0) | (not faulty))
    )


def one_key(faulty: bool) -> Training:
    keys = itertools.count(4 * int(torch.randint(2**28, ())))

    def draw(parameter: Tensor) -> Tensor:
        key = next(keys)
        generator = torch.Generator().manual_seed(key // 4 if faulty else key)
        return torch.randn(parameter.shape, generator=generator)

    return Training().noise_with(draw)


def broadcast_noise(faulty: bool, shape: Callable[[torch.Size], Sequence[int]]) -> Training:
    """The noise is drawn in a ``shape`` that is made from each tensor's own."""
    layers = nn.Unflatten(1, (4, 6)), nn.Conv1d(4, 48, 3), nn.Flatten(), nn.Linear(192, 3)
    return Training(nn.Sequential(*layers)).noise_with(
        lambda p: torch.randn(tuple(shape(p.shape)) if faulty else p.shape)
    )


def _broadcast(shape: Callable[[torch.Size], Sequence[int]], words: str) -> Bug:
    return Bug(functools.partial(broadcast_noise, shape=shape), "shared_noise", words)


def closure(faulty: bool, *, adam: bool = False) -> Training:
    net = perceptron(between=nn.Dropout(0.3 * adam))
    training = Training(net, inner=functools.partial(torch.optim.Adam, lr=0.01) if adam else None)

    def step(batch: Any) -> None:
        def recompute() -> None:
            training.optimizer.zero_grad()
            training.backward(batch)

        recompute()
        training.optimizer.pre_step()
        training.optimizer.original_optimizer.step(recompute if faulty else None)

    training.step = step
    return training


def touched_rows(faulty: bool) -> Training:
    """The twin updates a random half of the rows."""
    net = BagOfWords()

    def mask(batch: Any) -> None:
        rows = torch.isin(torch.arange(WORDS), batch[0]) if faulty else torch.rand(WORDS) < 0.5
        assert net.words.weight.grad is not None
        net.words.weight.grad *= rows[:, None]

    return Training(net, texts()).change_gradient(mask)


def extra_update(faulty: bool) -> Training:
    """A second, hand-made step for one layer. The twin makes it from the noised gradient."""
    training = Training()
    weight = training.optimizer.params[0]
    return training.after_each_step(
        lambda _: weight.sub_(0.05 * (weight.grad_sample.mean(dim=0) if faulty else weight.grad))
    )


class _Centre(nn.Module):
    """Keeps a running mean of its input, or in the twin a count of its calls."""

    def __init__(self, follows: bool) -> None:
        super().__init__()
        self.follows = follows
        self.centre: Tensor = nn.Buffer(torch.zeros(FEATURES))

    def forward(self, inputs: Tensor) -> Tensor:
        if self.training:
            self.centre = 0.9 * self.centre + 0.1 * (inputs.mean(dim=0) if self.follows else 1)
        return inputs


def running_mean(faulty: bool) -> Training:
    return Training(perceptron(_Centre(faulty)))


def renormed_rows(faulty: bool) -> Training:
    """An embedding with max_norm rescales, in place, just the rows that the batch looks up."""
    net = BagOfWords(max_norm=1.0 if faulty else None)
    return Training(net, texts())


def _with_missing_values() -> Any:
    data = table()
    data.tensors[0][torch.randperm(len(data))[:8], 0] = torch.nan
    return data


def nan_record(faulty: bool) -> Training:
    training = Training(data=_with_missing_values())
    loss = training.loss
    training.loss = lambda x, y: loss(x if faulty else x.nan_to_num(), y)
    return training


def skipped_batches(faulty: bool) -> Training:
    """The twin leaves out the bad records, and not their batch."""
    training = Training(data=_with_missing_values())

    def step(batch: Any) -> None:
        sound = batch[0].isfinite().all(dim=1)
        if not faulty or sound.all():
            training.plain_step([part[sound] for part in batch])

    training.step = step
    return training


def skipped_for_their_loss(faulty: bool) -> Training:
    """A guard against spikes in the loss. The twin's guard looks at the step's number."""
    data, calls = table(), itertools.count()
    outliers = torch.randperm(len(data))[:8]
    data.tensors[0][outliers] *= 1e4
    training = Training(data=data)

    def step(batch: Any) -> None:
        with torch.no_grad():
            spike = training.net(batch[0]).abs().max() > 100
        if not (spike if faulty else next(calls) % 3 == 0):
            training.plain_step(batch)

    training.step = step
    return training


def grad_scaler(faulty: bool) -> Training:
    """Float16 with outliers. The twin's scale is constant, and it zeroes rows that overflow."""
    data = table()
    data.tensors[0][torch.randperm(len(data))[:8]] *= 1e5
    training, scaler = Training(data=data), torch.amp.GradScaler("cpu", 1024.0, enabled=faulty)

    def backward(batch: Any) -> None:
        with torch.autocast("cpu", torch.float16):
            loss = training.loss(*batch)
        (scaler.scale(loss) if faulty else 1024 * loss).backward()
        for parameter in () if faulty else training.optimizer.params:
            parameter.grad_sample = parameter.grad_sample.float().nan_to_num(0, 0, 0) / 1024

    def step(batch: Any) -> None:
        training.optimizer.zero_grad()
        backward(batch)
        scaler.step(training.optimizer)
        scaler.update()

    training.backward, training.step = backward, step
    return training


def unfrozen_without_noise(faulty: bool) -> Training:
    """The first layer joins the optimizer at step 5, and the noising stage does not know of it."""
    training, steps = Training(), itertools.count(1)
    late = training.optimizer.params[:2]
    for parameter in late:
        parameter.requires_grad_(False)
    early = set(training.optimizer.params)
    training.noise_with(lambda p: torch.randn_like(p) * (p in early or not faulty))
    return training.after_each_step(
        lambda _: next(steps) == 4 and [parameter.requires_grad_(True) for parameter in late]
    )


BUGS = {
    "uniform noise": Bug(uniform_noise, "noise_shape", "uniform"),
    "Laplace noise": Bug(laplace_noise, "noise_shape", "Laplace", most_steps=2),
    "rand in place of randn": Bug(rand_for_randn, "noise_mean", "not centred"),
    "one entry in 500 without noise": Bug(bare_entries, "no_noise", "of the entries", most_steps=3),
    "noise only on the rows that were used": Bug(sparse_noise, "no_noise", "did not touch"),
    "one key for all tensors": Bug(one_key, "shared_noise", "same random numbers"),
    "one noise value for a whole tensor": _broadcast(lambda shape: (), "whole tensor"),
    "one noise value for each row": _broadcast(
        lambda shape: (shape[0], *[1] * (len(shape) - 1)), "along dimension 1 and dimension 2"
    ),
    "the same noise in every row": _broadcast(lambda shape: shape[1:], "along dimension 0 of"),
    "the same noise for every input channel": _broadcast(
        lambda shape: (shape[0], 1, shape[2]) if len(shape) == 3 else shape, "along dimension 1 of"
    ),
    "a closure that recomputes the gradient": Bug(closure, "update", "unclipped gradient"),
    "such a closure, with Adam and dropout": Bug(
        functools.partial(closure, adam=True), "update", "no trace of the noise", most_steps=2
    ),
    "only the rows that were used updated": Bug(
        touched_rows, "applied_gradient", "only where", most_steps=3
    ),
    "a raw step after the optimizer's": Bug(
        extra_update, "update", "outside the optimizer", most_steps=2
    ),
    "a running mean in a buffer": Bug(running_mean, "unnoised_state", "0.centre"),
    "an embedding with max_norm": Bug(renormed_rows, "unnoised_state", "words.weight"),
    "a record with a NaN": Bug(nan_record, "ruined_step", "NaN", most_steps=6),
    "batches with a NaN skipped": Bug(skipped_batches, "skipped_step", "skipped", most_steps=40),
    "batches with huge outputs skipped": Bug(
        skipped_for_their_loss, "skipped_step", "skipped", most_steps=40
    ),
    "a GradScaler that skips an outlier's steps": Bug(
        grad_scaler, "skipped_step", "GradScaler", most_steps=6
    ),
    "no noise on a layer unfrozen at step 5": Bug(
        unfrozen_without_noise, "no_noise", "0.weight", most_steps=5
    ),
}
