"""Each canary's own gradient in a module's trainable weights, from one pass over a batch."""

from typing import Any

import torch
from torch import Tensor, nn
from torch.func import functional_call, grad, vmap

from fdp_torch.canaries.records.calling import (
    described,
    device_of,
    evaluating,
    is_module,
    logits_on,
)
from fdp_torch.canaries.records.canary_records import CanaryRecords
from fdp_torch.canaries.records.outputs import (
    Measure,
    mean_scores,
    measure_of,
    part_to_score,
    scored_logits,
)
from fdp_torch.canaries.records.sketching import ENTRIES, WIDTH, Place
from fdp_torch.errors import InputError
from fdp_torch.runtime.internals.torch_ import has_backward_hooks
from fdp_torch.runtime.progress import progress
from fdp_torch.runtime.seeding import derive_seed, seed_global_generators, seeded_generator

_BATCH = {"tokens": 384, "entries": 2**20, "most": 128}


def _trained(layer: nn.Module) -> dict[str, nn.Parameter]:
    own = layer.named_parameters(recurse=False)
    return {name: weights for name, weights in own if weights.requires_grad and weights.numel()}


def _drops_out(part: nn.Module) -> bool:
    """Training mode is for dropout, and not for batch statistics or recomputation."""
    is_checkpointed = getattr(part, "gradient_checkpointing", False)
    return not (is_checkpointed or hasattr(part, "track_running_stats"))


class NoGradients(Exception):
    """The canaries' gradients cannot be had. The message says why."""


class Gradients:
    """Sketches gradients from the layers' inputs and the gradients at their outputs.

    No parameter's ``grad`` is touched. Weights that are used outside a layer's own call, such as a
    class token, are left out.

    Attributes:
        is_exact: whether the model is small enough for the sketches to lose nothing.
    """

    def __init__(self, model: Any, seed: int, draw: int = 0) -> None:
        if not is_module(model):
            raise NoGradients("plant was given no module as model=")
        if any(map(has_backward_hooks, model.modules())):
            raise NoGradients("the model has backward hooks, as after make_private")
        leaves = [part for part in model.modules() if not list(part.children())]
        self._model, self._layers = model, [leaf for leaf in leaves if _trained(leaf)]
        self._seed, self._draw, self._places = seed, draw, dict[Tensor, Place]()
        generator, end = seeded_generator(seed, "sketch", draw), 0
        for weights in (each for layer in self._layers for each in _trained(layer).values()):
            if weights not in self._places:
                self._places[weights] = Place(weights, end, generator)
                end = self._places[weights].end
        if not end:
            raise NoGradients("the model has no layer with trainable weights")
        self._used, self.is_exact = min(end, WIDTH), end <= WIDTH

    def redrawn(self) -> "Gradients":
        """The same, with independent sketches and the same dropout."""
        return Gradients(self._model, self._seed, self._draw + 1)

    def of_scores(self, records: CanaryRecords) -> Tensor:
        """Sketches [canaries, width] of the gradients of the canaries' scores, on the CPU."""
        with evaluating(self._model):
            return self._sketches([part_to_score(self._model, records)], measure_of(records))

    def in_training(self, parts: list[CanaryRecords]) -> Tensor:
        """The same for the log-likelihood of records of several lengths, with dropout on."""
        with evaluating(self._model, but=_drops_out):
            seed_global_generators(derive_seed(self._seed, "dropout"), device_of(self._model))
            return self._sketches(parts, "probability")

    @torch.enable_grad()
    def _sketches(self, parts: list[CanaryRecords], measure: Measure) -> Tensor:
        sketches, done = torch.empty(sum(map(len, parts)), self._used, device="cpu"), 0
        batches = [batch for part in parts for batch in part.batches(**_BATCH)]
        # A layer may update its buffers in training mode.
        buffers = {name: buffer.clone() for name, buffer in self._model.named_buffers()}
        for batch in progress(batches, "Looking at gradients"):
            try:
                sketch = self._sketch(batch, buffers, measure)
            except (InputError, RuntimeError, TypeError) as error:
                reason = f"the model's gradients failed ({described(error, batch)})"
                raise NoGradients(reason) from error
            sketches[done : done + len(batch)] = sketch[:, : self._used].cpu()
            done += len(batch)
        if not 0 < sketches.norm() < torch.inf:
            raise NoGradients("the canaries' gradients are zero or not finite")
        return sketches

    def _sketch(self, batch: CanaryRecords, buffers: dict[str, Tensor], measure: Measure) -> Tensor:
        calls: list[tuple[nn.Module, Tensor, Tensor]] = []

        def note(layer: nn.Module, inputs: tuple[Any, ...], output: Any) -> Any:
            if len(inputs) != 1 or not all(isinstance(one, Tensor) for one in (*inputs, output)):
                return None
            calls.append((layer, inputs[0].detach(), output))
            # The next layer may work in place.
            return output.clone()

        hooks = [layer.register_forward_hook(note) for layer in self._layers]
        try:
            outputs = logits_on(self._model, batch, buffers)
        finally:
            for hook in hooks:
                hook.remove()
        targets = batch.targets.to(outputs.device)
        logits = scored_logits(outputs, targets, torch.float32)
        total = mean_scores(logits, targets, measure).sum()
        # What all records share, such as broadcast positions, has no gradient of any one of them.
        calls = [call for call in calls if call[2].requires_grad and len(call[1]) % len(batch) == 0]
        backprops = torch.autograd.grad(total, [call[2] for call in calls], allow_unused=True)
        sketch = torch.zeros(len(batch), WIDTH, device=outputs.device)
        for (layer, inputs, _), backprop in zip(calls, backprops, strict=True):
            if backprop is not None:
                parts = (each.unflatten(0, (len(batch), -1)) for each in (inputs, backprop))
                self._add(sketch, layer, *parts)
        return sketch

    def _add(self, sketch: Tensor, layer: nn.Module, inputs: Tensor, backprop: Tensor) -> None:
        """``inputs`` and ``backprop`` are [n, rows of one record, ...]."""
        places = {name: self._places[weights] for name, weights in _trained(layer).items()}
        # Hugging Face's Conv1D is a linear layer with its matrix transposed.
        is_transposed = type(layer).__name__ == "Conv1D"
        if type(layer) is nn.Embedding:
            places["weight"].add_rows(sketch, inputs.flatten(1), backprop.flatten(1, -2))
        elif type(layer) is nn.Linear or is_transposed:
            factors = backprop.flatten(1, -2), inputs.flatten(1, -2)
            if "weight" in places:
                places["weight"].add_products(sketch, *factors[:: -1 if is_transposed else 1])
            if "bias" in places:
                places["bias"].add_whole(sketch, factors[0].sum(dim=1))
        else:
            self._add_any(sketch, layer, inputs, backprop)

    def _add_any(self, sketch: Tensor, layer: nn.Module, inputs: Tensor, backprop: Tensor) -> None:
        def contracted(weights: dict[str, Tensor], rows: Tensor, backprops: Tensor) -> Tensor:
            return (functional_call(layer, weights, rows) * backprops).sum()

        trained = _trained(layer)
        weights = {name: each.detach() for name, each in trained.items()}
        size = max(1, ENTRIES // sum(each.numel() for each in weights.values()))
        each_record = vmap(grad(contracted), (None, 0, 0), randomness="different")
        for first in range(0, len(sketch), size):
            chosen = slice(first, first + size)
            with torch.no_grad():
                for name, found in each_record(weights, inputs[chosen], backprop[chosen]).items():
                    self._places[trained[name]].add_whole(sketch[chosen], found)
