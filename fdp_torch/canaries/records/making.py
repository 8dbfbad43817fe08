"""Making the canary records that suit a data set."""

import functools
from typing import Any, get_args

import torch
from torch import Tensor

from fdp_torch.canaries.records import kinds
from fdp_torch.canaries.records.calling import is_module
from fdp_torch.canaries.records.canary_records import CanaryRecords, Kind
from fdp_torch.canaries.records.codes import Codes, may_index
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.optimised import optimised
from fdp_torch.canaries.records.outputs import margins
from fdp_torch.canaries.records.sample import Sample
from fdp_torch.canaries.records.tasks import IGNORED, special_tokens_of, vocabulary_of
from fdp_torch.canaries.records.text import Text
from fdp_torch.errors import InputError, require_count, require_number
from fdp_torch.runtime.memory import require_memory

# What a canary takes up beside its input: its label, its coin, its scores and its record.
_BYTES = 200


class Maker:
    """Makes canaries of any kind for one data set.

    Attributes:
        kinds: those that suit it, the usual one first.
    """

    def __init__(
        self, sample: Sample, layout: Layout, model: Any, classes: int | None, scale: float | None
    ) -> None:
        self._sample, self._layout, self._model = sample, layout, model
        self._stated = None if classes is None else require_count("classes", classes, 2)
        require_memory(f"{self._stated or 0:,} classes", _BYTES * (self._stated or 0))
        self._scale = kinds.typical_scale(sample)
        if scale is not None:
            # An input's square must still be a number.
            limits = torch.finfo(torch.result_type(sample.example, 1.0))
            self._scale = require_number("scale", scale, limits.tiny, limits.max**0.5)
        self.kinds: list[Kind]
        if layout.task == "token_classification":
            self.kinds = ["random"]
        elif layout.task == "seq2seq":
            self.kinds = ["tokens", "random", "sampled"]
        elif layout.task == "causal_lm":
            # Random tokens share a gradient, which moves the model and so turns their own.
            self.kinds = ["tokens", "sampled"]
        elif sample.example.is_floating_point():
            self.kinds = ["orthogonal", "random", "optimised", "mislabelled"]
        else:
            self.kinds = ["random", "mislabelled"]

    def require_suitable(self, kind: Any) -> None:
        if kind not in get_args(Kind):
            raise InputError(f"kind must be one of {', '.join(get_args(Kind))}, not {kind!r}")
        if kind not in self.kinds:
            raise InputError(
                f"kind={kind!r} does not suit these records; use {' or '.join(self.kinds)}"
            )
        if kind in ("optimised", "sampled") and not is_module(self._model):
            raise InputError(f"kind={kind!r} needs model=, the module before training")

    def most(self, kind: Kind) -> float:
        """How many canaries of a kind there is room for."""
        if kind == "orthogonal":
            return kinds.most_orthogonal(self._sample.example.shape)
        return len(self._words()) - 1 if kind == "tokens" else torch.inf

    def require_room(self, count: int) -> None:
        size = max(self._sample.example.element_size(), 4) * self._sample.example.numel()
        require_memory(f"{count:,} canaries", count * (size + _BYTES))

    def _classes(self) -> Tensor:
        labels = torch.cat([label.flatten().double() for label in self._sample.labels])
        if self._layout.task == "token_classification":
            labels = labels[labels != IGNORED]
        if not ((labels >= 0) & (labels % 1 == 0)).all():
            raise InputError("labels must be class numbers from 0, and some of these are not")
        if self._stated is not None and (labels >= self._stated).any():
            raise InputError(f"classes is {self._stated}, but a record has a label beyond those")
        if self._stated is not None:
            return torch.arange(self._stated, device="cpu")
        if len(classes := labels.long().unique()) < 2:
            raise InputError("the records that were read all have one label; give classes=")
        return classes

    def _words(self) -> Tensor:
        """The tokens that have no special meaning."""
        layout, size = self._layout, vocabulary_of(self._model)
        frames = [frame for frame in (layout.frame, layout.label_frame) if frame]
        first = 0 if size else int(self._sample.low)
        if layout.task in ("causal_lm", "seq2seq"):
            first, size = 0, self._stated or size
            if (own := vocabulary_of(self._model)) and size and size > own:
                raise InputError(f"classes is {size:,}, but the model has only {own:,} tokens")
        size = size or int(self._sample.high) + 1
        require_memory(f"{size - first:,} tokens", _BYTES * (size - first))
        special = special_tokens_of(self._model).union(*(frame.special for frame in frames))
        tokens = torch.arange(first, size, device="cpu")
        words = tokens[~torch.isin(tokens, torch.tensor([*special], device="cpu"))]
        return words if len(words) > 1 else tokens

    @functools.cached_property
    def _codes(self) -> Codes | None:
        """None where a canary's whole numbers are no indices, or tokens that may stand anywhere."""
        sample, frame = self._sample, self._layout.frame
        if sample.ranges is None or sample.example.is_complex() or vocabulary_of(self._model):
            return None
        if sample.input_key == "input_ids":
            return None
        if frame and (frame.width is None or frame.padding is not None):
            return None
        held = sample.ranges.of((), tuple(sample.example.shape))
        if not sample.example.is_floating_point():
            return Codes.of_integers(held)
        codes = Codes.of_reals(held)
        if not codes.is_code.any():
            return None
        # Canaries that leave the range show more, so they do if the model has no index to fear.
        trial = codes.confined(sample.example.new_zeros(2, *sample.example.shape))
        return None if is_module(self._model) and not may_index(self._model, trial) else codes

    def make(self, kind: Kind, count: int, generator: torch.Generator) -> CanaryRecords:
        layout = self._layout
        text = layout.frame and Text(layout, layout.frame, self._words(), self._model, generator)
        if text and layout.task == "token_classification":
            return text.tagged(count, self._classes())
        if text and layout.task != "classification":
            makers = {"tokens": text.own_tokens, "random": text.random_answers}
            return makers.get(kind, text.sampled)(count)
        example, codes = self._sample.example, self._codes
        if kind == "mislabelled":
            inputs, labels = kinds.mislabelled(self._sample, self._classes(), count, generator)
        else:
            labels = kinds.random_labels(self._classes(), count, generator)
            if text:
                inputs = text.random(count)
            elif example.is_floating_point():
                make = kinds.orthogonal if kind == "orthogonal" else kinds.random_signs
                inputs = make(example.shape, count, generator).mul_(self._scale)
            else:
                inputs = kinds.random_integers(self._sample, count, generator)
            inputs = codes.confined(inputs) if codes else inputs
        if kind == "optimised":
            # A model that does not fit the records should say so, before torch.func obscures it.
            margins(self._model, CanaryRecords(layout.task, kind, inputs, labels))
            inputs = optimised(self._model, inputs, labels, generator, codes)
        return CanaryRecords(layout.task, kind, inputs.to(example.dtype), labels)
