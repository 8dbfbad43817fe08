"""The form of the user's records, which canaries must share to pass through the same loader."""

import dataclasses
import functools
from collections.abc import Hashable
from dataclasses import dataclass

import torch
from torch import Tensor

from fdp_torch.canaries.records.fields import Filler, as_tensor, fields_of, like, record_like
from fdp_torch.canaries.records.sample import Sample
from fdp_torch.canaries.records.sequences import Frame
from fdp_torch.canaries.records.tasks import IGNORED, Task
from fdp_torch.errors import InputError
from fdp_torch.records.fields import Record

_FORMS = {
    "classification": "an input with one class number",
    "causal_lm": "a sequence of tokens, with no labels or with those tokens as its labels",
    "seq2seq": "a sequence of tokens, with another as its labels",
    "token_classification": "a sequence of tokens, with one label for each",
}
# Not all of a language model's labels repeat its inputs: one may end a text before its padding.
_REPEATED = 0.75


def _repeated(sample: Sample, shift: int) -> float:
    """The share of the labels that count which are the token so many places further on."""
    same = []
    for tokens, mask, labels in zip(sample.inputs, sample.masks, sample.labels, strict=True):
        if labels.shape != tokens.shape:
            return 0.0
        own = labels[: len(tokens) - shift]
        same.append((own == tokens[shift:])[mask[shift:] & (own >= 0)])
    return float(torch.cat(same).float().mean().nan_to_num())


def _suits(sample: Sample, task: Task) -> bool:
    labels = sample.labels
    if task == "classification":
        return bool(labels) and all(label.numel() == 1 for label in labels)
    if not sample.is_tokens or any(one.dim() != 1 or one.is_floating_point() for one in labels):
        return False
    if task == "causal_lm":
        return not labels or max(_repeated(sample, 0), _repeated(sample, 1)) > _REPEATED
    alike = all(one.shape == row.shape for one, row in zip(labels, sample.inputs, strict=False))
    return bool(labels) and (task == "seq2seq" or alike)


def _checked_task(sample: Sample, task: Task | None) -> Task:
    """Without a ``task``, the records must leave no doubt of theirs."""
    candidates: list[Task] = [task] if task else ["classification", "causal_lm"]
    if found := next((each for each in candidates if _suits(sample, each)), None):
        return found
    if task is None and _suits(sample, "seq2seq"):
        raise InputError(
            "the records' labels are sequences of their own, which does not tell the task; give "
            "model=, or task='seq2seq' for a sequence-to-sequence model, or "
            "task='token_classification'"
        )
    shapes = sorted({tuple(label.shape) for label in sample.labels})[-2:]
    labels = " or ".join(str(list(shape)) for shape in shapes)
    raise InputError(
        f"each record must be {' or '.join(_FORMS[each] for each in candidates)}, but these have "
        f"a {sample.example.dtype} input of shape {list(sample.example.shape)} and "
        + (f"a label of shape {labels}" if shapes else "no label")
    )


@dataclass(frozen=True, eq=False)
class Layout:
    """Where and how a record keeps its parts.

    Attributes:
        template: one of the user's records. Only its types and shapes reach a canary.
        frame: of the inputs, if they are tokens.
        label_frame: of a sequence-to-sequence model's labels.
        is_shifted: whether a language model's labels are already moved on by one token.
        can_mask: whether the user's labels leave positions out, so that a canary's may.
    """

    template: Record
    task: Task
    input_key: Hashable
    label_key: Hashable
    fillers: dict[Hashable, Filler]
    frame: Frame | None
    label_frame: Frame | None
    is_shifted: bool
    can_mask: bool

    @classmethod
    def of(cls, sample: Sample, task: Task | None) -> "Layout":
        task = _checked_task(sample, task)
        labels = sample.labels
        can_mask = any(bool((label == IGNORED).any()) for label in labels)
        frame = Frame.of(sample.inputs, sample.masks) if sample.is_tokens else None
        has_tokens = task == "causal_lm" and bool(labels)
        is_shifted = has_tokens and _repeated(sample, 1) > _repeated(sample, 0)
        if frame and task in ("causal_lm", "token_classification") and labels and not can_mask:
            # The loss would count a short canary's padding.
            frame = dataclasses.replace(frame, padding=None)
        if frame and is_shifted:
            frame = dataclasses.replace(frame, tail=())
        answers = (
            Frame.of(labels, [row != IGNORED for row in labels]) if task == "seq2seq" else None
        )
        keys = sample.input_key, sample.label_key
        return cls(sample.first, task, *keys, sample.fillers, frame, answers, is_shifted, can_mask)

    @functools.cached_property
    def example(self) -> Tensor:
        """The input of the ``template``."""
        return as_tensor(fields_of(self.template)[self.input_key], "input")

    def trained_targets(self, inputs: Tensor, targets: Tensor) -> Tensor:
        """What training makes of canaries' ``targets``: without a mask, every next token."""
        if self.task != "causal_lm" or self.can_mask:
            return targets
        following = inputs.roll(-1, dims=-1)
        # A shifted canary's last label lies beyond its inputs. It goes on as it did before.
        following[..., -1] = inputs[..., -2:][..., 0] if self.is_shifted else IGNORED
        return torch.where(targets == IGNORED, following, targets)

    def _labels(self, template: Record, inputs: Tensor, targets: Tensor) -> Tensor:
        if self.frame is None or self.task == "classification":
            return targets.expand(torch.as_tensor(template).shape)
        targets = self.trained_targets(inputs, targets)
        if self.task == "causal_lm" and not self.is_shifted:
            first = targets.new_full((1,), IGNORED) if self.can_mask else inputs[:1]
            targets = torch.cat([first, targets[:-1]])
        return (self.label_frame or self.frame).padded(targets, IGNORED)

    def _derived(self, frame: Frame, inputs: Tensor, targets: Tensor) -> dict[Hashable, Tensor]:
        ones = torch.ones_like(inputs)
        body = len(inputs) - len(frame.head) - len(frame.tail)
        mask = frame.padded(ones, 0)
        return {
            "attention_mask": mask,
            "completion_mask": mask,
            "decoder_attention_mask": (self.label_frame or frame).padded(
                torch.ones_like(targets).flatten(), 0
            ),
            "length": ones.sum(),
            "position_ids": torch.arange(len(mask), device="cpu"),
            "special_tokens_mask": frame.padded(frame.around(0 * ones[None, :body], 1)[0], 1),
            "token_type_ids": 0 * mask,
        }

    def write(self, inputs: Tensor, targets: Tensor, index: int) -> Record:
        """A canary as the record at ``index`` of the data set."""
        fields = fields_of(self.template)
        values = {self.input_key: inputs}
        if self.frame is not None:
            values = self._derived(self.frame, inputs, targets)
            values[self.input_key] = self.frame.padded(inputs, self.frame.padding)
        elif "attention_mask" in fields:
            values["attention_mask"] = torch.ones_like(torch.as_tensor(fields["attention_mask"]))
        if self.label_key is not None:
            values[self.label_key] = self._labels(fields[self.label_key], inputs, targets)
        made = {
            key: like(own, values[key]) if key in values else self.fillers[key].make(own, index)
            for key, own in fields.items()
        }
        return record_like(self.template, made)
