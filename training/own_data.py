"""Reading the user's own data sets into tensors."""

from typing import Any

import torch
from torch import Tensor
from torch.utils.data import DataLoader

from fdp_torch.errors import InputError

from .data import Data, check_labels, count_classes
from .randomness import seeded_globally
from .targets import blaming, bound_target, named

_READ_AT_ONCE = 1024


def load_own_data(
    options: dict[str, Any], device: torch.device, *, trusts_labels: bool = False
) -> Data:
    """Call ``data._target_``, and read the training and the test set that it returns.

    Args:
        trusts_labels: Take the number of classes from the highest label, without a check that no
            single record sets it. That is safe where the number does not show in the model.
    """
    name = named("data", options)
    # A random split or transform must give the same records in every process, start and seed.
    with seeded_globally(0, device), blaming("data", options):
        halves = bound_target("data", options)()
        if not isinstance(halves, tuple | list) or len(halves) != 2:
            raise InputError(f"{name} must return two data sets, as in 'return train, test'")
        train_inputs, train_labels = _read(halves[0], f"the training set of {name}")
        test_inputs, test_labels = _read(halves[1], f"the test set of {name}")
    if _form(train_inputs) != _form(test_inputs):
        raise InputError(
            f"{name} has training inputs of {_form(train_inputs)} and test inputs of "
            f"{_form(test_inputs)}; give them one form"
        )
    classes = count_classes(
        train_labels.numpy(), test_labels.numpy(), options.get("classes"), name, trusts_labels
    )
    return Data(train_inputs, train_labels, test_inputs, test_labels, classes)


def _form(inputs: Tensor) -> str:
    return f"shape {list(inputs.shape[1:])} in {inputs.dtype}"


def _read(dataset: Any, where: str) -> tuple[Tensor, Tensor]:
    if isinstance(dataset, DataLoader):
        raise InputError(f"{where} is a DataLoader; return its data set, which fdp-train samples")
    batches = []
    for batch in DataLoader(dataset, _READ_AT_ONCE):
        is_pair = isinstance(batch, list | tuple) and len(batch) == 2
        if not is_pair or not all(isinstance(part, Tensor) for part in batch):
            raise InputError(
                f"each record in {where} must be a pair (input, label): "
                "a tensor or an array, and the number of its class"
            )
        batches.append(batch)
    if not batches:
        raise InputError(f"{where} is empty")
    inputs = torch.cat([batch[0].detach().cpu() for batch in batches])
    labels = torch.cat([batch[1].detach().cpu() for batch in batches])
    if inputs.is_floating_point():
        inputs = inputs.float()
        if not inputs.isfinite().all():
            raise InputError(f"{where} holds inputs that are NaN or infinite; fill or drop them")
    if labels.is_floating_point():
        if not torch.equal(labels.long().to(labels.dtype), labels):
            raise InputError(
                f"the labels in {where} must be whole numbers, since fdp-train trains classifiers"
            )
        labels = labels.long()
    check_labels(labels.numpy(), len(inputs), f"the labels in {where}")
    return inputs, labels.long().reshape(-1)
