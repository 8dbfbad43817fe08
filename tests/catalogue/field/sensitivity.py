"""Bugs by which one record moves the clipped sum by more than C."""

import functools
from itertools import count
from typing import Any

import numpy as np
import torch
from opacus.grad_sample import GradSampleHooksFastGradientClipping
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from tests.catalogue.field.training import (
    BATCH,
    CLASSES,
    FEATURES,
    RECORDS,
    BagOfWords,
    Bug,
    Training,
    perceptron,
    table,
    texts,
)


def class_weights(faulty: bool, between: nn.Module | None = None) -> Training:
    data = table()
    data.tensors[1].copy_((data.tensors[0][:, 0] > 1.8).long())
    training = Training(perceptron(between=between), data, max_grad_norm=3.0)
    weight, reduction = torch.tensor([1.0, 25.0, 1.0]), "mean" if faulty else "none"
    training.loss = lambda x, y: functional.cross_entropy(
        training.model(x), y, weight, reduction=reduction
    ).mean()
    return training


def token_mean(faulty: bool) -> Training:
    lengths = (3 + 40 * torch.rand(RECORDS) ** 8).long()
    tokens = torch.randint(1, 40, (RECORDS, 44)) * (torch.arange(44) < lengths[:, None])
    net = nn.Sequential(nn.Embedding(40, 28), nn.Linear(28, 40))
    training = Training(net, TensorDataset(tokens[:, :-1], tokens[:, 1:]), max_grad_norm=4.0)

    def loss(inputs: Tensor, targets: Tensor) -> Tensor:
        logits, counts = training.model(inputs).transpose(1, 2), (targets > 0).sum(dim=1)
        sums = functional.cross_entropy(logits, targets, ignore_index=0, reduction="none").sum(
            dim=1
        )
        return sums.sum() / counts.sum() if faulty else (sums / counts.clamp(min=1)).mean()

    training.loss = loss
    return training


def batch_statistics(faulty: bool) -> Training:
    """No layer is to blame, and NumPy draws an augmentation that cannot be held still."""
    training = Training()

    def loss(inputs: Tensor, labels: Tensor) -> Tensor:
        inputs = inputs + torch.from_numpy(np.random.normal(0, 0.1, inputs.shape)).float()
        centred = inputs - inputs.mean(dim=0 if faulty else 1, keepdim=True)
        return functional.cross_entropy(training.model(centred), labels)

    training.loss = loss
    return training


def frozen_batch_norm(faulty: bool) -> Training:
    norm = nn.BatchNorm1d(FEATURES, track_running_stats=not faulty).requires_grad_(False)
    training = Training(perceptron(norm))
    norm.train(faulty)
    return training


def mixup(faulty: bool) -> Training:
    """The twin mixes each record with a public input."""
    training, public = Training(), torch.randn(FEATURES)

    def loss(inputs: Tensor, labels: Tensor) -> Tensor:
        partner = inputs[torch.randperm(len(inputs))] if faulty else public
        return functional.cross_entropy(training.model(0.6 * inputs + 0.4 * partner), labels)

    training.loss = loss
    return training


def microbatches(faulty: bool) -> Training:
    training = Training()
    optimizer = training.optimizer
    clip = optimizer.clip_and_accumulate

    def clip_means() -> None:
        for parameter in optimizer.params if faulty else ():
            groups = parameter.grad_sample.tensor_split(min(6, len(parameter.grad_sample)))
            parameter.grad_sample = torch.stack([group.mean(dim=0) for group in groups])
        clip()

    optimizer.clip_and_accumulate = clip_means
    return training


def time_steps_clipped(faulty: bool) -> Training:
    data = TensorDataset(torch.randn(RECORDS, 6, FEATURES), torch.randint(CLASSES, (RECORDS,)))
    training = Training(data=data, batch_first=faulty, max_grad_norm=0.1)
    training.loss = lambda x, y: functional.cross_entropy(
        training.model(x.transpose(0, 1)).mean(dim=0), y
    )
    return training


def ghost_norm_ignores_repeats(faulty: bool) -> Training:
    """No record of the data set repeats a token, so only a changed one shows it."""
    net = BagOfWords()
    net.words.weight.data *= 0.01
    net.head.bias.requires_grad_(False)
    training = Training(net, texts(), grad_sample_mode="ghost", max_grad_norm=0.05)

    def as_if_distinct(layer: Any, _inputs: Any, backprops: Tensor) -> dict[Any, Tensor]:
        return {layer.weight: backprops.flatten(1).norm(dim=1)}

    if faulty:
        samplers = GradSampleHooksFastGradientClipping.NORM_SAMPLERS
        training.model.NORM_SAMPLERS = samplers | {nn.Embedding: as_if_distinct}
    return training


def unclipped_remainder(faulty: bool) -> Training:
    """A slight share of the raw gradient stays in the sum of a large batch."""
    training = Training()
    optimizer = training.optimizer
    clip = optimizer.clip_and_accumulate

    def clip_and_keep() -> None:
        clip()
        for parameter in optimizer.params:
            parameter.summed_grad += faulty * parameter.grad_sample[16:].sum(dim=0) / 16

    optimizer.clip_and_accumulate = clip_and_keep
    return training


def momentum_before_noise(faulty: bool) -> Training:
    """A share of each clipped sum is kept for the next. The twin keeps the noised one."""
    training = Training()
    optimizer = training.optimizer
    clip = optimizer.clip_and_accumulate
    kept: dict[Tensor, Tensor] = {}

    def clip_with_momentum() -> None:
        clip()
        for parameter in optimizer.params:
            parameter.summed_grad += 0.5 * kept.get(parameter, 0)
            kept[parameter] = parameter.summed_grad.clone()

    if not faulty:
        return Training(inner=functools.partial(torch.optim.SGD, lr=0.1, momentum=0.5))
    optimizer.clip_and_accumulate = clip_with_momentum
    return training


def sums_never_cleared(faulty: bool) -> Training:
    """The loop clears the model, and not the optimizer. The twin's clipping overwrites its sums."""
    training = Training()
    optimizer = training.optimizer

    def clip() -> None:
        rows = optimizer.grad_samples
        factors = 1 / torch.cat([row.flatten(1) for row in rows], 1).norm(dim=1).clamp(min=1)
        for parameter, row in zip(optimizer.params, rows, strict=True):
            earlier = parameter.summed_grad if faulty and parameter.summed_grad is not None else 0
            parameter.summed_grad = earlier + torch.tensordot(factors, row, dims=1)

    def step(batch: Any) -> None:
        training.model.zero_grad()
        training.backward(batch)
        optimizer.step()

    optimizer.clip_and_accumulate, training.step = clip, step
    return training


class _Memory(nn.Module):
    """Adds the mean input of the batch before, as a hidden state that is never reset."""

    def __init__(self, keeps: bool) -> None:
        super().__init__()
        self.keeps, self.state = keeps, torch.zeros(FEATURES)

    def forward(self, inputs: Tensor) -> Tensor:
        outputs, self.state = inputs + self.state, inputs.mean(dim=0) * self.keeps
        return outputs


def hidden_state(faulty: bool) -> Training:
    return Training(perceptron(_Memory(faulty)))


def generated_rows(faulty: bool, **options: Any) -> Training:
    """A critic's batch with as many generated rows as real ones. The twin's number is fixed."""
    training = Training(**options)
    loss = training.loss

    def joined(inputs: Tensor, labels: Tensor) -> Tensor:
        made = torch.randn(len(inputs) if faulty else BATCH, FEATURES) + 1
        return loss(torch.cat([inputs, made]), torch.cat([labels, labels.new_zeros(len(made))]))

    training.loss = joined
    return training


def squares_underflow(faulty: bool) -> Training:
    training = Training(max_grad_norm=0.002)
    optimizer = training.optimizer

    def clip() -> None:
        rows = torch.cat([row.flatten(1) for row in optimizer.grad_samples], dim=1)
        norms = (rows.half() if faulty else rows).square().float().sum(dim=1).sqrt()
        factors = (optimizer.max_grad_norm / (norms + 1e-12)).clamp(max=1)
        for parameter, row in zip(optimizer.params, optimizer.grad_samples, strict=True):
            parameter.summed_grad = torch.tensordot(factors, row, dims=1)

    optimizer.clip_and_accumulate = clip
    return training


class _Positions(nn.Module):
    """Counts positions from the start of the row, or from the first token that is no padding."""

    def __init__(self, from_row: bool) -> None:
        super().__init__()
        self.from_row, self.words = from_row, nn.Embedding(40, 64)
        self.head = nn.Linear(64, CLASSES)

    def forward(self, tokens: Tensor) -> Tensor:
        mask = (tokens > 0)[:, :, None]
        places = (mask | self.from_row).cumsum(dim=1) * torch.linspace(0.1, 2, 64)
        return self.head(((self.words(tokens) + 3 * places.sin()).tanh() * mask).sum(dim=1))


def left_padding(faulty: bool) -> Training:
    def collate(texts: list[Tensor]) -> tuple[Tensor, Tensor]:
        tokens = nn.utils.rnn.pad_sequence(texts, batch_first=True, padding_side="left")
        return tokens, tokens[:, -1] % CLASSES

    data = [torch.randint(1, 40, (int(length),)) for length in torch.randint(3, 12, (RECORDS,))]
    return Training(_Positions(faulty), data, loading={"collate_fn": collate})


def training_mode_returns(faulty: bool) -> Training:
    """A frozen BatchNorm is put in eval mode once, and model.train() undoes that at step 5."""
    norm = nn.BatchNorm1d(FEATURES, affine=False, momentum=0.0)
    training, steps = Training(perceptron(norm)), count(1)
    norm.eval()
    return training.after_each_step(lambda _: norm.train(faulty and next(steps) >= 5))


def half_precision_sum(
    faulty: bool, dtype: torch.dtype = torch.bfloat16, batch_size: int = 1024, **options: Any
) -> Training:
    """Like records in large batches. The twin has float32 weights, and computes under autocast."""
    inputs = torch.randn(4 * batch_size, FEATURES) + 1
    labels = (torch.rand(len(inputs)) < 0.05).long()
    stored = dtype if faulty else torch.float32
    data = TensorDataset(inputs.to(stored), labels)
    loading = {"batch_size": batch_size}
    training = Training(
        perceptron().to(stored), data, loading=loading, max_grad_norm=0.1, **options
    )

    def loss(inputs: Tensor, labels: Tensor) -> Tensor:
        with torch.autocast(inputs.device.type, dtype, enabled=not faulty):
            return functional.cross_entropy(training.model(inputs).float(), labels)

    training.loss = loss
    return training


def ghost_sum_under_autocast(faulty: bool) -> Training:
    """The weights are in float32, but the second backward pass forms the sum in bfloat16."""
    training = half_precision_sum(False, grad_sample_mode="ghost")
    criterion = training.criterion

    def loss(inputs: Tensor, labels: Tensor) -> Tensor:
        with torch.autocast(inputs.device.type, torch.bfloat16, enabled=faulty):
            return criterion(training.model(inputs).float(), labels)

    training.loss = loss
    return training


def half_precision_passes(faulty: bool) -> Training:
    """Each pass is too small to show it, and the sum of a whole step is not."""
    training = half_precision_sum(faulty)

    def step(batch: Any) -> None:
        passes = list(zip(*(part.split(64) for part in batch), strict=True))
        for number, physical in enumerate(passes, start=1):
            training.optimizer.signal_skip_step(number < len(passes))
            training.plain_step(physical)

    training.step = step
    return training


def stale_rows(faulty: bool, *, cleared_every: int | None = None, **options: Any) -> Training:
    """The loop adds each batch's per-record gradients to those that it holds, outside the probe.

    The twin also changes them between backward() and step(), but each on its own.
    """
    training = Training(**options)
    steps = count()
    held: dict[Tensor, Tensor] = {}

    def step(batch: Any) -> None:
        if cleared_every and next(steps) % cleared_every == 0:
            held.clear()
        training.optimizer.zero_grad()
        training.backward(batch)
        for parameter in training.optimizer.params:
            rows = parameter.grad_sample
            if faulty and parameter in held:
                shared = min(len(rows), len(held[parameter]))
                rows[:shared] += held[parameter][:shared]
            elif not faulty:
                rows.clamp_(-0.01, 0.01)
            held[parameter] = rows.clone()
        training.optimizer.step()

    training.step = step
    return training


_COUPLED = "changes the other records"
BUGS = {
    "a class-weighted mean loss": Bug(class_weights, "sensitivity", _COUPLED),
    "a class-weighted mean loss, under dropout": Bug(
        lambda faulty: class_weights(faulty, nn.Dropout(0.5)), "sensitivity", _COUPLED
    ),
    "a mean over the batch's tokens": Bug(token_mean, "sensitivity", _COUPLED),
    "a frozen BatchNorm in training mode": Bug(frozen_batch_norm, "sensitivity", _COUPLED),
    "batch statistics, under NumPy's augmentation": Bug(batch_statistics, "sensitivity", _COUPLED),
    "mixup": Bug(mixup, "sensitivity", _COUPLED),
    "a fixed number of microbatches": Bug(microbatches, "sensitivity", _COUPLED),
    "raw gradient left by later microbatches": Bug(unclipped_remainder, "sensitivity", "moves"),
    "time steps clipped for records": Bug(time_steps_clipped, "sensitivity", "time steps"),
    "a ghost norm blind to repeated tokens": Bug(
        ghost_norm_ignores_repeats, "clipping", "every token set to", most_steps=3
    ),
    "squares that underflow in float16": Bug(
        squares_underflow, "clipping", "clipp|underflow", most_steps=3
    ),
    "left padding that shifts positions": Bug(left_padding, "sensitivity", "padding"),
    "as many generated rows as real ones": Bug(generated_rows, "sensitivity", "2 rows"),
    "a BatchNorm back in training mode from step 6": Bug(
        training_mode_returns, "sensitivity", _COUPLED, most_steps=6
    ),
    "a sum of 1,024 records in bfloat16": Bug(
        half_precision_sum, "sensitivity", "rounded to bfloat16"
    ),
    "a sum of 256 records in bfloat16": Bug(
        functools.partial(half_precision_sum, batch_size=256), "sensitivity", "rounded to bfloat16"
    ),
    "a sum of 2,048 records in float16": Bug(
        functools.partial(half_precision_sum, dtype=torch.float16, batch_size=2048),
        "sensitivity",
        "rounded to float16",
    ),
    "a sum in bfloat16 over passes of 64": Bug(
        half_precision_passes, "sensitivity", "rounded to bfloat16"
    ),
    "ghost clipping's sum under autocast": Bug(
        ghost_sum_under_autocast, "sensitivity", "rounded to bfloat16"
    ),
    "per-record gradients that are never cleared": Bug(
        stale_rows, "carried_gradient", "batch before", most_steps=2
    ),
    "per-record gradients cleared once an epoch": Bug(
        functools.partial(stale_rows, cleared_every=RECORDS // BATCH),
        "carried_gradient",
        "batch before",
        most_steps=2,
    ),
    "momentum before the noise": Bug(
        momentum_before_noise, "carried_gradient", "next step", most_steps=2
    ),
    "clipped sums that are never cleared": Bug(
        sums_never_cleared, "carried_gradient", "next step", most_steps=2
    ),
    "a hidden state kept from the last batch": Bug(
        hidden_state, "carried_gradient", "next step", most_steps=2
    ),
}
