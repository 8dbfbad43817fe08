"""The user's model and optimizer, made ready to take a batch of our choosing.

Both a probe and a watched script's own loop run on it: in a sandbox, with no gradient left from
the training, in this process alone, and with a chosen factor on the gradient at the model's output.
"""

import contextlib
from collections.abc import Callable, Iterator, Sequence

from torch import Tensor, nn
from torch.utils.data import DataLoader

from fdp_torch.adapters.opacus import dry_run
from fdp_torch.adapters.opacus.gradients import Gradients
from fdp_torch.errors import CannotTestError
from fdp_torch.instrument.model_finder import ModelFinder
from fdp_torch.instrument.probing.local_model import run_alone
from fdp_torch.instrument.probing.sandbox import Sandbox, sandbox
from fdp_torch.runtime.internals.opacus_ import bare_model, hooked_model, reset_layer
from fdp_torch.runtime.internals.torch_ import tree_leaves


class OutputGain:
    """A forward hook that scales the gradient at a model's output.

    It acts as a record with a huge or tiny loss, which a normalised model has no input for.

    Attributes:
        has_fired: whether a gradient has come through.
    """

    def __init__(self, gain: float) -> None:
        self._gain = gain
        self.has_fired = False

    def __call__(self, _module: nn.Module, _inputs: object, outputs: object) -> None:
        has_scaled_a_loss = False

        def scale(gradient: Tensor) -> Tensor:
            nonlocal has_scaled_a_loss
            self.has_fired = True
            if not gradient.ndim:
                has_scaled_a_loss = True
            elif has_scaled_a_loss:
                # A loss beside the logits is made from them, which must not be scaled twice.
                return gradient
            return gradient * self._gain

        for output in tree_leaves(outputs):
            if isinstance(output, Tensor) and output.requires_grad:
                output.register_hook(scale)

    def require_effect(self) -> None:
        if self._gain != 1 and not self.has_fired:
            raise CannotTestError("the gradient at the model's output could not be scaled")


class Workbench:
    """Opens the sandboxes in which batches of our choosing run.

    Attributes:
        collate: makes a batch of records, as the loader does.
    """

    def __init__(self, loader: DataLoader, gradients: Gradients, finder: ModelFinder) -> None:
        self.gradients = gradients
        self._finder = finder
        # Opacus's wrapper learns the form of an empty batch from the batches that it is given.
        wrapped = getattr(loader.collate_fn, "wrapped_collator_fn", None)
        self.collate: Callable[[list[object]], object] = wrapped or loader.collate_fn

    def root(self) -> nn.Module:
        """The whole model. The one that Opacus has hooked may be larger than the one found."""
        if self.gradients.hooks is not None:
            return hooked_model(self.gradients.hooks)
        return self._finder.model or nn.Module()

    @contextlib.contextmanager
    def emptied(
        self, owned: Sequence[object], borrowed: Sequence[object], seed: int
    ) -> Iterator[Sandbox]:
        """A sandbox in which the model and the optimizer hold no gradient.

        Args:
            owned: further objects whose state is put back.
            borrowed: the user's functions that will be called.
        """
        gradients = self.gradients
        root = self.root()
        training = [root, self._finder.model, gradients.optimizer, self.collate]
        owned = [*training, *owned, gradients.arguments.values]
        with sandbox(owned, borrowed, device=gradients.device, seed=seed) as box:
            stand_ins = run_alone(box, root)
            dry_run.empty(gradients, box, root.parameters(), stand_ins)
            for layer in root.modules():
                reset_layer(layer)
            yield box

    @contextlib.contextmanager
    def gained(self, gain: float) -> Iterator[OutputGain]:
        """Scale the gradient at the model's output, for the length of the block."""
        hook = OutputGain(gain)
        with bare_model(self._finder.model or nn.Module()).register_forward_hook(hook):
            yield hook
