"""Making up canary records that suit a data set.

A sample of the user's records goes in, with their layout and the initial model if there is one. Out
come canaries of the kind and the number that are asked for.
"""

import functools

import torch
from torch import Tensor, nn

from fdp_torch.canaries.records import kinds
from fdp_torch.canaries.records.calling import Model, is_module
from fdp_torch.canaries.records.canary_records import CanaryRecords, Kind
from fdp_torch.canaries.records.codes import Codes, may_index
from fdp_torch.canaries.records.layout import Layout
from fdp_torch.canaries.records.optimised import optimised
from fdp_torch.canaries.records.outputs import margins
from fdp_torch.canaries.records.sample import Sample
from fdp_torch.canaries.records.tasks import IGNORED, special_tokens_of, vocabulary_of
from fdp_torch.canaries.records.text import Text
from fdp_torch.canaries.records.whitening import can_whiten
from fdp_torch.errors import InputError, require_count, require_number
from fdp_torch.runtime.memory import require_memory

# What a canary takes up beside its input: its label, its coin, its scores and its record.
_BYTES = 200


class Maker:
    """Makes canaries of any kind for one data set.

    Attributes:
        kinds: those that suit it and may be chosen unasked, the usual one first.
    """

    def __init__(
        self,
        sample: Sample,
        layout: Layout,
        model: Model | None,
        classes: int | None,
        scale: float | None,
    ) -> None:
        self._sample = sample
        self._layout = layout
        self._model = model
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
            self.kinds = ["orthogonal", "random"]
        else:
            self.kinds = ["random"]

    def require_suitable(self, kind: Kind) -> None:
        suitable = list(self.kinds)
        if "orthogonal" in suitable:
            suitable.append("optimised")
        if self._layout.task == "classification":
            suitable.append("mislabelled")
        suitable.append("held_out")
        if kind not in suitable:
            raise InputError(
                f"kind={kind!r} does not suit these records; use {' or '.join(suitable)}"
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

    def require_in_range(self, own: CanaryRecords) -> None:
        """A token or a class that the model lacks would end the process on CUDA."""
        tokens = vocabulary_of(self._model) if self._layout.frame else None
        if tokens and not 0 <= own.inputs.min() <= own.inputs.max() < tokens:
            raise InputError(
                f"the model has {tokens:,} tokens, and a canary has one beyond those; use the "
                "tokenizer of the data set"
            )
        classes = tokens if own.task in ("causal_lm", "seq2seq") else None
        classes = self._stated or classes
        if classes and own.targets.max() >= classes:
            raise InputError(f"there are {classes:,} classes, and a canary's label is beyond those")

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
        classes = labels.long().unique()
        if len(classes) < 2:
            raise InputError("the records that were read all have one label; give classes=")
        return classes

    def _token_range(self) -> range:
        """The tokens that the model reads, or else those that the records show."""
        size = vocabulary_of(self._model)
        if self._layout.task not in ("causal_lm", "seq2seq"):
            return range(size) if size else range(int(self._sample.low), int(self._sample.high) + 1)
        if size and self._stated and self._stated > size:
            raise InputError(f"classes is {self._stated:,}, but the model has only {size:,} tokens")
        return range(self._stated or size or int(self._sample.high) + 1)

    def _words(self) -> Tensor:
        """The tokens that have no special meaning."""
        known = self._token_range()
        count = known.stop - known.start
        require_memory(f"{count:,} tokens", _BYTES * count)
        frames = [frame for frame in (self._layout.frame, self._layout.label_frame) if frame]
        special = special_tokens_of(self._model).union(*(frame.special for frame in frames))
        tokens = torch.arange(known.start, known.stop, device="cpu")
        words = tokens[~torch.isin(tokens, torch.tensor([*special], device="cpu"))]
        return words if len(words) > 1 else tokens

    @functools.cached_property
    def _codes(self) -> Codes | None:
        """None where a canary's whole numbers are no indices, or tokens that may stand anywhere."""
        sample = self._sample
        frame = self._layout.frame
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
        if isinstance(self._model, nn.Module) and not may_index(self._model, trial):
            return None
        return codes

    def wrong_labels(self, count: int, generator: torch.Generator) -> tuple[list[int], Tensor]:
        """For mislabelled canaries: the indices of the records to copy, and their new labels."""
        return kinds.wrong_labels(self._sample, self._classes(), count, generator)

    def make(self, kind: Kind, count: int, generator: torch.Generator) -> CanaryRecords:
        """So many canaries of a ``kind`` that is made up."""
        layout = self._layout
        text = layout.frame and Text(layout, layout.frame, self._words(), self._model, generator)
        if text and layout.task == "token_classification":
            return text.tagged(count, self._classes())
        if text and layout.task != "classification":
            makers = {"tokens": text.own_tokens, "random": text.random_answers}
            return makers.get(kind, text.sampled)(count)

        labels = kinds.random_labels(self._classes(), count, generator)
        inputs = text.random(count) if text else self._inputs(kind, count, generator)
        if self._codes:
            inputs = self._codes.confined(inputs)
        if kind == "optimised":
            assert isinstance(self._model, nn.Module)
            # A model that does not fit the records should say so, before torch.func obscures it.
            margins(self._model, CanaryRecords(layout.task, kind, inputs, labels))
            inputs = optimised(self._model, inputs, labels, generator, self._codes)
        inputs = inputs.to(self._sample.example.dtype)
        if can_whiten(labels):
            return CanaryRecords(layout.task, kind, inputs, labels, score="whitened")
        return CanaryRecords(layout.task, kind, inputs, labels)

    def _inputs(self, kind: Kind, count: int, generator: torch.Generator) -> Tensor:
        """For a classifier of anything but text."""
        example = self._sample.example
        if not example.is_floating_point():
            return kinds.random_integers(self._sample, count, generator)
        make = kinds.orthogonal if kind == "orthogonal" else kinds.random_signs
        return make(example.shape, count, generator).mul_(self._scale)
