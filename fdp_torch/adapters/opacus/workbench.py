"""The user's model and optimizer, made ready to take a batch of our choosing."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any

from torch import Tensor, nn
from torch.utils._pytree import tree_leaves

from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.errors import CannotTestError
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.instrument.probing.local_model import run_alone
from fdp_torch.instrument.probing.sandbox import Sandbox, sandbox


class OutputGain:
    """Acts as a record with a huge or tiny loss, which a normalised model has no input for."""

    def __init__(self, gain: float) -> None:
        self._gain, self.has_fired = gain, False

    def __call__(self, _module: nn.Module, _inputs: Any, outputs: Any) -> None:
        losses_scaled: list[bool] = []

        def scale(gradient: Tensor) -> Tensor:
            self.has_fired = True
            # A loss beside the logits is made from them, and must not be scaled twice.
            if gradient.ndim and losses_scaled:
                return gradient
            losses_scaled.extend([True] * (not gradient.ndim))
            return gradient * self._gain

        for output in tree_leaves(outputs):
            if isinstance(output, Tensor) and output.requires_grad:
                output.register_hook(scale)

    def require_effect(self) -> None:
        if self._gain != 1 and not self.has_fired:
            raise CannotTestError("the gradient at the model's output could not be scaled")


class Workbench:
    """What a probe and a script's own loop share.

    Attributes:
        collate: makes a batch of records, as the loader does.
    """

    def __init__(self, loader: Any, gradients: Gradients, finder: ModelFinder) -> None:
        self.gradients, self._finder = gradients, finder
        self.collate = getattr(loader.collate_fn, "wrapped_collator_fn", None) or loader.collate_fn

    def root(self) -> nn.Module:
        # Without its wrapper, the model that Opacus has hooked may be larger than the one found.
        return getattr(self.gradients.hooks, "_module", self._finder.model) or nn.Module()

    @contextlib.contextmanager
    def emptied(
        self, owned: Sequence[Any], borrowed: Sequence[Any], seed: int
    ) -> Iterator[Sandbox]:
        """A sandbox in which the model and the optimizer hold no gradient."""
        gradients, root = self.gradients, self.root()
        owned = root, self._finder.model, gradients.optimizer, self.collate, *owned
        owned = *owned, gradients.arguments.values
        with sandbox(owned, borrowed, device=gradients.parameters[0].device, seed=seed) as box:
            stand_ins = run_alone(box, root)
            gradients.empty(box, list(root.parameters()), stand_ins)
            for module in root.modules():
                # The hooks ignore a layer in eval mode, as after a validation before step().
                if hasattr(module, "activations"):
                    vars(module).update(activations=[], training=True)
                    vars(module).pop("norm_sample", None)
            yield box

    @contextlib.contextmanager
    def gained(self, gain: float) -> Iterator[OutputGain]:
        """Scale the gradient at the model's output."""
        model, hook = self._finder.model, OutputGain(gain)
        with getattr(model, "_module", model or nn.Module()).register_forward_hook(hook):
            yield hook
