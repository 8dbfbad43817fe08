"""One number for each record from each model: a classifier's log-probability, or the user's score.

A model runs in eval mode and without gradients. Its modes and buffers, and the global generators,
are left as they were.
"""

import contextlib
import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from fdp_torch.bounds.thresholds import Floats
from fdp_torch.canaries.records.calling import evaluating, is_module, logits_in, placed_for
from fdp_torch.canaries.records.fields import fields_of
from fdp_torch.canaries.records.outputs import scored_logits
from fdp_torch.errors import InputError, is_out_of_memory
from fdp_torch.outside.membership.form import USE_A_SCORE, Form
from fdp_torch.outside.membership.pool import Pool
from fdp_torch.outside.membership.references import Indices
from fdp_torch.records.fields import Record
from fdp_torch.runtime.progress import progress

Score = Callable[[Any, list[Record]], Any]

# The outputs of so many records are looked at together, to tell logits from probabilities.
_BLOCK = 2048


@contextlib.contextmanager
def _left_as_it_is(model: Any) -> Iterator[None]:
    """Some modules, such as the observers of quantization, write to their buffers in eval mode."""
    parts = model.modules() if is_module(model) else ()
    saved = [
        (part, name, buffer, buffer.clone())
        for part in parts
        for name, buffer in part.named_buffers(recurse=False)
        if buffer.layout == torch.strided and not buffer.is_meta
    ]
    try:
        with evaluating(model):
            yield
    finally:
        for part, name, buffer, before in saved:
            if getattr(part, name) is not buffer:
                setattr(part, name, buffer)
            if not torch.equal(buffer, before):
                buffer.resize_as_(before).copy_(before)


class Scorer:
    """Scores the records of a pool with the user's ``score``, or else by a classifier's softmax."""

    def __init__(
        self, pool: Pool, form: Form, score: Score | None, *, temperature: float, batch_size: int
    ) -> None:
        self._temperature = temperature
        self._pool = pool
        self._form = form
        self._score = score
        self._batch_size = batch_size
        self.is_for_classifiers = score is None

    @torch.no_grad()
    def __call__(self, models: Mapping[str, Any]) -> Floats:
        """[models, records], with NaN where a model gives no number. Errors use the keys."""
        blocks = np.array_split(np.arange(len(self._pool)), math.ceil(len(self._pool) / _BLOCK))
        with contextlib.ExitStack() as stack:
            for model in models.values():
                stack.enter_context(_left_as_it_is(model))
            score_block = self._as_classifiers if self.is_for_classifiers else self._by_function
            found = [score_block(models, block) for block in progress(blocks, "Scoring records")]
        scores = np.concatenate(found, axis=1)
        for name, missing in zip(models, np.isnan(scores).sum(axis=1), strict=True):
            if 2 * missing > len(self._pool):
                raise InputError(
                    f"{name} gives NaN for {missing:,} of {len(self._pool):,} records; its "
                    "training may have diverged"
                )
        return scores

    def _batches(self, block: Indices) -> Iterator[list[Record]]:
        for start in range(0, len(block), self._batch_size):
            yield self._pool.records(block[start : start + self._batch_size])

    def _by_function(self, models: Mapping[str, Any], block: Indices) -> Floats:
        assert self._score is not None
        found = [
            [
                one_number_each(self._score(model, list(records)), len(records))
                for model in models.values()
            ]
            for records in self._batches(block)
        ]
        largest = np.finfo(np.float32).max
        return np.asarray(np.concatenate(found, axis=1).clip(-largest, largest))

    def _as_classifiers(self, models: Mapping[str, Any], block: Indices) -> Floats:
        assert self._pool.labels is not None
        outputs: dict[str, list[Tensor]] = {name: [] for name in models}
        for records in self._batches(block):
            for inputs in self._stacked(records):
                for name, model in models.items():
                    outputs[name].append(self._outputs(name, model, inputs))
        labels = torch.from_numpy(self._pool.labels[block])
        return np.stack(
            [
                _log_probabilities(name, torch.cat(parts).cpu(), labels, self._temperature)
                for name, parts in outputs.items()
            ]
        )

    def _stacked(self, records: list[Record]) -> Iterator[list[Tensor]]:
        """A batch for each run of records of one shape. Padding could change a model's output."""
        keys = (*self._form.inputs, *self._form.named)
        rows = [[_as_tensor(record[key]) for key in keys] for record in map(fields_of, records)]
        for _, run in itertools.groupby(rows, lambda row: [(x.shape, x.device) for x in row]):
            yield [torch.stack(column) for column in zip(*run, strict=True)]

    def _outputs(self, name: str, model: Any, batch: Sequence[Tensor]) -> Tensor:
        """[records, outputs], on the model's device."""
        if not callable(model):
            raise InputError(
                f"{name} must be a module, or a function from inputs to logits or probabilities, "
                f"not {type(model).__name__}; {USE_A_SCORE}"
            )
        placed = [placed_for(model, field) for field in batch]
        positional = len(self._form.inputs)
        named = dict(zip(self._form.named, placed[positional:], strict=True))
        try:
            output = logits_in(model(*placed[:positional], **named))
            if not isinstance(output, Tensor):
                output = torch.from_numpy(np.array(output))
        except Exception as error:
            advice = "lower batch_size" if is_out_of_memory(error) else USE_A_SCORE
            # The error's own text, which may quote a record, stays in the traceback.
            raise InputError(
                f"{name} gave no logits for inputs of shape {list(batch[0].shape)} and type "
                f"{batch[0].dtype} ({type(error).__name__}); {advice}"
            ) from error
        if output.shape[:1] != batch[0].shape[:1] or output.dim() > 2:
            raise InputError(
                f"{name} must give outputs of shape [records, classes], but gave "
                f"{list(output.shape)} for {len(batch[0])} records; {USE_A_SCORE}"
            )
        if not output.is_floating_point():
            raise InputError(f"{name} must give logits or probabilities, not the predicted classes")
        # A copy, since a compiled model may write its next output to the same memory.
        return output.reshape(len(output), -1).clone()


def _as_tensor(field: Any) -> Tensor:
    if isinstance(field, Tensor):
        return field
    try:
        return torch.from_numpy(np.array(field))
    except (TypeError, ValueError):
        raise InputError(
            f"a classifier's input must be numbers, not {type(field).__name__}; give the records "
            f"after their transforms or their tokenizer, or {USE_A_SCORE}"
        ) from None


def _log_probabilities(name: str, outputs: Tensor, labels: Tensor, temperature: float) -> Floats:
    """Of each record's class. A single output stands for the second of two."""
    classes = max(outputs.shape[1], 2)
    if labels.max() >= classes:
        raise InputError(f"{name} knows {classes} classes, but a record has a higher label")
    found = np.full(len(labels), np.nan)
    # A logit of -inf rules a class out, and is no failure.
    works = outputs.amax(dim=1).isfinite()
    if works.any():
        logits = scored_logits(outputs[works], labels[works], torch.float64)
        of_each_class = (logits / temperature).log_softmax(dim=1)
        found[works.numpy()] = of_each_class.gather(1, labels[works, None])[:, 0].numpy()
    return found


def one_number_each(given: Any, records: int) -> Floats:
    try:
        if isinstance(given, list | tuple):
            given = [float(each) for each in given]
        if isinstance(given, Tensor):
            given = given.detach().cpu().double().numpy()
        scores = np.array(given, dtype=np.float64)
    except (TypeError, ValueError, RuntimeError):
        raise InputError(f"score must return numbers, not {type(given).__name__}") from None
    if scores.size != records or given is None:
        raise InputError(
            f"score must return one number for each record, but gave the shape "
            f"{list(scores.shape)} for {records} records; a loss needs reduction='none'"
        )
    return scores.reshape(records)
