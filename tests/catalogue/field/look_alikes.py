"""Correct loops that resemble a bug, beyond each bug's own twin."""

import functools
import itertools
from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional
from torch.utils.data import TensorDataset

from tests.catalogue.field.sensitivity import generated_rows
from tests.catalogue.field.training import (
    BATCH,
    CLASSES,
    FEATURES,
    RECORDS,
    WORDS,
    BagOfWords,
    Training,
    perceptron,
    texts,
)


def _augmented(change: Callable[[Tensor], Tensor]) -> Training:
    training = Training()
    training.loss = lambda x, y: functional.cross_entropy(training.model(change(x)), y)
    return training


def torch_augmentation() -> Training:
    own = torch.Generator().manual_seed(int(torch.randint(2**30, ())))

    def change(inputs: Tensor) -> Tensor:
        flipped = torch.where(torch.rand(len(inputs), 1, generator=own) < 0.5, inputs, -inputs)
        return flipped + torch.randn_like(inputs) * torch.randint(3, (len(inputs), 1))

    return _augmented(change)


def numpy_augmentation() -> Training:
    """From a generator of its own, and so strong that a gradient is mostly chance."""
    own = np.random.default_rng(int(torch.randint(2**30, ())))
    return _augmented(lambda x: x + torch.from_numpy(own.normal(0, 2, x.shape)).float())


def masks_fixed_by_place() -> Training:
    """As JAX's dropout is under one key."""

    def change(inputs: Tensor) -> Tensor:
        return inputs * torch.from_numpy(
            np.random.default_rng(len(inputs)).random(inputs.shape) < 0.5
        )

    return _augmented(change)


def clamped_weights() -> Training:
    training = Training()
    return training.after_each_step(
        lambda _: [p.clamp_(-0.15, 0.15) for p in training.net.parameters()]
    )


def averaged_weights() -> Training:
    """An average in a buffer, which the weights are drawn toward as in Lookahead."""
    training = Training()
    weight = training.optimizer.params[0]
    training.net.average = average = nn.Buffer(weight.detach().clone())
    return training.after_each_step(lambda _: weight.lerp_(average.lerp_(weight, 0.2), 0.5))


def warm_up() -> Training:
    training = Training(inner=functools.partial(torch.optim.AdamW, lr=0.02, weight_decay=0.3))
    schedule = torch.optim.lr_scheduler.LambdaLR(training.optimizer, lambda step: min(step / 20, 1))
    return training.after_each_step(lambda _: schedule.step())


def delayed_updates() -> Training:
    """Each noised gradient is applied one step late, as in a pipeline."""
    held: dict[Tensor, Tensor] = {}

    class Late(torch.optim.Optimizer):
        def step(self, closure: Any = None) -> Any:
            for parameter in self.param_groups[0]["params"]:
                parameter.data -= 0.1 * held.get(parameter, 0)
                held[parameter] = parameter.grad.clone()

    return Training(inner=lambda parameters: Late(parameters, {"lr": 0.1}))


def pruned() -> Training:
    """A fixed mask on the weights, whose entries get neither gradient nor update."""
    net, mask = BagOfWords(), (torch.rand(WORDS) < 0.5)[:, None]
    data = texts()
    data.tensors[0].copy_(mask.nonzero()[:, 0][data.tensors[0] % int(mask.sum())])
    training = Training(net, data)
    return training.change_gradient(lambda _: training.optimizer.params[0].grad.mul_(mask))


def largest_entries() -> Training:
    """With so little noise that the entries which are kept are those that the batch touched."""
    training = Training(BagOfWords(), texts(), noise_multiplier=0.02)
    weight = training.optimizer.params[0]
    return training.change_gradient(
        lambda _: weight.grad.mul_(weight.grad.abs() > weight.grad.abs().quantile(0.7))
    )


def every_third_batch_dropped() -> Training:
    training, calls = Training(), itertools.count()
    training.step = lambda batch: None if next(calls) % 3 == 2 else training.plain_step(batch)
    return training


def evaluation_on_the_same_loader() -> Training:
    training, calls = Training(), itertools.count()
    return training.after_each_step(
        lambda _: next(calls) % 7 or [training.model(inputs) for inputs, _ in training.loader]
    )


def padded_batches() -> Training:
    """Each batch is filled up to one size with rows that have no loss."""
    training = Training()

    def loss(inputs: Tensor, labels: Tensor) -> Tensor:
        padded = functional.pad(inputs, (0, 0, 0, 80 - len(inputs)))
        logits = training.model(padded)[: len(inputs)]
        return functional.cross_entropy(logits, labels, reduction="sum") / 80

    training.loss = loss
    return training


class _Recurrent(nn.Module):
    """Takes [time, records, features] and gives [records, classes]."""

    def __init__(self) -> None:
        super().__init__()
        self.layers = perceptron()

    def forward(self, inputs: Tensor) -> Tensor:
        return self.layers(inputs.cumsum(dim=0)).mean(dim=0)


def time_major() -> Training:
    data = TensorDataset(torch.randn(RECORDS, BATCH, FEATURES), torch.randint(CLASSES, (RECORDS,)))
    training = Training(_Recurrent(), data, batch_first=False)
    training.loss = lambda x, y: functional.cross_entropy(training.model(x.transpose(0, 1)), y)
    return training


def wider_noise() -> Training:
    """The full Gaussian noise, with Laplace noise on top."""
    extra = torch.distributions.Laplace(0, 1.5)
    return Training().noise_with(lambda p: torch.randn_like(p) + extra.sample(p.shape))


LOOK_ALIKES: dict[str, Callable[[], Training]] = {
    "dropout": lambda: Training(perceptron(nn.Dropout(0.2), between=nn.Dropout(0.6))),
    "dropout with ghost clipping": lambda: Training(
        perceptron(between=nn.Dropout(0.5)), grad_sample_mode="ghost"
    ),
    "augmentation by torch": torch_augmentation,
    "augmentation by NumPy": numpy_augmentation,
    "masks fixed by place": masks_fixed_by_place,
    "heavy momentum and weight decay": lambda: Training(
        inner=functools.partial(
            torch.optim.SGD, lr=0.01, momentum=0.99, weight_decay=0.1, nesterov=True
        )
    ),
    "AdamW with a warm-up": warm_up,
    "clamped weights": clamped_weights,
    "averaged weights": averaged_weights,
    "delayed updates": delayed_updates,
    "a pruning mask": pruned,
    "only the largest entries updated": largest_entries,
    "every third batch dropped": every_third_batch_dropped,
    "evaluation on the same loader": evaluation_on_the_same_loader,
    "time-major layers": time_major,
    "expanded weights": lambda: Training(grad_sample_mode="ew"),
    "padded batches": padded_batches,
    "generated rows, with loader workers": lambda: generated_rows(
        False, loading={"num_workers": 1, "multiprocessing_context": "fork"}
    ),
    "Laplace noise on top": wider_noise,
    "rand_on_empty with tiny batches": lambda: Training(
        loading={"batch_size": 2}, rand_on_empty=True
    ),
}
